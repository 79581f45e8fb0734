from dataclasses import replace

import numpy as np
from results import room_result

from ec3r_jax.cli import main
from ec3r_jax.export import fuse_surfels


def far_wall(surfels):
    """The offsets and normals of the surfels on a clear part of the wall at z = 2.5."""
    x, y, z = surfels.centres.points.T
    on = (np.abs(x - 0.5) < 0.7) & (np.abs(y + 0.4) < 0.4) & (z > 2.3)
    assert on.sum() > 500
    return z[on] - 2.5, surfels.normals[on]


def test_fusion_averages_noise_away_and_keeps_each_surface_once():
    random, views = np.random.default_rng(0), room_result().views
    views = [replace(v, depth=v.depth * random.normal(1, 0.003, v.depth.shape)) for v in views]
    (alone, _), (fused, normals) = (far_wall(fuse_surfels(some)) for some in (views[:1], views))
    assert fused.std() < 0.6 * alone.std() and len(fused) < 1.5 * len(alone)
    assert np.median(normals[:, 2]) < -0.95


def test_the_file_holds_discs(run, need):
    assert main(["export", str(run), "--formats", "surfels"]) == 0
    rows = need("plyfile").PlyData.read(run / "export/surfels/surfels.ply")["vertex"]
    np.testing.assert_allclose(rows["nx"] ** 2 + rows["ny"] ** 2 + rows["nz"] ** 2, 1, atol=1e-4)
    assert 0.02 < np.median(rows["radius"]) < 0.04  # Half the diagonal of a pixel at 3 to 4 m.
    assert rows["confidence"].min() > 100
