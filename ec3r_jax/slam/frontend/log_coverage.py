"""Which times a log covers."""

import numpy as np
from jaxtyping import Bool, Float, Int

GAP_PERIODS = 10
MIN_GAP = 0.05
"""A log has a gap where it is silent for this many of its usual periods, and this many seconds."""


def gaps(log: Float[np.ndarray, " n"]) -> Int[np.ndarray, " g"]:
    """The rows after which the log falls silent."""
    steps = np.diff(log)
    return np.flatnonzero(steps > max(GAP_PERIODS * np.median(steps), MIN_GAP))


def covered(
    log: Float[np.ndarray, " n"], starts: np.ndarray, stops: np.ndarray
) -> Bool[np.ndarray, " m"]:
    """Which of these spans of time lie within the log, and touch none of its gaps."""
    period = np.median(np.diff(log))
    before = gaps(log)
    broken = (starts[:, None] < log[before + 1]) & (stops[:, None] > log[before])
    return (starts >= log[0] - period) & (stops <= log[-1] + period) & ~broken.any(1)


def spaced(
    log: Float[np.ndarray, " n"], times: Float[np.ndarray, " k"], spacing: float
) -> Int[np.ndarray, " m"]:
    """Indices of times that the log covers, at least `spacing` seconds apart."""
    chosen: list[int] = []
    for index in np.flatnonzero(covered(log, times, times)):
        if not chosen or times[index] - times[chosen[-1]] >= spacing - 1e-3:
            chosen.append(int(index))
    return np.array(chosen, int)
