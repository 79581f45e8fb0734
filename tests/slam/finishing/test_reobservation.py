import numpy as np
from scenes import film

from ec3r_jax import Settings, configure, start
from ec3r_jax.evaluation.room import loop_path
from ec3r_jax.slam.finishing import reobservation, roughing
from ec3r_jax.slam.finishing.solving import solve
from ec3r_jax.slam.running import advance_all
from ec3r_jax.solvers.tiling import pack


def test_anchors_that_share_frames_fill_fewer_tiles_for_the_same_poses(monkeypatch):
    system = configure(Settings(preset="classic", dense=False))
    slam = advance_all(system, start(system), film(loop_path(150)[:60]))

    monkeypatch.setattr(roughing, "MAX_ANCHORED", 100)

    def refined(many):
        monkeypatch.setattr(reobservation, "MANY", many)
        found = solve(system, slam).segments[0].refined
        packed = pack(found.start, found.observations, found.prior, 1.0)
        assert np.mean(packed.row >= 0) > 0.98
        centres = np.array([keyframe.node_from_camera[:3, 3] for keyframe in found.keyframes])
        return packed.problem.tile_count, centres / np.linalg.norm(centres)

    (apart, theirs), (together, ours) = refined(1000), refined(0)
    assert together <= 0.8 * apart
    assert np.linalg.norm(ours - theirs) < 0.01
