from dataclasses import replace
from functools import cache

import cv2
import jax
import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from ec3r_jax.evaluation.room import BOXES, WALLS, loop_path, render
from ec3r_jax.geometry.camera import Camera
from ec3r_jax.slam.dense import complete_depth, fuse
from ec3r_jax.slam.dense.grid import gather_others, make_lenses, warp
from ec3r_jax.slam.dense.neighbours import NEAR_IN_SPACE, NEAR_IN_TIME, find_overlaps
from ec3r_jax.slam.results import View

FOCAL, WIDTH, HEIGHT = 170, 200, 150
PINHOLE = Camera.centred(FOCAL, WIDTH, HEIGHT)
BARREL = PINHOLE._replace(radial=np.float32([-0.25, 0.07]))
ARC = loop_path(60)[:7]


@cache
def lookup(distorted):
    """Where each pixel lies in a pinhole image that is half as large again."""
    rays = np.asarray((BARREL if distorted else PINHOLE).rays(np.indices((WIDTH, HEIGHT)).T * 1.0))
    return np.float32(FOCAL * rays[..., :2] + (149.5, 112.5))


def cloud_of(views):
    return fuse(views)[1]


def exact_view(pose, distorted=False):
    rendered = render(pose, FOCAL, 300, 226)
    image = cv2.remap(rendered[0], lookup(distorted), None, cv2.INTER_LINEAR)
    depth = cv2.remap(rendered[1], lookup(distorted), None, cv2.INTER_NEAREST)
    x, y = np.mgrid[5:WIDTH:14, 5:HEIGHT:14].reshape(2, -1)
    camera, confidence = BARREL if distorted else PINHOLE, np.full(len(x), 50.0)
    return View(image, pose, camera, np.stack([x, y], 1) * 1.0, depth[y, x], confidence, depth)


def without_depth(views):
    return [replace(view, depth=None) for view in views]


def moved(translation=(0, 0, 0), turn=(0, 0, 0)):
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = Rotation.from_rotvec(turn).as_matrix(), translation
    return pose


def distance_to_room(points):
    beyond = [np.maximum(low - points, points - high) for low, high in (WALLS, *BOXES)]
    signed = [np.linalg.norm(np.maximum(b, 0), axis=1) + np.minimum(b.max(1), 0) for b in beyond]
    return np.abs(signed).min(0)


@pytest.fixture(scope="module")
def exact():
    return [exact_view(pose) for pose in ARC]


@pytest.fixture(scope="module")
def stereo(exact):
    return complete_depth(without_depth(exact))


def test_the_warp_is_the_camera_model():
    views = [exact_view(pose, distorted=True) for pose in ARC[:2]]
    lenses = make_lenses(views, (HEIGHT, WIDTH))
    other = jax.tree.map(lambda x: x[0], gather_others(views, lenses, 0, [1], 1)[1])
    at = warp(other, lenses[0].rays, 1 / views[0].depth, (HEIGHT, WIDTH))
    points = BARREL.rays(np.indices((WIDTH, HEIGHT)).T * 1.0) * views[0].depth[..., None]
    relative = np.linalg.inv(ARC[1]) @ ARC[0]
    expected = np.asarray(BARREL.project(points @ relative[:3, :3].T + relative[:3, 3]))
    assert at.inside.mean() > 0.8
    np.testing.assert_allclose(np.stack(at[:2], -1)[at.inside], expected[at.inside], atol=0.05)


def test_stereo_depth_is_accurate_and_its_confidence_ranks_the_errors(exact, stereo):
    view = stereo[3]
    truth = cv2.resize(exact[3].depth, view.depth.shape[::-1], interpolation=cv2.INTER_AREA)
    known = view.confidence > 0
    errors, confidence = np.abs(view.depth / truth - 1)[known], view.confidence[known]
    sure = confidence > np.median(confidence)
    assert known.mean() > 0.9
    assert np.median(errors) < 0.006
    assert errors[sure].mean() < 0.7 * errors[~sure].mean()


