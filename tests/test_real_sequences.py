"""Default settings on real footage, judged by the scorer that comes with the data."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from results import check_colmap_export, stored_bytes

from ec3r_jax import Settings, advance, configure, finish, open_sequence, run, start
from ec3r_jax.evaluation.alignment import fit_similarity
from ec3r_jax.export.segment import Segment
from ec3r_jax.io import write_run
from ec3r_jax.surface.triangles import sampled
from ec3r_jax.surface.tsdf import fuse_mesh

XYZ, DESK, KITCHEN = "tum_fr1_xyz", "tum_fr1_desk_start", "7scenes_redkitchen/seq-01"
TSUKUBA, KITTI, EUROC = "tsukuba/images", "kitti/sequences/06", "euroc_v1_01_part"
CABINET = "tum_fr3_cabinet/images"
SPARSE = Settings(dense=False)


@pytest.fixture
def scored(shared, tmp_path):
    def figures(name, result, *flags):
        write_run(tmp_path, result, {}, overwrite=True)
        command = [sys.executable, shared / "score.py", shared / "data" / name, tmp_path, *flags]
        return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)

    return figures


@pytest.mark.parametrize(
    ("name", "ate", "focal"),
    [
        (XYZ, 0.008, 517),
        (DESK, 0.016, 517),
        (TSUKUBA, 0.0016, 615),
        (KITTI, 0.045, None),
        (EUROC, 0.007, 459),
        ("tartanair/images", 0.05, 320),
        ("castle_p30/images", 0.08, 1380),
    ],
)
def test_trajectory_and_focal_length(shared, scored, name, ate, focal):
    result = run(open_sequence(shared / "data" / name), SPARSE)
    figures = scored(name, result)
    assert figures["posed"] >= 0.99 and figures["ate"] <= ate
    assert result.quality.verdict == "good"
    assert result.intrinsics.focal_observable == (focal is not None)
    assert focal is None or abs(result.intrinsics.fx / focal - 1) < 0.05


def test_lines_carry_the_path_round_a_blank_cabinet(shared, scored):
    """Three of its frames have too few corners to be tracked at all."""
    result = run(open_sequence(shared / "data" / CABINET), SPARSE)
    figures = scored(CABINET, result)
    assert figures["posed"] == 1 and figures["ate"] <= 0.03
    assert result.quality.verdict != "failed"


@pytest.mark.parametrize(
    ("seed", "words"), [(307, "orbit squeezed"), (411, "walk switched"), (508, "robot pinhole")]
)
def test_a_world_is_right_or_not_good(shared, tmp_path, seed, words):
    """Only patches show the first's lens, the second's changes at a cut, and one weak keyframe
    in a turn loses the third's scale."""
    subprocess.run([sys.executable, shared / "worlds.py", str(seed), tmp_path], check=True)
    assert (tmp_path / "world.txt").read_text().startswith(words)
    result = run(open_sequence(tmp_path / "images"), SPARSE)
    ours, truth = (
        result.world_from_camera[:, :3, 3],
        np.loadtxt(tmp_path / "groundtruth.txt")[:, 1:4],
    )
    misses = fit_similarity(ours, truth).apply(ours) - truth
    is_right = np.sum(misses**2, 1).mean() < 0.005**2 * truth.var(0).sum()
    assert is_right == (result.quality.verdict == "good") and (is_right or seed == 508)


def test_rounding_does_not_put_the_focal_length_in_doubt(shared):
    result = run(open_sequence(shared / "data" / DESK, stride=2), SPARSE)
    assert result.intrinsics.focal_observable and result.quality.verdict == "good"


def test_a_wall_of_tiles_does_not_fold_a_chain_that_was_right(shared, scored):
    name = "tartanair/images"
    result = run(open_sequence(shared / "data" / name, start=60, stop=150, stride=2), SPARSE)
    assert (result.segment == 0).all() and scored(name, result)["relative"] < 0.05


def test_kitchen_cloud_and_mesh(shared, scored, need, tmp_path):
    result = run(open_sequence(shared / "data" / KITCHEN))
    figures = scored(KITCHEN, result)
    assert figures["posed"] >= 0.99 and figures["accuracy"] + figures["completeness"] <= 2 * 0.050
    assert figures["ate"] <= 0.050  # The reference poses set this floor; see docs/results.md.
    check_colmap_export(need("pycolmap"), tmp_path)
    need("open3d")
    mesh = fuse_mesh(Segment(result).dense_views(), result.clouds[0])
    points = sampled(mesh, len(mesh.faces))
    surface = scored(KITCHEN, replace(result, clouds=(points,), views=()))
    assert surface["accuracy"] <= 0.045 and surface["completeness"] <= 0.065


