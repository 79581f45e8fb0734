from dataclasses import replace

import jax
import numpy as np
import pytest
from view_graphs import FOCAL, arc, graph_of, lens

from ec3r_jax.evaluation.alignment import fit_similarity
from ec3r_jax.sfm.cameras import Freedom
from ec3r_jax.sfm.incremental.bridging import grow_over_gaps
from ec3r_jax.sfm.incremental.closing import closed
from ec3r_jax.sfm.incremental.growth import Mapper, Placed, adjust_all, angle_of
from ec3r_jax.sfm.incremental.mapping import completed
from ec3r_jax.sfm.incremental.seeding import seed
from ec3r_jax.sfm.self_calibration import self_calibrated
from ec3r_jax.sfm.view_graph import ViewGraph

COUNT, KEY = 9, jax.random.key(0)
POSES = arc(COUNT)
GRAPH = graph_of(POSES, lens(COUNT))


def test_pairs_alone_give_a_rough_focal_length():
    found = self_calibrated(GRAPH, lens(COUNT, focal=FOCAL / 2), KEY)
    assert found.fx[0] == pytest.approx(FOCAL, rel=0.3)


def test_a_model_grows_from_matches_alone():
    cameras = lens(COUNT, focal=1.15 * FOCAL).freed(focal=Freedom("shared", 1.0))
    free, usable = set(range(COUNT)), np.ones(GRAPH.pixels.shape[:2], bool)
    mapper = seed(Mapper(GRAPH, KEY, cameras, usable, True), free)
    grow_over_gaps(mapper, free)
    adjust_all(mapper)
    ours, truth = mapper.posed(range(COUNT))[1][:, :3, 3], POSES[:, :3, 3]
    assert np.abs(fit_similarity(ours, truth).apply(ours) - truth).max() < 0.02
    assert mapper.cameras.fx[0] == pytest.approx(FOCAL, rel=0.03) and mapper.usable.all()


def test_a_twin_facade_with_more_matches_does_not_tear_a_path_in_order():
    """The last three images also match the first three, whose pixels they repeat."""
    twin = np.concatenate([GRAPH.pixels[:3], 0 * GRAPH.pixels[3:6], GRAPH.pixels[:3]])
    weak = {p: m[: 60 if p[0] < 6 <= p[1] else None] for p, m in GRAPH.matches.items()}
    graph = replace(GRAPH, pixels=np.concatenate([GRAPH.pixels, twin], 1), matches=weak)
    false = {(i, 6 + j): GRAPH.between(i, j) for i in range(3) for j in range(3) if i < j}
    graph = graph.with_matches(
        {pair: np.add(rows, [0, graph.slots]) for pair, rows in false.items()}
    )
    free, usable = set(range(COUNT)), np.ones(graph.pixels.shape[:2], bool)
    mapper = completed(seed(Mapper(graph, KEY, lens(COUNT), usable, False), set(range(6))), free)
    ours, truth = mapper.posed(range(COUNT))[1][:, :3, 3], POSES[:, :3, 3]
    assert np.abs(fit_similarity(ours, truth).apply(ours) - truth).max() < 0.05


def seen_in_turn(poses, groups):
    """Each group is some points, and the pairs of images that match them."""
    points, matches, start = np.concatenate([own for own, _ in groups]), {}, 0
    local = np.einsum("nji,npj->npi", poses[:, :3, :3], points - poses[:, None, :3, 3])
    pixels = lens(len(poses)).project(local, np.arange(len(poses))[:, None])
    pixels = np.float32(pixels + np.random.default_rng(0).normal(0, 0.2, pixels.shape))
    for own, pairs in groups:
        matches |= dict.fromkeys(pairs, start + np.arange(len(own)).repeat(2).reshape(-1, 2))
        start += len(own)
    graph = ViewGraph(pixels, np.full((len(poses), 1), -1), {}).with_matches(matches)
    return Mapper(graph, KEY, lens(len(poses)), np.ones(pixels.shape[:2], bool), False)


def placed(mapper, poses):
    mapper.placed = {index: Placed(pose, 4.0) for index, pose in enumerate(poses)}
    mapper.measure(mapper.structure())
    return mapper


@pytest.mark.parametrize("number", range(3))
def test_a_gap_before_a_facade_is_bridged_by_the_true_motion(number):
    """The model's depths are of other things, and are better suited by a plane's second motion."""
    random, poses = np.random.default_rng(number), np.tile(np.eye(4), (3, 1, 1))
    poses[:, :3, 3] = [[-0.4, 0, -4], [0, 0, -4], [0.4, 0, -3.3]]
    hedge, facade = random.uniform([-1, -0.8, -0.4], [1, 0.8, 0.4], (2, 150, 3))
    hedge[:, 2], facade[:, 2] = 0, facade[:, 2] + 0.8 * facade[:, 0]
    mapper = seen_in_turn(poses, [(hedge, [(0, 1)]), (facade, [(1, 2)])])
    grow_over_gaps(placed(mapper, poses[:2]), {0, 1, 2})
    before, after = mapper.posed([1, 2])[1]
    assert np.degrees(angle_of(np.linalg.inv(before) @ after)) < 1


def test_a_loop_sets_the_scale_where_no_point_carries_it():
    poses, random = arc(40, 2.0), np.random.default_rng(0)
    ties = [(i, j) for i in range(40) for j in (i + 1, i + 2) if j < 40]
    sides = [p for p in ties if p[1] <= 20], [p for p in ties if p[0] >= 20]
    ends = [(0, 1), (0, 2), (1, 38), (37, 39), (38, 39)]
    points = random.uniform(-1, 1, (3, 100, 3))
    mapper = seen_in_turn(poses, list(zip(points, (*sides, ends), strict=True)))
    torn = poses.copy()
    torn[20:, :3, 3] = poses[20, :3, 3] + 2.8 * (poses[20:, :3, 3] - poses[20, :3, 3])
    ours, truth = closed(placed(mapper, torn)).posed(range(40))[1][:, :3, 3], poses[:, :3, 3]
    assert np.abs(fit_similarity(ours, truth).apply(ours) - truth).max() < 0.15
