import json
import subprocess
import sys
from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ec3r_jax.cli import COMMANDS, main
from ec3r_jax.evaluation.alignment import Similarity
from ec3r_jax.evaluation.report import score
from ec3r_jax.evaluation.room import loop_path, render
from ec3r_jax.io import write_run
from ec3r_jax.io.trajectory import Trajectory
from ec3r_jax.slam.results import Cloud, Intrinsics, Result

POSES = loop_path(40)[:4]
RUN_FROM_TRUTH = Similarity(0.5, Rotation.from_rotvec([0.3, 1, 0]).as_matrix(), np.ones(3))


def perfect_run(focal, width, height):
    """The run, in a frame and scale of its own, and the rendered frames."""
    frames = [render(pose, focal, width, height) for pose in POSES]
    cx, cy = (width - 1) / 2, (height - 1) / 2
    v, u = np.indices((height, width))
    rays = np.stack([(u - cx) / focal, (v - cy) / focal, np.ones_like(u)], -1)
    points = [
        (rays * depth[..., None]).reshape(-1, 3)[:: 1 + width // 100] @ pose[:3, :3].T + pose[:3, 3]
        for pose, (_, depth) in zip(POSES, frames, strict=True)
    ]
    points = RUN_FROM_TRUTH.apply(np.concatenate(points))
    result = Result(
        np.arange(4) / 30,
        RUN_FROM_TRUTH.move(POSES),
        np.zeros(4, int),
        np.arange(4) != 1,
        (Cloud(points, np.zeros(points.shape, np.uint8)),),
        Intrinsics(width, height, focal, focal, cx, cy, 0, 0, True),
    )
    return result, frames


def as_seven_scenes(folder):
    result, frames = perfect_run(585, 640, 480)
    for i, (image, depth) in enumerate(frames):
        cv2.imwrite(folder / f"frame-{i:06}.color.jpg", image)
        cv2.imwrite(folder / f"frame-{i:06}.depth.png", np.uint16(1000 * depth + 0.5))
        np.savetxt(folder / f"frame-{i:06}.pose.txt", POSES[i])
    return result


def as_replica(folder):
    result, frames = perfect_run(60, 120, 68)
    (folder / "results").mkdir()
    for i, (image, depth) in enumerate(frames):
        cv2.imwrite(folder / f"results/frame{i:06}.jpg", image)
        cv2.imwrite(folder / f"results/depth{i:06}.png", np.uint16(6553.5 * depth + 0.5))
    np.savetxt(folder / "traj.txt", POSES.reshape(-1, 16))
    return result


@pytest.mark.parametrize("data_set", [as_seven_scenes, as_replica])
def test_a_perfect_run_scores_no_more_than_its_sampling(tmp_path, capsys, data_set):
    write_run(tmp_path / "run", data_set(tmp_path), {})
    assert main(["eval", str(tmp_path), str(tmp_path / "run"), "--json"]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert (figures["posed"], figures["scale"]) == pytest.approx((1, 2))
    assert max(figures[name] for name in ("ate", "ate_keyframes", "rpe", "rpe_degrees")) < 1e-5
    assert max(figures[name] for name in ("accuracy", "completeness", "chamfer")) < 0.02
    assert cv2.imread(tmp_path / "run/evaluation.png").std() > 10


def test_the_table_leaves_out_what_cannot_be_measured(tmp_path, capsys):
    result = as_replica(tmp_path)
    empty = Cloud(np.zeros((0, 3)), np.zeros((0, 3), np.uint8))
    write_run(tmp_path / "run", replace(result, clouds=(empty,), is_keyframe=np.arange(4) < 1), {})
    plot = tmp_path / "new" / "plot.png"
    assert main(["eval", str(tmp_path), str(tmp_path / "run"), "--plot", str(plot)]) == 0
    assert plot.is_file()
    out, err = capsys.readouterr()
    assert "ATE, all frames     0.0000 m" in out
    assert "no cloud figures" in err
    assert "no keyframe ATE" in err


def test_other_segments_count_as_not_posed():
    result = replace(perfect_run(60, 120, 68)[0], segment=np.array([0, 0, 0, 1]))
    result.world_from_camera[3] = np.eye(4)
    figures = score(result, Trajectory(result.times, POSES)).figures
    assert (figures["posed"], figures["ate"]) == pytest.approx((0.75, 0), abs=1e-9)


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["eval", "a", "no\nrun"], 1, "is not a finished run"),
        (["eval", "a", "b" * 999], 1, "ec3r: error:"),
        (["evl", "a"], 2, "try `ec3r eval`"),
        (["weights", "fech"], 2, "try `ec3r weights fetch`"),
    ],
)
def test_a_mistake_gets_one_line(capsys, words, status, message):
    assert main(words) == status
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_help_lists_the_commands_without_importing_jax():
    command = [sys.executable, "-X", "importtime", "-m", "ec3r_jax", "--help"]
    process = subprocess.run(command, capture_output=True, text=True, check=True)
    assert all(name in process.stdout for name in COMMANDS)
    assert "jaxlib" not in process.stderr
