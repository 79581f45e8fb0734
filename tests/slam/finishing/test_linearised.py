import numpy as np
import pytest

from ec3r_jax.slam.finishing import linearised
from ec3r_jax.slam.finishing.linearised import Linearised, matrix


@pytest.mark.parametrize("piece", [3, 12, 3000])
def test_points_eliminated_in_pieces_leave_the_schur_complement(piece, monkeypatch):
    monkeypatch.setattr(linearised, "_PIECE", piece)
    random, landmark, frame = np.random.default_rng(0), *np.divmod(np.arange(40), 4)
    by_camera, by_point = random.normal(size=(40, 2, 2)), random.normal(size=(40, 2, 3))
    at = np.arange(30).reshape(10, 3)
    cameras = matrix(by_camera, 2 * frame[:, None] + np.arange(2), 8)
    points = matrix(by_point, at[landmark], 30)
    blocks = (by_point.mT @ by_point).reshape(10, 4, 3, 3).sum(1)
    covariance = matrix(np.linalg.inv(blocks), at, 30)
    system = Linearised(cameras, points, covariance, *np.zeros((3, 80)))

    whole = np.hstack([cameras.toarray(), points.toarray()])
    expected = np.linalg.inv(np.linalg.inv(whole.T @ whole)[:8, :8])
    np.testing.assert_allclose(system.information().toarray(), expected, atol=1e-9)
