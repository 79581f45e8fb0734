import cv2
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ec3r_jax.errors import Ec3rError
from ec3r_jax.geometry.matching import mutual_nearest
from ec3r_jax.networks import weights, xfeat
from ec3r_jax.networks.layers import convolve
from ec3r_jax.networks.winograd import convolve_tiles

pytestmark = pytest.mark.usefixtures("quick_compiles")


@pytest.fixture(scope="module")
def model(xfeat_checkpoint):
    return weights.load("xfeat", xfeat_checkpoint)


@pytest.fixture(scope="module")
def scene():
    blobs = np.random.default_rng(0).integers(0, 256, (24, 18, 3), np.uint8)
    return cv2.resize(blobs, (180, 240), interpolation=cv2.INTER_CUBIC)


def test_matches_recover_a_shift_in_original_pixels(model, scene):
    # The network sees these crops at 8/9 of their size, so the shift is a whole number of cells.
    a, b = (xfeat.detect(model, c, 4096, 0.05) for c in (scene[:216, :144], scene[18:234, 9:153]))
    index, _, ok = mutual_nearest(a.descriptors, a.valid, b.descriptors, b.valid)
    shifts = (np.asarray(a.pixels) - np.asarray(b.pixels)[index])[ok]
    assert len(shifts) > 50
    np.testing.assert_allclose(np.median(shifts, 0), [9, 18], atol=0.01)


def test_spare_slots_are_empty_and_the_threshold_is_traced(model, scene):
    found = jax.device_get(xfeat.detect(model, scene[:216, :144], 4096, 0.05))
    count = found.valid.sum()
    assert 0 < count < 4096 and found.valid[:count].all() and (np.diff(found.scores) <= 0).all()
    assert not found.descriptors[count:].any() and not found.pixels[count:].any()
    np.testing.assert_allclose(np.linalg.norm(found.descriptors[:count], axis=1), 1, atol=1e-5)
    programs = xfeat.detect._cache_size()
    assert not xfeat.detect(model, scene[:216, :144], 4096, 1.0).valid.any()
    assert xfeat.detect._cache_size() == programs


def test_tiles_give_the_plain_convolution():
    rng = np.random.default_rng(0)
    x, kernel = (rng.normal(size=s).astype(np.float32) for s in ((4, 6, 5), (3, 3, 5, 7)))
    np.testing.assert_allclose(convolve_tiles(x, kernel), convolve(x, kernel, (1, 1)), atol=1e-5)


def test_a_tiny_blank_grey_image_gives_finite_output(model):
    found = xfeat.detect(model, np.zeros((5, 9), np.uint8), 8)
    assert found.descriptors.shape == (8, 64)
    assert all(np.isfinite(field).all() for field in found)
    with pytest.raises(Ec3rError, match=r"shape \(3, 64, 64\)"):
        xfeat.detect(model, np.zeros((3, 64, 64), np.uint8))


def test_the_gradient_of_descriptors_agrees_with_differences(model, scene):
    pixels = np.float32([[10.5, 20], [40, 7.25], [-100, 0]])
    target = np.random.default_rng(0).normal(size=(3, 64)).astype(np.float32)
    loss = jax.jit(
        jax.value_and_grad(lambda m: jnp.sum(xfeat.describe(m, scene[:64, :64], pixels) * target))
    )
    gradient = jax.device_get(loss(model)[1])
    assert gradient.block1.layers[0].kernel.get_value().any()
    slope = np.sqrt(sum((leaf**2).sum() for leaf in jax.tree.leaves(gradient)))
    step = 0.003 / slope**2
    ahead, behind = (
        loss(jax.tree.map(lambda w, g, s=s: np.asarray(w) + s * g, model, gradient))[0]
        for s in (step, -step)
    )
    assert (ahead - behind) / 0.006 == pytest.approx(1, rel=0.02)
