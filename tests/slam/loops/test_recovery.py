from dataclasses import replace

import numpy as np
import pytest
from scenes import ate, film

from ec3r_jax import Settings, run
from ec3r_jax.evaluation.room import loop_path

POSES = loop_path(120)


def retimed(captures):
    return [replace(capture, time=index / 30) for index, capture in enumerate(captures)]


@pytest.fixture(scope="module")
def captures():
    return film(POSES)


def test_blank_frames_are_lost_and_the_rest_is_one_map(captures):
    blank = [
        replace(c, image=0 * c.image) if 20 <= i < 26 else c for i, c in enumerate(captures[:45])
    ]
    result = run(blank)
    assert np.flatnonzero(result.segment != 0).tolist() == list(range(20, 26))
    assert ate(result, POSES) < 0.005 and "6 of 45 frames were lost" in result.warnings[0]


def test_a_jump_back_to_a_known_place_relocalises(captures):
    order = [*range(45), *range(3, 15)]
    result = run(retimed([captures[i] for i in order]))
    assert (result.segment == 0).all() and ate(result, POSES[order]) < 0.005
    assert [loop.frame for loop in result.loops if loop.kind == "relocalisation"] == [45]


def test_a_new_segment_merges_when_it_walks_into_the_old_one(captures):
    order = [*range(25), *range(70, 10, -1)]
    jumping = retimed([captures[i] for i in order])
    merged, apart = run(jumping), run(jumping, Settings(loops="none"))
    assert (merged.segment == 0).all() and ate(merged, POSES[order]) < 0.005
    assert apart.segment.tolist() == [1] * 25 + [0] * 60 and len(apart.clouds) == 2
    assert any("2 segments" in warning for warning in apart.warnings)


@pytest.mark.parametrize("verification", ["pose", "homography"])
def test_a_camera_that_paces_stops_adding_keyframes(captures, verification):
    order = [*range(40), *range(40, 0, -1), *range(40)]
    settings = Settings(verification=verification)
    result = run(retimed([captures[i] for i in order]), settings)
    assert result.is_keyframe[80:].sum() < 0.5 * result.is_keyframe[:40].sum()
    assert (result.segment == 0).all() and ate(result, POSES[order]) < 0.005


@pytest.mark.parametrize("solver", ["schur", "subspace"])
def test_a_long_segment_is_refined_in_windows_and_keeps_its_loop(captures, monkeypatch, solver):
    monkeypatch.setattr("ec3r_jax.slam.finishing.windows.LONG", (16, 6))
    order = [*range(0, 120, 2), *range(0, 16, 2)]
    result = run(retimed([captures[i] for i in order]), Settings(dense=False, solver=solver))
    assert len({float(view.camera.focal) for view in result.views}) > 2
    assert (result.segment == 0).all() and ate(result, POSES[order]) < 0.005
