"""Poses that do not wait for mapping."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import film

from ec3r_jax import Settings, advance, configure, start
from ec3r_jax.evaluation import room
from ec3r_jax.slam.frontend.observing import observe_ahead
from ec3r_jax.slam.lookout import Lookout

BLANK = 30


@pytest.fixture(scope="module")
def walk():
    system, captures = configure(Settings()), film(room.loop_path(150)[:45])
    captures[BLANK] = replace(captures[BLANK], image=0 * captures[BLANK].image)
    seen, slam, states = (
        list(observe_ahead(captures, system.params, system.features)),
        start(system),
        [],
    )
    for each in seen:
        states.append(advance(system, slam, each))
        slam = states[-1][0]
    return system, seen, states


def told(walk, lag):
    """The rows, and the frames that were told of before mapping had reached them."""
    system, seen, states = walk
    rows, early = [], set()
    lookout = Lookout(system, lambda *row: rows.append(row))
    for frame in range(len(seen) + lag):
        if frame < len(seen):
            lookout.glance(seen[frame])
            early |= {frame} if rows and rows[-1][0] == seen[frame].capture.time else set()
        if frame >= lag:
            lookout.watch(*states[frame - lag])
    return rows, early


@pytest.mark.parametrize("lag", [0, 4])
def test_every_posed_frame_is_told_once_in_order_and_near_its_report(walk, lag):
    reports = [report for _, report in walk[2] if report.pose is not None]
    rows, early = told(walk, lag)
    assert [(time, segment) for time, _, segment in rows] == [(r.time, r.segment) for r in reports]
    assert len(rows) == 44
    assert early >= {*range(lag + 1, BLANK), *range(BLANK + lag + 2, 45)}
    ours, theirs = np.array([pose for _, pose, _ in rows]), np.array([r.pose for r in reports])
    # The first submaps move the poses by more.
    assert np.abs(ours - theirs)[20:, :3, 3].max() < 0.01 * np.ptp(theirs[:, :3, 3])
    if not lag:
        plain = [not report.keyframe for report in reports]
        np.testing.assert_allclose(ours[plain], theirs[plain], atol=1e-9)
