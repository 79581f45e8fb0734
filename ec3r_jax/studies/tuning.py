"""Descent on the logarithms of thresholds: replays propose a move, and real runs judge it."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import optax
from jaxtyping import Float

from ec3r_jax.errors import Ec3rError
from ec3r_jax.studies.objective import Local, Objective, Values, chosen, moved
from ec3r_jax.studies.perturbation import check_design, slope

STEPS = 3
"""Of the optimiser, between two checks by real runs."""
PATIENCE = 3
"""Tuning ends after this many refused rounds in a row."""
MAX_RATE = 0.6
"""Success raises the rate no further: a round then moves a threshold up to sixfold."""
NEGLIGIBLE = 0.01
"""Adam's epsilon. A threshold with a smaller d log(loss) / d log(value) takes shorter steps."""
SLACK = 0.1
"""About as much as a sequence's error differs between runs with nearly the same settings."""
SHARES = ("_score", "_ratio", "_agreement", "_coverage", "_similarity")
"""Nothing passes such a threshold beyond 1, so a round takes it at most half of the way there."""


class Round(NamedTuple):
    values: dict[str, float]
    """The best so far, of the tuned thresholds."""
    loss: float
    """Theirs, by real runs. It never rises from one round to the next."""
    tried: float
    """The loss of this round's proposal."""
    accepted: bool


class Standing(NamedTuple):
    """The best values so far, as real runs have judged them."""

    round: Round
    lowest: Float[np.ndarray, " n"]
    """Each sequence's least loss among the accepted rounds."""

    @staticmethod
    def at(objectives: Sequence[Objective], values: dict[str, float]) -> "Standing":
        losses = np.array([each.loss(values) for each in objectives])
        loss = math.exp(np.log(losses).mean())  # So no sequence counts more for being larger.
        return Standing(Round(values, loss, loss, True), losses)

    def after(self, trial: "Standing", slack: float = SLACK) -> "Standing":
        """A gain that one sequence pays for is unlikely to hold on others, and is refused."""
        if trial.round.loss < self.round.loss and all(trial.lowest <= (1 + slack) * self.lowest):
            return trial._replace(lowest=np.minimum(self.lowest, trial.lowest))
        return self._replace(round=self.round._replace(tried=trial.round.loss, accepted=False))


def tune(
    objectives: Sequence[Objective],
    names: Iterable[str],
    rounds: int = 8,
    rate: float = 0.3,
    pairs: int = 2,
    spread: float = 0.2,
    slack: float = SLACK,
) -> Iterator[Round]:
    """Yields the start, then each round. All the objectives start from the first one's values.

    A round takes a few steps of Adam on the replays. If real runs confirm the gain, the next
    records them anew and doubles the rate; if not, it starts from the same place at half the rate.
    No sequence's loss may rise above its lowest so far by more than the share `slack`.
    """
    names = chosen(names)
    check_design(pairs, spread)
    if not objectives or not names:
        raise Ec3rError("tuning needs at least one sequence and one threshold")
    if rounds < 1 or not 0 < rate <= 3:
        raise Ec3rError("tuning needs at least one round, and a rate above 0 and at most 3")
    if not slack >= 0:
        raise Ec3rError(f"the slack is a share of a loss, and cannot be {slack}")
    start = {name: objectives[0].values[name] for name in names}
    if zero := [name for name in names if start[name] == 0]:
        raise Ec3rError(f"{zero[0]} is 0, which has no logarithm; start it from another value")
    standing = Standing.at(objectives, start)
    if not math.isfinite(standing.round.loss):
        raise Ec3rError("a run fails with the starting settings, so there is no loss to lower")
    yield standing.round
    refused, models = 0, []
    for _ in range(rounds):
        best = standing.round.values
        if not refused:
            models = [_model(each, best, pairs, spread) for each in objectives]
        proposal = _descended(models, best, rate)
        if proposal == best:
            return
        standing = standing.after(Standing.at(objectives, proposal), slack)
        refused = 0 if standing.round.accepted else refused + 1
        rate = rate / 2 if refused else max(rate, min(2 * rate, MAX_RATE))
        yield standing.round
        if refused == PATIENCE:
            return


class _Model(NamedTuple):
    local: Local
    structural: dict[str, float]
    """d log(loss) / d log(value) of the thresholds that `local` has no derivative by."""

    def gradient(self, values: Values) -> np.ndarray:
        loss, pathwise = self.local(values)
        slopes = {name: pathwise[name] * values[name] / loss for name in pathwise.keys() & values}
        found = np.array([(slopes | self.structural)[name] for name in values])
        return np.where(np.isfinite(found), found, 0)


def _model(objective: Objective, values: Values, pairs: int, spread: float) -> _Model:
    local = objective.recorded(values)
    loss, pathwise = local(values)
    structural = {
        name: (slope(objective, values, name, pairs, spread).estimate or 0) / loss
        for name in values
        if not math.isfinite(pathwise.get(name, math.nan))
    }
    return _Model(local, structural)


def _descended(models: Sequence[_Model], start: Values, rate: float) -> dict[str, float]:
    optimiser = optax.adam(rate, eps=NEGLIGIBLE)
    steps, values = np.zeros(len(start), np.float32), dict(start)
    state = optimiser.init(steps)
    limits = [
        math.log((1 + value) / 2 / value) if name.endswith(SHARES) and 0 < value <= 1 else math.inf
        for name, value in start.items()
    ]
    for _ in range(STEPS):
        gradient = np.mean([model.gradient(values) for model in models], 0, np.float32)
        update, state = optimiser.update(gradient, state)
        steps = np.minimum(steps + np.asarray(update), limits, dtype=np.float32)
        values = moved(start, dict(zip(start, steps.tolist(), strict=True)))
    return values
