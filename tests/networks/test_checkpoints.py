"""Reading official files, and converting them."""

import json
import os
import pickle
import zipfile

import jax
import numpy as np
import pytest
from networks import synthetic
from safetensors.numpy import save_file

from ec3r_jax.cli import main
from ec3r_jax.errors import Ec3rError
from ec3r_jax.networks import fast3r, weights
from ec3r_jax.networks.weights import mapping, store
from ec3r_jax.networks.weights.formats import open_checkpoint


def same_weights(a, b):
    return jax.tree.all(jax.tree.map(np.array_equal, a, b))


def read_all(path):
    with open_checkpoint(path) as tensors:
        return {name: tensor.read() for name, tensor in tensors.items()}


def test_pytorch_files_are_read_as_pytorch_reads_them(need, tmp_path):
    torch = need("torch")
    base = torch.arange(24.0).reshape(4, 6)
    state = {
        "view": base[1:, 2::2].T,
        "parameter": torch.nn.Parameter(base),
        "half": base.half(),
        "brain": base.bfloat16(),
        "counter": torch.tensor(7),
    }
    torch.save({"model": state, "epoch": 3}, tmp_path / "model.pt")
    need("safetensors.torch").save_file({"brain": state["brain"]}, tmp_path / "model.safetensors")
    found = read_all(tmp_path / "model.pt")
    assert list(found) == list(state)
    for name, tensor in state.items():
        np.testing.assert_array_equal(found[name].astype(np.float32), tensor.detach().float())
    np.testing.assert_array_equal(read_all(tmp_path / "model.safetensors")["brain"], found["brain"])

    with (
        zipfile.ZipFile(tmp_path / "model.pt") as whole,
        zipfile.ZipFile(tmp_path / "short.pt", "w") as short,
    ):
        for name in whole.namelist():
            short.writestr(name, whole.read(name)[: 40 if "/data/" in name else None])
    with pytest.raises(Ec3rError, match="damaged"):
        read_all(tmp_path / "short.pt")


def test_a_pickle_that_calls_a_function_is_refused_unexecuted(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "executed"),)

    payload = pickle.dumps({"weight": MakesFolder()})
    with zipfile.ZipFile(tmp_path / "zipped.pt", "w") as archive:
        archive.writestr("archive/data.pkl", payload)
    (tmp_path / "bare.pt").write_bytes(payload)
    for name, cause in ("zipped.pt", "mkdir', which is not a tensor"), ("bare.pt", "bare pickle"):
        with pytest.raises(Ec3rError, match=cause):
            weights.load("xfeat", tmp_path / name)
    assert not (tmp_path / "executed").exists()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "No such file"),
        (b"", "neither a PyTorch nor"),
        (b"<!DOCTYPE html>", "neither a PyTorch nor"),
        (b"version https://git-lfs.github.com/spec/v1", "Git LFS pointer"),
        (b"PK\x03\x04 and no more", "damaged or incomplete"),
        (b'\xff\0\0\0\0\0\0\0{"a":', "damaged or incomplete"),
    ],
)
def test_a_file_that_is_no_checkpoint_is_named(content, cause, tmp_path):
    if content is not None:
        (tmp_path / "model.pt").write_bytes(content)
    with pytest.raises(Ec3rError, match=cause):
        weights.load("xfeat", tmp_path / "model.pt")


def test_all_wrong_keys_are_reported_at_once(tmp_path):
    tensors = synthetic.tensors("vggt")
    for layer in (0, 2):
        del tensors[f"aggregator.frame_blocks.{layer}.ls1.gamma"]
    tensors["aggregator.extra"] = tensors["point_head.norm.bias"] = np.zeros(1, np.float32)
    tensors["aggregator.frame_blocks.0.norm1.weight"] = np.zeros(65, np.float32)
    save_file(tensors, tmp_path / "model.safetensors")
    with pytest.raises(Ec3rError) as raised:
        weights.convert("vggt", tmp_path / "model.safetensors", tmp_path / "out")
    assert [line.strip() for line in str(raised.value).splitlines()[1:]] == [
        "2 missing:",
        "aggregator.frame_blocks.{0,2}.ls1.gamma",
        "1 unknown:",
        "aggregator.extra",
        "1 misshapen:",
        "aggregator.frame_blocks.0.norm1.weight is (65,), expected (64,)",
    ]
    assert not (tmp_path / "out").exists()


