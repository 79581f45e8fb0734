"""`ec3r run --preset paper`, from image files through converted, untrained checkpoints."""

import json
import shutil

import cv2
import numpy as np
import pytest
from scenes import ate

import ec3r_jax
from ec3r_jax.cli import main
from ec3r_jax.evaluation import room

FRAMES = 6
EVERY_FRAME_A_KEYFRAME = ["--thresholds", "keyframe_ratio", "2", "min_motion", "-1"]


@pytest.mark.parametrize(
    ("name", "flags", "width", "height"),
    [("vggt", [], 240, 320), ("fast3r", ["--reconstructor", "fast3r"], 320, 240)],
    ids=["vggt-portrait", "fast3r-wide"],
)
def test_with_untrained_weights_the_map_is_made_from_the_tracks(
    name, flags, width, height, tiny, xfeat_checkpoint, cache, tmp_path, capsys
):
    images, out = tmp_path / "images", tmp_path / "run"
    images.mkdir()
    for index, pose in enumerate(room.loop_path(150)[:FRAMES]):
        image, _ = room.render(pose, 230.0, width, height)
        cv2.imwrite(str(images / f"{index}.png"), image[..., ::-1])
    assert main(["weights", "convert", name, str(tiny(name))]) == 0
    shutil.copy(xfeat_checkpoint, cache)
    assert {path.name for path in cache.iterdir()} == {f"{name}.orbax", "xfeat.pt"}

    command = ["run", str(images), "--out", str(out), "--preset", "paper"]
    status = main([*command, *flags, "--no-dense", *EVERY_FRAME_A_KEYFRAME])

    printed = capsys.readouterr()
    assert status == 0
    assert f"xfeat features, {name} reconstructor" in printed.out
    record, result = json.loads((out / "run.json").read_text()), ec3r_jax.load(out)
    assert not any("registration failed" in warning for warning in record["warnings"])
    assert all(view.depth is None for view in result.views)
    assert ate(result, room.loop_path(150)[:FRAMES]) < 0.01
    intrinsics = record["intrinsics"]
    assert (intrinsics["width"], intrinsics["height"]) == (width, height)
    trajectory = np.loadtxt(out / "trajectory.txt")
    assert trajectory.shape == (FRAMES, 8)
    assert np.isfinite(trajectory).all()
