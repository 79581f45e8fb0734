from dataclasses import replace

import numpy as np
from results import room_result

from ec3r_jax.slam.dense import interpolate_depth
from ec3r_jax.slam.dense.delaunay import surface


def random_rays(count, reach=0.5):
    return np.c_[np.random.default_rng(count).uniform(-reach, reach, (count, 2)), np.ones(count)]


def test_smoothing_removes_noise_and_outliers_and_keeps_a_fold_and_a_step():
    def inverse(rays):
        return 0.5 + 0.4 * np.abs(rays[:, 0]) + 0.5 * (rays[:, 1] > 0.2)

    rays, probes = random_rays(1000), random_rays(3000, 0.45)
    noisy = inverse(rays) * np.random.default_rng(0).normal(1, 0.02, len(rays))
    noisy[::25] *= 1.3
    depth, confidence = surface(rays, 1 / noisy, np.full(len(rays), 20.0)).sample(probes)
    error = np.abs(depth * inverse(probes) - 1)[confidence > 0]
    assert len(error) > 0.9 * len(probes)
    assert np.median(error) < 0.007 and np.quantile(error, 0.98) < 0.04


def test_too_few_keypoints_or_a_line_give_no_surface():
    line = np.linspace([0, 0, 1], [0.5, 0.5, 1], 20)
    assert surface(line, np.ones(20), np.full(20, 50.0)) is None
    assert surface(random_rays(20), np.ones(20), np.zeros(20)) is None


def test_views_without_a_map_get_the_rooms_depth_through_a_lens():
    exact = room_result().views[4]
    given, found = interpolate_depth([exact, replace(exact, depth=None, confidence=None)])
    known = found.confidence > 0
    error = np.abs(found.depth / exact.depth.reshape(48, 2, 64, 2).mean((1, 3)) - 1)[known]
    assert given is exact and known.mean() > 0.6 and np.median(error) < 0.01
