import numpy as np
import pytest

from ec3r_jax.slam.dense import merging


def parts(rng, views, cubes):
    for _ in range(views):
        rows = rng.uniform(1, 200, (50, 10)).astype(np.float32)
        yield rows, rng.integers(cubes, size=len(rows))


@pytest.mark.parametrize("piece", [1, 7, 20, 1000])
def test_a_cube_holds_the_weighted_mean_of_its_points_whatever_the_pieces(piece, monkeypatch):
    monkeypatch.setattr(merging, "_PIECE", piece)
    given = list(parts(np.random.default_rng(0), 6, 20))
    rows, cubes = map(np.concatenate, zip(*given, strict=True))
    members = [rows[cubes == cube] for cube in np.unique(cubes)]
    means = np.array([np.average(own, 0, own[:, 9] ** 2) for own in members])
    cloud = merging.merged(given, np.asarray, 50)
    np.testing.assert_allclose(cloud.points, means[:, :3], rtol=1e-5)
    np.testing.assert_allclose(cloud.confidence, means[:, 9], rtol=1e-5)


def test_no_point_is_lost_between_batches(monkeypatch):
    monkeypatch.setattr(merging, "BATCH", 120)
    given = list(parts(np.random.default_rng(0), 10, 2**50))
    found = merging.merged(given, np.asarray, 50).points
    expected = np.concatenate([rows[:, :3] for rows, _ in given])
    np.testing.assert_allclose(np.sort(found, 0), np.sort(expected, 0), rtol=1e-5)
    assert merging.merged([], np.asarray, 0).points.shape == (0, 3)
