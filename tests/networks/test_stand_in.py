"""The whole paper preset on real footage, with the errors of a network in place of VGGT."""

import importlib.util
import shutil
from pathlib import Path

import pytest

from ec3r_jax.networks import weights

SCRIPT = Path(__file__).parents[2] / "experiments" / "stand_in_vggt.py"


def test_a_network_with_errors_gives_a_sound_trajectory(
    shared, xfeat_checkpoint, dinov2_checkpoint, cache
):
    specification = importlib.util.spec_from_file_location("stand_in_vggt", SCRIPT)
    specification.loader.exec_module(script := importlib.util.module_from_spec(specification))
    cache.mkdir()
    shutil.copy(xfeat_checkpoint, cache)
    dinov2 = weights.load("dinov2-small", dinov2_checkpoint)
    scene = script.read_scene(shared / "data" / "tum_fr1_xyz", 517.0, dinov2, stop=400)

    guessed = script.measure(scene, level=1, refine=True)
    assert guessed.posed == 1 and guessed.ate < 0.012 and guessed.loops
    assert guessed.focal == pytest.approx(517, rel=0.05)

    given = script.measure(scene, level=1, refine=False, calibrated=True)
    assert given.posed == 1 and given.ate < 0.03
    assert given.fell_back < given.keyframes / 2 and given.submap_focals == {517}