def test_the_loop_by_hand_is_run_on_a_sequence_with_loops(shared):
    captures = list(open_sequence(shared / "data" / XYZ, stop=300, stride=3))
    system = configure()
    slam = start(system)
    for capture in captures:
        slam, _ = advance(system, slam, capture)
    result = finish(system, slam)
    assert len(result.loops) > 2 and stored_bytes(result) == stored_bytes(run(captures))


def test_the_office_walk_closes(shared):
    result = run(open_sequence(shared / "data" / "office_loop"), SPARSE)
    assert (result.segment == 0).all()
    assert any(loop.frame > 220 and loop.earlier_frame < 20 for loop in result.loops)
    assert all(
        loop.frame - loop.earlier_frame > 200 for loop in result.loops if loop.kind == "global"
    )


@pytest.mark.parametrize(("name", "ate"), [(DESK, 0.022), (KITTI, 0.06)])
def test_every_third_frame_backwards(shared, scored, name, ate):
    captures = list(open_sequence(shared / "data" / name, stride=3))
    result = run([replace(c, time=-c.time) for c in reversed(captures)], SPARSE)
    figures = scored(name, replace(result, times=-result.times))
    assert (result.segment == 0).all() and figures["ate"] <= ate


def test_recovery_from_a_blackout_and_a_cut(shared, scored):
    captures = list(open_sequence(shared / "data" / XYZ, stop=360))
    captures[100:130] = [replace(c, image=0 * c.image) for c in captures[100:130]]
    result = run(captures[:200] + captures[300:], SPARSE)
    assert np.flatnonzero(result.segment != 0).tolist() == list(range(100, 130))
    assert scored(XYZ, result)["ate"] <= 0.010


def test_unrelated_sequences_stay_apart(shared):
    parts = [
        open_sequence(shared / "data" / name, stop=stop)
        for name, stop in ((DESK, 60), (TSUKUBA, 50))
    ]
    joined = [replace(c, time=i / 30) for i, c in enumerate(c for part in parts for c in part)]
    result = run(joined, SPARSE)
    assert result.segment.tolist() == [0] * 60 + [1] * 50
    assert not any(loop.earlier_frame < 60 <= loop.frame for loop in result.loops)


@pytest.mark.parametrize(
    ("name", "sensor", "stop", "ate", "scale"),
    [
        (XYZ, "depth", 120, 0.015, 0.03),
        (KITTI, "stereo", None, 0.4, 0.02),
        (EUROC, "imu", None, 0.06, 0.1),
    ],
)
def test_a_sensor_gives_metres(shared, scored, name, sensor, stop, ate, scale):
    result = run(open_sequence(shared / "data" / name, stop=stop, use=[sensor]), SPARSE)
    figures = scored(name, result, "--metric")
    assert result.metric and not result.segment.any() and not result.warnings
    assert figures["ate"] <= ate and abs(figures["scale"] - 1) <= scale
    if sensor == "imu":  # The camera looks down at the room, and is not rolled.
        right, _, ahead = (result.up @ result.world_from_camera[:, :3, :3]).mean(0)
        assert abs(right) < 0.1 and -0.5 < ahead < -0.2


def test_xfeat(shared, scored, xfeat_checkpoint, monkeypatch, tmp_path_factory):
    folder = tmp_path_factory.mktemp("weights")
    (folder / "xfeat.pt").symlink_to(xfeat_checkpoint)
    monkeypatch.setenv("EC3R_WEIGHTS", str(folder))
    figures = scored(
        DESK, run(open_sequence(shared / "data" / DESK), replace(SPARSE, features="xfeat"))
    )
    assert figures["posed"] >= 0.98 and figures["ate"] <= 0.022


def test_depth_does_not_hold_an_unknown_lens_to_its_first_estimate(shared):
    folder, captures = shared / "data/tartanair", []
    for index, capture in enumerate(open_sequence(folder / "images", stop=61)):
        path = folder / f"true_depth/{index:06d}.png"
        depth = np.asarray(Image.open(path), np.float32) / 1000 if path.exists() else None
        captures.append(replace(capture, depth=depth))
    result = run(captures, replace(SPARSE, use=("depth",)))
    ours, truth = (
        result.world_from_camera[:, :3, 3],
        np.loadtxt(folder / "groundtruth.txt")[:61, 1:4],
    )
    to_truth = fit_similarity(ours, truth)
    assert result.intrinsics.fx == pytest.approx(320, rel=0.015)
    assert result.metric and to_truth.scale == pytest.approx(1, abs=0.01)
    assert np.sqrt(np.mean(np.sum((to_truth.apply(ours) - truth) ** 2, 1))) < 0.005


def test_the_scale_is_carried_through_turns_on_the_spot(shared, scored):
    """With this seed, aligned patches confirm a scale that has jumped by a quarter."""
    name = "replica_apartment/images"
    captures = [replace(c, time=-c.time) for c in open_sequence(shared / "data" / name)][::-1]
    result = run(captures, Settings(dense=False, seed=1))
    assert scored(name, replace(result, times=-result.times))["relative"] < 0.015
