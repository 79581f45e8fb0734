"""What mends a chain without matching all of it."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import film

from ec3r_jax import Settings, configure, reconstruct, select_model, start
from ec3r_jax.evaluation import room
from ec3r_jax.evaluation.alignment import fit_similarity
from ec3r_jax.slam.finishing import candidates, switches
from ec3r_jax.slam.finishing.reposing import reposed
from ec3r_jax.slam.finishing.switches import jumps
from ec3r_jax.slam.running import advance_all
from ec3r_jax.slam.steps import close

POSES = room.loop_path(150)[:110]


@pytest.fixture(scope="module")
def chain():
    system = configure(Settings(dense=False))
    slam = close(system, advance_all(system, start(system), film(POSES)))[0]
    return system, reconstruct(system, slam)


def error(centres, frames):
    truth = POSES[frames, :3, 3]
    return np.abs(fit_similarity(centres, truth).apply(centres) - truth).max()


def torn(model, row):
    poses = model.world_from_camera.copy()
    poses[row:, :3, 3] += 0.4 * np.ptp(poses[:, :3, 3], axis=0).max() * poses[row, :3, 1]
    return model.at_poses(poses)


def test_only_the_keyframes_at_a_tear_are_matched_again(chain, monkeypatch):
    system, model = chain
    monkeypatch.setattr(candidates, "MIN_SPARED", 8)
    broken = torn(model, row := len(model.members) // 2)
    assert model.score.is_sound() and not broken.score.is_sound()
    mended = select_model(system, broken)
    assert mended.score.is_sound() and len(mended.members) == len(model.members)
    assert error(mended.world_from_camera[:, :3, 3], mended.cameras.time) < 0.03
    described = mended.footage.described.keypoints
    assert row in described and len(described) < len(model.members) / 2


def test_lost_frames_are_regained_only_if_both_sides_agree(chain):
    _, model = chain
    row = int(np.diff(model.cameras.time).argmax()) + 1
    lost = range(model.cameras.time[row - 1] + 1, model.cameras.time[row])
    history = model.footage.history
    reference = history.reference.mset(*(x for frame in lost for x in (frame, -1)))
    model = model.of_footage(model.footage._replace(history=replace(history, reference=reference)))
    frames, poses = reposed(model).poses()
    assert len(lost) > 1 and len(frames) == len(POSES) and error(poses[:, :3, 3], frames) < 0.03
    footage = model.footage._replace(keyframes=list(model.footage.keyframes))
    points = footage.keyframes[row].points
    footage.keyframes[row] = replace(
        footage.keyframes[row], points=points._replace(pixels=points.pixels + np.float32(12))
    )
    assert not reposed(model.of_footage(footage)).frames.keys() & lost


def test_a_change_of_lens_is_a_jump_and_setting_off_is_not():
    setting_off = np.r_[np.nan, np.zeros(10), np.full(10, 0.09)]
    assert not jumps(setting_off).any()
    setting_off[16] += 0.4
    np.testing.assert_allclose(jumps(setting_off), 0.4 * (np.arange(21) == 16))


def test_a_shot_beyond_a_cut_is_tried_with_each_lens(chain, monkeypatch):
    footage = chain[1].footage
    count, growth = len(footage.keyframes), np.zeros(len(POSES))
    cut, jump = count // 3, 2 * count // 3
    growth[footage.keyframes[jump].frame] = 0.3
    monkeypatch.setattr(switches, "_growth", lambda _: growth)
    assert len(switches.switched(footage)) == 1
    matches = {(i, j): m for (i, j), m in footage.graph.matches.items() if i >= cut or j < cut}
    guesses = switches.switched(footage._replace(graph=replace(footage.graph, matches=matches)))
    offsets = [own["focal"][[0, cut, jump]] - own["focal"][cut] for own in guesses]
    np.testing.assert_allclose(offsets, [[0, 0, 0.3], [0.3, 0, 0.3]], atol=1e-5)


def test_video_whose_overlay_made_every_frame_a_keyframe_is_not_photos(chain):
    footage = chain[1].footage
    times = footage.history.times[: len(footage.keyframes)]
    footage = footage._replace(history=replace(footage.history, times=times))
    assert footage.is_photos() and not footage._replace(masked_as="overlay").is_photos()
    track = np.arange(footage.graph.track.size).reshape(footage.graph.track.shape)
    fleeting = replace(footage.graph, track=track)
    assert footage._replace(masked_as="overlay", graph=fleeting).is_photos()
