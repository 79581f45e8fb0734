import cv2
import jax
import numpy as np
import pytest
from scenes import path

from ec3r_jax.features.edges import l_shapes
from ec3r_jax.geometry.camera import Camera
from ec3r_jax.settings import Params
from ec3r_jax.slam.mapping.edge_factors import Outlined, cycle_factors, shape_factors
from ec3r_jax.solvers.factors import Values

CAMERA = Camera.centred(230, 320, 240)
POSES = path([[0, 0, 0], [0.4, 0.1, 0.1]], [[0, 0], [-0.15, 0.05]])
WALL = np.array([0.1, 0.05, 0.5])
"""Its product with a point of the wall is 1."""


def outlined(pose):
    corners = np.array([[100, 70], [210, 80], [200, 170], [110, 160.0]])
    rays = CAMERA.rays(corners)
    corners = CAMERA.project((rays / (rays @ WALL)[:, None] - pose[:3, 3]) @ pose[:3, :3])
    plane = WALL @ pose[:3, :3] / (1 - WALL @ pose[:3, 3])
    shapes = np.stack([corners, np.roll(corners, -1, 0), np.roll(corners, 1, 0)], 1)
    pixels = np.linspace(shapes[:, 0], shapes[:, 1], 40).reshape(-1, 2)
    return Outlined(pose, pixels, shapes, lambda at: 1 / (CAMERA.rays(at) @ plane))


def test_a_rectangle_has_four_l_shapes_and_a_blank_image_none():
    image = np.full((240, 320, 3), 40, np.uint8)
    assert l_shapes(image).shape == (0, 3, 2)
    shapes = l_shapes(cv2.rectangle(image, (100, 60), (219, 179), (200, 200, 200), -1))
    assert len(shapes) == 4 and (np.linalg.det(shapes[:, 1:] - shapes[:, :1]) > 0).all()
    np.testing.assert_allclose(np.abs(shapes[:, 0] - (159.5, 119.5)), 60, atol=1)


@pytest.mark.parametrize(("term", "least"), [(0, 1.0), (1, 0.003), (2, 1.0)])
def test_each_term_vanishes_at_the_true_poses_only(term, least):
    frames = [outlined(pose) for pose in POSES]
    factors = [f for make in (cycle_factors, shape_factors) for f in make(Params(), CAMERA, frames)]
    factor = factors[term]

    @jax.jit
    def largest(poses):
        def residual(ends, data):
            return factor.residual(Values(poses[ends], CAMERA, None), data)

        return abs(jax.vmap(residual)(factor.keyframes, factor.data)).max()

    wrong = path([[0, 0, 0], [0.4, 0.1, 0.25]], [[0, 0], [-0.25, 0.05]])
    assert largest(POSES) < least / 100 < least < largest(wrong)
