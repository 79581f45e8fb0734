from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from view_graphs import arc, graph_of, lens, model_of

from ec3r_jax.sfm import scale
from ec3r_jax.sfm.reconstruction import Reconstruction
from ec3r_jax.sfm.tracks import Tracks
from ec3r_jax.sfm.triangulation import triangulate, with_sigma


def walk(later, arm=0.0):
    """Four steps, a quarter turn and four more, over a floor. The second way has another unit."""
    yaws, poses = np.r_[[0] * 5, 30, 60, [90] * 5], np.tile(np.eye(4), (12, 1, 1))
    poses[:, :3, :3] = Rotation.from_euler("y", yaws[:, None], degrees=True).as_matrix()
    poses[:4, 2, 3], poses[8:, 0, 3] = 0.3 * np.arange(-4, 0), later * 0.3 * np.arange(1, 5)
    poses[:, :3, 3] += arm * poses[:, :3, 2]
    ahead = np.random.default_rng(0).uniform([-1, -1, 2], [1, 1.2, 5], (2, 300, 3))
    ahead[:, :150, 1] = 1.2
    ahead[0, 150:, 2], ahead[1, 150:, 2] = 5, 3
    points = np.r_[ahead[0], later * ahead[1] @ poses[-1, :3, :3].T]
    image = np.r_[np.tile(np.arange(6), 300), np.tile(np.arange(6, 12), 300)]
    tracks = Tracks.of(image, np.repeat(np.arange(600), 6), np.zeros((3600, 2)))
    model = Reconstruction.of(lens(12), poses, points, tracks)
    return with_sigma(model, model.landmarks.inverse_range / 100)


@pytest.mark.parametrize("later", [0.04, 0.6, 1.0, 1.35])
def test_the_floor_gives_the_scale_after_a_turn_and_the_walls_do_not_mislead(later):
    (turn,) = scale.turns(model := walk(later))
    vote = scale.vote(model, turn)
    assert turn == (0, 4, 7, 11) and vote.lead > 3
    assert np.exp(-vote.log_scale) == pytest.approx(later, rel=0.004)


def test_a_camera_that_swings_is_not_on_the_spot():
    assert not scale.turns(walk(1.0, arm=0.3))


def test_a_turn_that_measured_no_depth_is_drawn_in_to_the_usual_one():
    model = walk(1.0)
    assert scale.drawn_in(model) is None
    poses = model.world_from_camera.copy()
    poses[5:, 0, 3] += 0.9
    far = replace(model.landmarks, inverse_range=model.landmarks.inverse_range / 30)
    seen = model.tracks.take(model.tracks.image != 5)
    vague = Tracks.of(np.full(300, 5), 600 + np.arange(300), np.zeros((300, 2)))
    landmarks = far.end_to_end([model.landmarks, far.take(np.arange(300))])
    tracks = Tracks.of(
        *(np.r_[getattr(seen, n), getattr(vague, n)] for n in ("image", "point", "pixel"))
    )
    grown = replace(model, world_from_camera=poses, landmarks=landmarks, tracks=tracks)
    assert np.linalg.norm(scale.drawn_in(grown)[0][5, :3, 3]) < 0.05


def test_a_turn_reaches_as_far_as_the_next_one_that_is_open():
    turns = [scale.Turn(8, 10, 12, 13), scale.Turn(17, 18, 20, 21)]
    tracks = Tracks.of(np.tile(np.arange(30), 50), np.arange(50).repeat(30), np.zeros((1500, 2)))
    model = Reconstruction.of(lens(30), np.tile(np.eye(4), (30, 1, 1)), np.ones((50, 3)), tracks)
    assert scale.widened(turns, model) == [(0, 10, 12, 18), (12, 18, 20, 29)]
    assert scale.widened(turns[:1], model) == [(0, 10, 12, 12 + scale.REACH)]


@pytest.mark.parametrize("shift", [2, -2])
def test_a_shot_that_is_cut_in_elsewhere_keeps_to_its_own_side_of_a_turn(shift):
    model = walk(0.6)
    tracks = replace(model.tracks, image=(model.tracks.image + shift) % 12)
    poses = np.roll(model.world_from_camera, shift, 0)
    model = replace(model, world_from_camera=poses, tracks=tracks)
    (turn,) = scale.widened(scale.turns(model), model)
    assert turn == ((2, 6, 9, 11) if shift > 0 else (0, 2, 5, 9))
    np.testing.assert_array_equal(turn.far_side(model), np.roll(np.arange(12) > 7, shift))
    assert np.exp(-scale.vote(model, turn).log_scale) == pytest.approx(0.6, rel=0.004)


def test_a_loop_carries_the_scale_across_one_image_if_both_sides_agree():
    poses = arc(9)
    graph, slots = graph_of(poses, lens(9)), np.arange(100).repeat(2).reshape(-1, 2)
    flow = model_of(graph, poses, lens(9))
    loop = graph.loop(range(9), (0, 8), slots)
    ends = loop.take(np.isin(loop.image, [0, 1, 7, 8])).compacted()
    model = triangulate(lens(9), poses, ends, np.full(9, 4.0))
    assert scale.looped_across(model, np.array([4])) > 50
    assert not scale.looped_across(model, np.array([3, 5])).any()
    assert not scale.looped_across(flow, np.array([4])).any()
    poses[8, :3, 3] += 2 * (poses[8, :3, 3] - poses[7, :3, 3])
    assert not scale.looped_across(replace(model, world_from_camera=poses), np.array([4])).any()
