"""The ports against what the official PyTorch models computed."""

import runpy

import numpy as np
import pytest
from safetensors.numpy import save_file

from ec3r_jax.cli import main
from ec3r_jax.errors import Ec3rError
from ec3r_jax.networks import weights
from ec3r_jax.networks.weights import mapping, stream
from ec3r_jax.networks.weights.architectures import ARCHITECTURES
from ec3r_jax.networks.weights.formats import Tensor
from ec3r_jax.networks.weights.verify import STAGES, verify


@pytest.mark.parametrize("name", ["vggt", "fast3r"])
def test_every_stage_of_the_small_recording_matches(name, shared, tmp_path):
    folder = shared / "networks"
    synthesise = runpy.run_path(folder / "synthetic_weights.py")["checkpoint"]
    save_file(synthesise(folder / f"{name}_small.keys.tsv"), tmp_path / "model.safetensors")
    converted = weights.convert(name, tmp_path / "model.safetensors")
    errors = {s.name: s.error for s in verify(name, converted, folder / f"{name}_small.npz")}
    assert list(errors) == STAGES[name].split()
    assert all(error < 1e-4 for error in errors.values()), errors


@pytest.mark.parametrize(("name", "values"), [("vggt", 1_157_940_468), ("fast3r", 625_825_476)])
def test_the_released_keys_fit(name, values, shared, tmp_path):
    rows = (shared / f"networks/{name}_full.keys.tsv").read_text().splitlines()
    spec = ARCHITECTURES[name]
    shapes = {
        spec.aliases.get(key, key): tuple(int(n) for n in shape.strip("(,)").split(",") if n)
        for key, shape in (row.split("\t") for row in rows)
    }
    ours, _ = stream.skeleton(name, spec.measure(shapes, tmp_path / "model.pt"))
    tensors = {key: Tensor(shape, None) for key, shape in shapes.items()}
    mapping.check(name, tensors, mapping.official_shapes(spec.table, ours), spec.unused)
    assert sum(np.prod(shape) for shape in ours.values()) == values


def test_verify_passes_xfeat_and_fails_a_changed_stage(shared, xfeat_checkpoint, tmp_path, capsys):
    recording = shared / "networks/xfeat.npz"
    command = ["weights", "verify", "xfeat", str(xfeat_checkpoint)]
    assert main([*command, str(recording)]) == 0
    assert capsys.readouterr().out.count(" ok\n") == 6

    changed = dict(np.load(recording))
    changed["reliability"] *= 1.001
    changed["keypoints"][0, :20] += 1
    np.savez(tmp_path / "changed.npz", **changed)
    assert main([*command, str(tmp_path / "changed.npz")]) == 1
    assert "reliability, keypoints differ" in capsys.readouterr().err


def test_a_wrong_recording_is_named(tmp_path):
    path = tmp_path / "recording.npz"
    with pytest.raises(Ec3rError, match="cannot read"):
        verify("fast3r", "unread.pt", path)
    np.savez(path, images=np.zeros((1, 16, 16, 3)), embedding=0)
    with pytest.raises(Ec3rError, match="lacks points, confidence"):
        verify("fast3r", "unread.pt", path)
    np.savez(path, images=np.zeros((1, 16, 20, 3)), embedding=0, points=0, confidence=0)
    with pytest.raises(Ec3rError, match="multiples of 16"):
        verify("fast3r", "unread.pt", path)


def test_another_kind_of_file_is_not_called_a_pickle(tmp_path, capsys):
    (tmp_path / "notes.txt").write_text("no recording")
    assert main(["weights", "verify", "xfeat", "unused.pt", str(tmp_path / "notes.txt")]) == 1
    assert capsys.readouterr().err.endswith("(.npz): it is damaged, or of another kind\n")
