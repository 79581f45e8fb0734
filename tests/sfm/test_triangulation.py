from dataclasses import replace

import numpy as np
import pytest
from view_graphs import arc, graph_of, lens, model_of

from ec3r_jax.sfm.reconstruction import distances
from ec3r_jax.sfm.triangulation import KNOWN, depths, in_front, mean_depths, ranges, triangulate


@pytest.mark.parametrize("kind", ["pinhole", "equidistant", "equirectangular"])
def test_exact_tracks_give_their_points_through_any_lens(kind):
    poses, cameras = arc(6), lens(6, kind, 150.0, aspect=0.1)
    model = model_of(graph_of(poses, cameras, 0.0), poses, cameras)
    assert np.percentile(distances(model), 95) < 0.05
    true = np.linalg.norm(
        model.points[model.tracks.point] - poses[model.tracks.image, :3, 3], axis=1
    )
    np.testing.assert_allclose(ranges(model)[0], true, rtol=1e-6)
    assert (abs(mean_depths(model) - 4.6) < 0.5).all()


def test_without_parallax_no_depth_is_known():
    poses = arc(6, travel=0.0)
    assert depths(model_of(graph_of(poses, lens(6)), poses, lens(6)))[1].max() < KNOWN


@pytest.mark.parametrize("shuffled", [0, 100, None])
def test_batches_change_no_number(monkeypatch, shuffled):
    poses, cameras = arc(6), lens(6)
    seen = model_of(graph_of(poses, cameras), poses, cameras).tracks
    rows = np.arange(len(seen))
    np.random.default_rng(0).shuffle(rows[:shuffled])
    seen = seen.take(rows)

    def numbers():
        model = triangulate(cameras, poses, seen, np.full(6, 4.0))
        return [*vars(model.landmarks).values(), distances(model), *depths(model), *ranges(model)]

    whole = numbers()
    monkeypatch.setattr("ec3r_jax.sfm.tracks.BATCH", 50)
    assert shuffled is None or len(list(seen.batches())) > 3
    for batched, expected in zip(numbers(), whole, strict=True):
        np.testing.assert_array_equal(batched, expected)


def test_a_model_that_has_passed_through_infinity_is_turned_back():
    poses = arc(4)
    model = model_of(graph_of(poses, lens(4)), poses, lens(4))
    points, mirrored = model.landmarks, poses.copy()
    mirrored[:, :3, 3] = 2 * poses[0, :3, 3] - poses[:, :3, 3]
    behind = replace(
        points, origin=mirrored[points.anchor, :3, 3], inverse_range=-points.inverse_range
    )
    found = in_front(replace(model, world_from_camera=mirrored, landmarks=behind))
    np.testing.assert_allclose(found.world_from_camera, poses, atol=1e-9)
    np.testing.assert_allclose(found.points, model.points, atol=1e-5)
    assert in_front(model) is model
