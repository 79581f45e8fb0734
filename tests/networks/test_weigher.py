"""The network that weighs observations: its file, and what it does to a run."""

import json

import numpy as np
import pytest
from scenes import film

from ec3r_jax import Ec3rError, Settings, configure, open_sequence, run
from ec3r_jax.evaluation import room
from ec3r_jax.evaluation.report import score
from ec3r_jax.gradients import CUES, record, replay
from ec3r_jax.networks.weigher import SHIPPED, read_weigher

STORED = json.loads(SHIPPED.read_text())


def test_a_file_reads_back(tmp_path):
    weigher, path = read_weigher("learned"), tmp_path / "own.json"
    path.write_text(weigher.encoded("a copy"))
    cues = np.random.default_rng(0).normal(size=(50, len(CUES))).astype(np.float32)
    np.testing.assert_array_equal(read_weigher(str(path))(cues), weigher(cues))
    assert np.ptp(np.log(weigher(cues))) > 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "there is no file"),
        ("[1, 2", "is damaged"),
        ("[]", "is damaged"),
        (json.dumps(STORED | {"format_version": 2}), "format version 2"),
        (json.dumps(STORED | {"cues": CUES[::-1]}), "is damaged"),
        (json.dumps(STORED | {"out": [1.0]}), "is damaged"),
        (json.dumps(STORED | {"out_bias": float("nan")}), "is damaged"),
    ],
)
def test_a_bad_file_is_refused_before_any_frame(tmp_path, text, message):
    if text:
        (tmp_path / "own.json").write_text(text)
    with pytest.raises(Ec3rError, match=message):
        configure(Settings(weighing=str(tmp_path / "own.json")))


def test_a_replay_has_the_weights_that_the_run_learned():
    captures, settings = film(room.loop_path(200)[:20]), Settings(weighing="learned")
    held, params, result, _ = record(captures, settings, cues=True)
    used = np.asarray(held.adjustment.problem.tiles.weight) > 0
    factors = read_weigher("learned")(np.asarray(held.adjustment.cues)[used])
    np.testing.assert_allclose(held.inputs.observation_weights[used], factors, rtol=1e-4)
    poses = replay(held, params, gate_width=0.0).world_from_camera[:20]
    np.testing.assert_allclose(poses, result.world_from_camera, atol=5e-4)


def test_the_shipped_weights_help_on_a_data_set_that_they_have_not_seen(shared):
    folder = shared / "data" / "euroc_v1_01_part"
    captures = list(open_sequence(folder))
    fixed, learned = (
        score(run(captures, Settings(dense=False, weighing=weighing)), folder).figures["ate"]
        for weighing in ("fixed", "learned")
    )
    assert learned < 0.97 * fixed


def test_a_large_factor_on_all_weights_does_not_make_depths_surer(tmp_path):
    path, captures = tmp_path / "own.json", film(room.loop_path(200)[:20])
    path.write_text(json.dumps(STORED | {"out": [0] * len(STORED["out"]), "out_bias": 9}))
    fixed, raised = (run(captures, Settings(dense=False, weighing=w)) for w in ("fixed", str(path)))
    before, after = (result.views[1].keypoint_confidence.mean() for result in (fixed, raised))
    assert after == pytest.approx(before, rel=0.1)
