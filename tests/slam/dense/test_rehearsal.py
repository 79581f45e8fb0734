import logging

import jax
import numpy as np
import pytest
from scenes import film

from ec3r_jax import Settings, run
from ec3r_jax.evaluation import room
from ec3r_jax.slam import dense
from ec3r_jax.slam.dense.rehearsal import wall


def test_the_rehearsal_compiles_all_that_the_dense_stage_needs(caplog):
    captures = film(room.loop_path(200)[:20])
    views = run(captures, Settings(dense=False)).views
    rehearsed = dense.complete_depth(wall(*captures[0].image.shape[:2]))
    assert np.median(rehearsed[0].depth) == pytest.approx(1, abs=0.02)
    dense.fuse(rehearsed)
    jax.config.update("jax_log_compiles", True)  # The context manager does not reach threads.
    try:
        with caplog.at_level(logging.WARNING):
            cloud = dense.fuse(dense.complete_depth(views))[1]
    finally:
        jax.config.update("jax_log_compiles", False)
    assert len(cloud.points) > 10_000
    assert "Compiling" not in caplog.text