def test_the_stereo_cloud_is_accurate_complete_and_coloured(exact, stereo):
    cloud, truth = cloud_of(stereo), cloud_of(exact[3:4])
    assert np.percentile(distance_to_room(cloud.points), 90) < 0.04
    distances, nearest = KDTree(cloud.points).query(truth.points)
    assert (distances < 0.06).mean() > 0.85
    assert np.median(np.abs(cloud.colours[nearest].astype(int) - truth.colours)) < 10


def test_results_repeat_exactly_and_compile_once(exact, stereo, caplog):
    again = complete_depth(without_depth(exact))
    np.testing.assert_equal(vars(cloud_of(again)), vars(cloud_of(stereo)))
    fields = "pixels", "keypoint_depth", "keypoint_confidence"
    fewer = [replace(v, **{f: getattr(v, f)[9:] for f in fields}) for v in exact[:3]]
    jax.config.update("jax_log_compiles", True)  # For the worker threads too.
    try:
        complete_depth(without_depth(fewer))
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(0)
        assert "Compiling" in caplog.text
    finally:
        jax.config.update("jax_log_compiles", False)


def test_no_parallax_or_no_keypoints_gives_an_empty_cloud(exact):
    turning = [exact_view(moved(turn=(0, 0.1 * i, 0))) for i in range(3)]
    blind = [replace(view, keypoint_confidence=0 * view.keypoint_confidence) for view in exact]
    for views in ([], exact[:1], turning, blind):
        cloud = cloud_of(complete_depth(without_depth(views)))
        assert cloud.points.shape == cloud.colours.shape == (0, 3)


def test_given_depth_is_kept_and_a_repeated_view_is_skipped(exact):
    views = complete_depth([exact[0], *without_depth([exact[1], exact[1], exact[2]])])
    assert views[0] is exact[0]
    assert [view.depth is None for view in views[1:]] == [False, True, False]


def test_one_depth_map_of_another_resolution_with_holes(exact):
    depth = render(ARC[0], 2 * FOCAL, 2 * WIDTH, 2 * HEIGHT)[1]
    depth[:30], depth[30:60], depth[60:90] = 0, np.nan, np.inf
    confidence = np.full_like(depth, 50)
    confidence[90:120] = 0
    points = cloud_of([replace(exact[0], depth=depth, confidence=confidence)]).points
    assert len(points) == (HEIGHT - 60) * WIDTH
    assert np.percentile(distance_to_room(points), 99) < 0.005
    assert not len(cloud_of([replace(exact[0], depth=0 * exact[0].depth)]).points)


@pytest.mark.parametrize("step", [0, 0.02])
def test_maps_that_disagree_a_little_give_one_surface_between_them(step):
    views = [exact_view(moved((step * i, -0.5, 1))) for i in range(4)]
    biased = zip(views, (1.015, 0.985, 1.015, 0.985), strict=True)
    points = cloud_of([replace(view, depth=bias * view.depth) for view, bias in biased]).points
    assert len(points) == pytest.approx(WIDTH * HEIGHT, rel=0.08)
    assert np.median(distance_to_room(points)) < 0.3 * 0.015 * 1.5


def test_what_only_one_view_claims_is_dropped(exact):
    depth = exact[3].depth.copy()
    depth[40:80, 60:100] *= 0.7
    depth[40:80, 100:140] *= 1.3
    points = cloud_of([*exact[:3], replace(exact[3], depth=depth), *exact[4:]]).points
    assert (distance_to_room(points) > 0.1).sum() == 0


def test_a_view_is_compared_with_a_bounded_number_of_others_revisits_among_them(exact):
    views = [replace(exact[0], world_from_camera=pose) for pose in [*loop_path(200)] * 2]
    lenses = make_lenses(views, (HEIGHT, WIDTH))
    ((_, overlap),) = find_overlaps(views, lenses, {50: np.array([[0, 0, 3.0]])})
    assert len(overlap.candidates) <= NEAR_IN_SPACE + 2 * NEAR_IN_TIME
    assert {49, 51, 250} <= set(overlap.candidates)
