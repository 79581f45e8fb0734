"""A plain box, of which only the edges show."""

import itertools
from dataclasses import replace

import cv2
import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from view_graphs import FOCAL, SIZE, arc, graph_of, lens, model_of

from ec3r_jax.features.lines import against, lengths, straight_edges
from ec3r_jax.sfm import lines
from ec3r_jax.sfm.incremental.by_lines import resected
from ec3r_jax.sfm.score import score
from ec3r_jax.solvers.factors import Values

COUNT = 8
POSES, CAMERAS = arc(COUNT), lens(COUNT)
CAMERA, EVERYONE = CAMERAS.pinhole(), list(range(COUNT))
CORNERS = np.array(list(itertools.product((-1, 1), repeat=3)))
BOX = Rotation.from_euler("xyz", (25, 35, 20), degrees=True).apply(CORNERS * (0.9, 0.6, 0.5))[
    [(a, b) for a in range(8) for b in range(a) if abs(CORNERS[a] - CORNERS[b]).sum() == 2]
]


def seen_from(pose, ends=BOX):
    return (ends - pose[:3, 3]) @ pose[:3, :3]


def edges(index):
    """Each view sees its own part of every edge."""
    cut = np.random.default_rng(index).uniform(0, 0.08, (len(BOX), 2, 1))
    return CAMERA.project(seen_from(POSES[index], BOX + cut * (BOX[:, ::-1] - BOX)))


def without_points(poses):
    model = model_of(graph_of(POSES, CAMERAS), poses, CAMERAS)
    return model.observed(model.tracks.point < 3)


def test_a_broken_edge_is_one_segment_and_the_frame_and_the_mask_have_none():
    corners = np.array([[100.0, 90], [520, 130], [480, 400], [140, 360]])
    large = np.full((480 * 4, 640 * 4, 3), 200, np.uint8)
    cv2.fillPoly(large, [(4 * corners + 1.5).round().astype(np.int32)], (60, 60, 60))
    image = cv2.resize(large, (640, 480), interpolation=cv2.INTER_AREA)
    image[:, -5:], image[100:122, 305:311] = 0, 200
    found = straight_edges(image)
    sides = np.stack([corners, np.roll(corners, 1, 0)], 1)
    apart = abs(against(found[:, None], sides[None]).imag).max(-1)
    assert sorted(apart.argmin(1)) == [0, 1, 2, 3] and apart.min(1).max() < 0.6
    np.testing.assert_allclose(lengths(found), lengths(sides)[apart.argmin(1)], rtol=0.04)
    assert len(straight_edges(image, np.indices((480, 640))[1] > 200)) == 3
    assert not len(straight_edges(0 * image))


def test_the_views_agree_on_each_edge_and_its_depths():
    found = lines.triangulated(CAMERA, [edges(i) for i in EVERYONE], POSES)
    assert len(found.edge) == len(BOX) and (found.edge == found.edge[:, :1]).mean() > 0.9
    points, true = found.ends[..., :3] / found.ends[..., 3:], seen_from(POSES[0])
    way = np.diff(true, axis=1) / np.linalg.norm(np.diff(true, axis=1), axis=-1, keepdims=True)
    assert np.median(np.linalg.norm(np.cross(points - true, way), axis=-1)) < 1e-3


def test_the_factor_is_zero_at_the_truth_in_any_frame_and_feels_a_pose_that_is_off():
    (factor,) = lines.line_factor(edges, EVERYONE, without_points(POSES))

    def worst(poses):
        values = Values(np.float32(poses[factor.keyframes]), CAMERA, None)
        misses = jax.vmap(factor.residual, (Values(0, None, None), 0))(values, factor.data)
        return np.quantile(abs(misses).max((1, 2)), 0.9)

    moved, off = np.diag([-1, -1, 1, 1]) @ POSES, POSES.copy()
    moved[:, :3, 3] = 7 * moved[:, :3, 3] + 3
    off[3, 1, 3] += 0.05
    assert worst(POSES) < 0.02 and worst(moved) < 0.02 and worst(off) > 1


def test_images_with_many_points_get_no_lines():
    assert not lines.line_factor(
        edges, EVERYONE, model_of(graph_of(POSES, CAMERAS), POSES, CAMERAS)
    )


def test_lines_hold_together_what_no_match_ties():
    graph = graph_of(POSES, CAMERAS)
    model = model_of(graph, POSES, CAMERAS)
    graph = replace(
        graph, matches={(i, j): m for (i, j), m in graph.matches.items() if i > 2 or j < 3}
    )
    apart = score(graph, model, EVERYONE)
    assert apart.posed.tolist() == [False] * 3 + [True] * 5 and not apart.is_sound()
    factors = lines.line_factor(edges, EVERYONE, without_points(POSES))
    assert score(graph, replace(model, factors=factors), EVERYONE).posed.all()


def at_unit_depth(ends):
    return np.dstack([ends / ends[..., 2:], 4 / ends[..., 2]])


def test_a_pose_comes_from_edges_in_any_order_among_clutter():
    random = np.random.default_rng(0)
    clutter = random.uniform(0, SIZE, (15, 1, 2)) + random.normal(0, 30, (15, 2, 2))
    seen = lines.flattened(CAMERA, random.permutation(np.r_[edges(2)[:-2], clutter]))
    found, true = (
        resected(at_unit_depth(seen_from(POSES[0])), seen, FOCAL),
        np.linalg.inv(POSES[2]) @ POSES[0],
    )
    true[:3, 3] /= 4
    np.testing.assert_allclose(found, true, atol=2e-3)


@pytest.mark.parametrize("scene", ["another", "stripes"])
def test_there_is_no_pose_if_the_edges_do_not_tell_one(scene):
    random = np.random.default_rng(0)
    ends = seen_from(POSES[0])
    seen = random.uniform(-0.3, 0.3, (20, 2, 2))
    if scene == "stripes":
        ends = np.array([[[x, -1, 4], [x, 1, 4]] for x in np.linspace(-1.5, 1.5, 9)])
        seen = ends[..., :2] / 4 + 0.01
    assert resected(at_unit_depth(ends), seen, FOCAL) is None
