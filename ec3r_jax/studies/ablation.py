"""How much a loss depends on each threshold."""

import math
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

from ec3r_jax.errors import Ec3rError
from ec3r_jax.settings import Params
from ec3r_jax.studies.objective import Objective, chosen, unit
from ec3r_jax.studies.perturbation import Slope, check_design, slope

UNFAITHFUL = 0.25
"""A replay whose loss differs from the real run's by more than this share is reported."""
FLAT = 0.005
"""A slope that changes the loss by a smaller share for each unit of the logarithm is none."""

Agreement = Literal["agrees", "disagrees", "both flat", ""]


class Sensitivity(NamedTuple):
    parameter: str
    value: float
    kind: Literal["pathwise", "perturbation"]
    loss: float
    """Of the real run at `value`."""
    slope: float | None
    """d loss / d log(parameter), or None if it could not be estimated."""
    standard_error: float | None
    """None for a pathwise gradient, which is exact for its record."""
    note: str
    real_slope: float | None = None
    real_error: float | None = None
    """Of real runs, and its standard error, where a pathwise slope was checked."""
    agreement: Agreement = ""


def ablate(
    objective: Objective,
    names: Iterable[str] = Params._fields,
    pairs: int = 3,
    spread: float = 0.2,
    check: bool = False,
) -> Iterator[Sensitivity]:
    """One gradient serves all the pathwise thresholds; each other costs `2 * pairs` real runs.

    With `check`, the pathwise ones are estimated by real runs too.
    """
    names, values = chosen(names), objective.values
    check_design(pairs, spread)
    (replayed, gradient), loss = objective.recorded(values)(values), objective.loss(values)
    if not math.isfinite(loss):
        raise Ec3rError("the run fails with these settings, so it has no loss to differentiate")
    for name in names:
        kind: Literal["pathwise", "perturbation"]
        if math.isfinite(gradient.get(name, math.nan)):
            flat = "" if gradient[name] else "the replay is flat here: nothing is near the gate"
            kind, found = "pathwise", Slope(gradient[name] * unit(values, name), None, flat)
        else:
            kind, found = "perturbation", slope(objective, values, name, pairs, spread)
        notes = [found.note]
        if kind == "pathwise" and abs(replayed - loss) > UNFAITHFUL * loss:
            notes.append(f"the replay's loss is {replayed:.3g}, so it misses part of the real run")
        if kind == "perturbation" and name in gradient:
            notes.append("the pathwise gradient was not finite")
        if values[name] == 0:
            notes.append(f"zero has no logarithm: the slope is per {unit(values, name):g} added")
        elif values[name] < 0:
            notes.append("by the logarithm of the magnitude")
        note = "; ".join(filter(None, notes))
        row = Sensitivity(
            name, values[name], kind, loss, found.estimate, found.standard_error, note
        )
        if check and kind == "pathwise":
            row = _checked(row, slope(objective, values, name, pairs, spread))
        yield row


def _checked(row: Sensitivity, real: Slope) -> Sensitivity:
    """They agree within three standard errors, or 30% of the real slope."""
    if real.estimate is None or row.slope is None:
        return row
    limit = max(3 * (real.standard_error or 0), 0.3 * abs(real.estimate))
    agreement: Agreement = "agrees" if abs(row.slope - real.estimate) <= limit else "disagrees"
    if max(abs(row.slope), abs(real.estimate)) < FLAT * row.loss:
        agreement = "both flat"
    return row._replace(
        real_slope=real.estimate, real_error=real.standard_error, agreement=agreement
    )
