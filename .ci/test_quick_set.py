"""What a new user does first, on real footage: a video, a folder, a resume, an export, a gradient.

`.ci/quick` runs this on the installed package, with the newest and with the lowest dependencies.
"""

import signal
from pathlib import Path

import av
import jax
import numpy as np
import pytest

import ec3r_jax
from ec3r_jax.cli import main
from ec3r_jax.evaluation.ground_truth import read_ground_truth
from ec3r_jax.evaluation.report import score
from ec3r_jax.evaluation.trajectories import true_positions
from ec3r_jax.gradients import record, replay, trajectory_error
from ec3r_jax.io.runs.checkpoints import Checkpoints

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
DESK, FRAMES = DATA / "tum_fr1_desk_start", 24


def run(source, out, *flags):
    return main(["run", str(source), "--out", str(out), "--stop", str(FRAMES), *flags])


@pytest.fixture(scope="module")
def desk(tmp_path_factory):
    out = tmp_path_factory.mktemp("desk")
    assert run(DESK, out) == 0
    return out


def test_a_folder(desk):
    result = ec3r_jax.load(desk)
    figures = score(result, DESK).figures
    assert figures["posed"] == 1 and figures["ate"] < 0.02
    assert len(result.clouds[0].points) > 10_000


def test_a_video(tmp_path):
    captures = list(ec3r_jax.open_sequence(DESK, stop=FRAMES))
    with av.open(tmp_path / "desk.mp4", "w") as container:
        stream = container.add_stream("libx264", 30, width=640, height=480)
        for frame in [*(av.VideoFrame.from_ndarray(c.image, "rgb24") for c in captures), None]:
            container.mux(stream.encode(frame))
    assert run(tmp_path / "desk.mp4", tmp_path / "out") == 0
    result = ec3r_jax.load(tmp_path / "out")
    result.times[:] = [capture.time for capture in captures]
    figures = score(result, DESK).figures
    assert figures["posed"] == 1 and figures["ate"] < 0.02


def test_a_resume(desk, tmp_path, monkeypatch):
    offer = Checkpoints.offer

    def interrupting(keeper, *arguments):
        if not keeper.stopping:
            signal.raise_signal(signal.SIGINT)
        return offer(keeper, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "offer", interrupting)
        assert run(DESK, tmp_path) == 130
    assert len(ec3r_jax.load(tmp_path).times) < FRAMES
    assert run(DESK, tmp_path, "--resume") == 0
    for name in ("trajectory.txt", "cloud.ply"):
        assert (tmp_path / name).read_bytes() == (desk / name).read_bytes()


def test_an_export(desk):
    assert main(["export", str(desk)]) == 0
    assert (desk / "export" / "nerfstudio" / "transforms.json").stat().st_size > 1000


def test_a_gradient():
    recorded, params, result, _ = record(ec3r_jax.open_sequence(DESK, stop=FRAMES))
    truth = true_positions(result.times, read_ground_truth(DESK))

    def loss(pixels, recorded):
        return trajectory_error(replay(recorded, params._replace(kernel_pixels=pixels)), truth)

    # It is called once, so optimising it would cost more than it saves.
    quickly = {"xla_backend_optimization_level": 0}
    value, slope = jax.jit(jax.value_and_grad(loss), compiler_options=quickly)(1.5, recorded)
    assert value == pytest.approx(score(result, DESK).figures["ate"], rel=0.1)
    assert np.isfinite(slope) and slope != 0
