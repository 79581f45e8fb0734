"""A run that is refined in windows is replayed in them."""

import jax
import numpy as np
import pytest
from scenes import FOCAL, HEIGHT, WIDTH

from ec3r_jax import Capture, Settings, run
from ec3r_jax.evaluation import room
from ec3r_jax.gradients import CUES, record, replay


@pytest.fixture(scope="module")
def both():
    """One lap of the room, so that a loop ties the last window to the first."""
    images = (room.render(pose, FOCAL, WIDTH, HEIGHT)[0] for pose in room.loop_path(150))
    captures = [Capture(i / 30, image) for i, image in enumerate(images)]
    captures += [Capture(5 + capture.time, capture.image) for capture in captures[:10]]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ec3r_jax.slam.finishing.windows.LONG", (16, 6))
        return record(captures, cues=True), run(captures, Settings(dense=False))


def test_the_replay_is_the_run(both):
    (held, params, recorded, _), real = both
    assert len(held.adjustment.variance) > 2
    assert held.adjustment.placement.ties.is_loop.any()
    np.testing.assert_array_equal(recorded.world_from_camera, real.world_from_camera)
    out, size = replay(held, params, gate_width=0.0), np.ptp(real.world_from_camera[:, :3, 3])
    np.testing.assert_allclose(
        out.world_from_camera[out.posed], real.world_from_camera, atol=2e-3 * size
    )


def test_cues_belong_to_their_observations(both):
    adjustment = jax.device_get(both[0].record.adjustment)
    used = adjustment.problem.tiles.weight > 0
    cues = dict(zip(CUES, adjustment.cues[used].T, strict=True))
    assert np.isfinite(adjustment.cues).all()
    np.testing.assert_array_equal(cues["is_anchor"], adjustment.variance[used] == -1)
    np.testing.assert_array_equal(cues["age"] == 0, cues["is_anchor"] == 1)
    aligned = adjustment.variance[used] >= 0
    assert not cues["drift"][~aligned].any()
    assert np.median(cues["drift"][aligned & (cues["is_followed"] == 1)]) > 0
    assert np.corrcoef(cues["mismatch"][aligned], cues["variance"][aligned])[0, 1] > 0.3