def test_weights_that_are_not_finite_are_refused(tmp_path):
    tensors = synthetic.tensors("dinov2")
    tensors["layernorm.bias"][3] = np.nan
    save_file(tensors, tmp_path / "model.safetensors")
    with pytest.raises(Ec3rError, match=r"layernorm\.bias holds values that are not finite"):
        weights.load("dinov2-small", tmp_path)


def test_fast3r_takes_either_alias_and_its_settings(tiny_model, tmp_path):
    tensors = synthetic.tensors("fast3r")
    scratch = "downstream_head.dpt.scratch"
    tensors[f"{scratch}.layer_rn.0.weight"] = tensors.pop(f"{scratch}.layer1_rn.weight")
    tensors[f"{scratch}.layer_rn.1.weight"] = tensors[f"{scratch}.layer2_rn.weight"].copy()
    save_file(tensors, tmp_path / "model.safetensors")
    settings = {"decoder_args": {"random_image_idx_embedding": False}}
    (tmp_path / "config.json").write_text(json.dumps(settings))
    model, released = weights.load("fast3r", tmp_path), tiny_model("fast3r")
    assert same_weights(model.head, released.head)
    assert model.decoder_blocks.config.logit_gain == pytest.approx(1.2815, abs=1e-4)
    assert released.decoder_blocks.config.logit_gain == 1
    assert list(fast3r.view_indices(model.config, 3)) == [0, 1, 2]
    drawn = fast3r.view_indices(released.config, 7)
    assert drawn[0] == 0 and len(set(drawn)) == 7 and drawn.max() > 7


def test_conversion_in_parts_keeps_every_value(tiny, tiny_model, cache, monkeypatch):
    monkeypatch.setattr(store, "PART_BYTES", 200_000)
    assert main(["weights", "convert", "dinov2-small", str(tiny("dinov2"))]) == 0
    assert len(list((cache / "dinov2-small.orbax").glob("part-*"))) > 1
    assert same_weights(weights.load("dinov2-small"), weights.load("dinov2-small", tiny("dinov2")))


def test_an_interrupted_conversion_leaves_what_was_there(tiny, tmp_path, monkeypatch):
    out = weights.convert("dinov2-small", tiny("dinov2"), tmp_path / "converted" / "out")
    other = synthetic.write_checkpoint("dinov2", tmp_path, seed=1)
    read_weight = mapping.read_weight

    def interrupt(tensors, rule, shape):
        if rule.keys == ("layernorm.bias",):
            raise KeyboardInterrupt
        return read_weight(tensors, rule, shape)

    with monkeypatch.context() as patch:
        patch.setattr(store, "PART_BYTES", 200_000)
        patch.setattr(mapping, "read_weight", interrupt)
        for folder in (out, out.with_name("new")):
            with pytest.raises(KeyboardInterrupt):
                weights.convert("dinov2-small", other, folder)
    assert list(out.parent.iterdir()) == [out]
    assert same_weights(*(weights.load("dinov2-small", path) for path in (out, tiny("dinov2"))))
    weights.convert("dinov2-small", other, out)
    assert same_weights(*(weights.load("dinov2-small", path) for path in (out, other)))


def test_other_folders_versions_and_damage_are_named(tiny, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(Ec3rError, match="exists and is not converted weights"):
        weights.convert("dinov2-small", tiny("dinov2"), tmp_path)
    assert (tmp_path / "notes.txt").read_text() == "mine"

    out = weights.convert("dinov2-small", tiny("dinov2"), tmp_path / "out")
    with pytest.raises(Ec3rError, match="weights of dinov2, not of vggt"):
        weights.load("vggt", out)
    (out / "part-0").rename(out / "moved")
    with pytest.raises(Ec3rError, match="damaged"):
        weights.load("dinov2-small", out)
    (out / store.MANIFEST).write_text('{"format_version": 99}')
    with pytest.raises(Ec3rError, match="format version 99"):
        weights.load("dinov2-small", out)
