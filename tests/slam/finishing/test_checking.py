import numpy as np
import pytest
from scenes import film

from ec3r_jax import Settings, configure, start
from ec3r_jax.evaluation.room import loop_path
from ec3r_jax.slam.finishing import checking
from ec3r_jax.slam.finishing.solving import solve
from ec3r_jax.slam.running import advance_all


def test_a_check_in_parts_is_the_check_of_the_whole(monkeypatch):
    system = configure(Settings(preset="classic", dense=False))
    slam = advance_all(system, start(system), film(loop_path(100)[:60]))
    whole = solve(system, slam).check
    monkeypatch.setattr(checking, "AT_ONCE", 4)
    parts = solve(system, slam).check
    assert len(whole.members) > 20 and parts.shares.keys() == whole.shares.keys()
    np.testing.assert_allclose(parts.explained, whole.explained, atol=0.01)
    np.testing.assert_allclose(parts.defiant, whole.defiant, atol=0.01)
    np.testing.assert_allclose(parts.support, whole.support, rtol=0.02)
    assert parts.merit == pytest.approx(whole.merit, rel=0.01)
