import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ec3r_jax.networks import dinov2, transformer, vggt, weights
from ec3r_jax.runtime import compilation

pytestmark = pytest.mark.usefixtures("quick_compiles")


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_chunked_attention_is_plain_attention(backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    monkeypatch.setattr(transformer, "CPU_SCORES", 500)
    monkeypatch.setattr(transformer, "ACCELERATOR_SCORES", 1500)
    q, k, v = np.random.default_rng(0).normal(size=(3, 3, 53, 8)).astype(np.float32)
    scores = np.exp(q @ k[:, :40].mT)
    expected = scores / scores.sum(-1, keepdims=True) @ v[:, :40]
    found = jax.jit(lambda *a: transformer.attend(*a))(q, k, v, np.arange(53) < 40)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_attention_never_holds_all_the_scores():
    length = 8000 if jax.default_backend() == "cpu" else 40_000  # A GPU holds more at once.
    x = jax.ShapeDtypeStruct((2, length, 64), jnp.float32)
    program = jax.jit(transformer.attend).lower(x, x, x).compile()
    assert program.memory_analysis().temp_size_in_bytes < length**2 * 4 / 5


def test_bfloat16_is_close_and_leaves_the_heads_alone(tiny, tiny_model):
    full, half = tiny_model("vggt"), weights.load("vggt", tiny("vggt"), "bfloat16")
    assert half.aggregator.global_blocks.fc1.kernel.dtype == jnp.bfloat16
    heads = jax.tree.leaves((half.camera_head, half.depth_head))
    assert {leaf.dtype.name for leaf in heads} == {"float32"}
    image = np.random.default_rng(0).integers(0, 256, (56, 42, 3), np.uint8)
    exact, rounded = (np.asarray(vggt.encode(model, image)) for model in (full, half))
    assert 0 < np.abs(exact - rounded).max() < 0.02 * np.abs(exact).max()


def test_every_weight_of_vggt_gets_a_finite_gradient(tiny_model):
    image = np.random.default_rng(0).integers(0, 256, (28, 28, 3), np.uint8)

    def loss(model):
        tokens = vggt.encode(model, image)
        embeddings = jnp.stack([tokens, tokens[::-1], tokens])
        prediction = vggt.decode(model, embeddings, jnp.arange(3) < 2)
        return sum(jnp.mean(field[:2] ** 2) for field in prediction)

    gradients = jax.device_get(compilation.jit(jax.grad(loss))(tiny_model("vggt")))
    for path, gradient in jax.tree.leaves_with_path(gradients):
        assert np.isfinite(gradient).all() and gradient.any(), jax.tree_util.keystr(path)


def test_trained_dinov2_agrees_with_transformers(dinov2_checkpoint, need):
    torch, transformers = need("torch"), need("transformers")
    image = np.random.default_rng(0).integers(0, 256, (126, 168, 3), np.uint8)
    colours = (image / 255 - dinov2.IMAGENET_MEAN) / dinov2.IMAGENET_DEVIATION
    reference = transformers.Dinov2Model.from_pretrained(dinov2_checkpoint.parent)
    with torch.no_grad():
        batch = torch.tensor(colours, dtype=torch.float32).permute(2, 0, 1)[None]
        expected = reference(batch).last_hidden_state[0].numpy()

    model = weights.load("dinov2-small", dinov2_checkpoint)
    patches = jax.jit(lambda model: model(image)[1])(model).reshape(-1, 384)
    assert np.abs(patches - expected[1:]).max() < 1e-4 * np.abs(expected).max()
    unit = expected[0] / np.linalg.norm(expected[0])
    np.testing.assert_allclose(dinov2.place_vector(model, image, 168), unit, atol=2e-5)
