"""Estimators, tables and tuning, on losses whose slopes are known."""

import csv
import math
from itertools import pairwise

import numpy as np
import pytest
from PIL import Image

from ec3r_jax import Ec3rError, Params
from ec3r_jax.studies import ablate, tune, write_sensitivities
from ec3r_jax.studies.perturbation import slope


class Analytic:
    """`replayed` stands for the replay of the real loss, and has a gradient by `smooth`."""

    def __init__(self, real, smooth=(), replayed=None, noise=0.0, **start):
        self.real, self.replayed, self.smooth, self.noise = real, replayed or real, smooth, noise
        self.values, self.recordings = Params(**start)._asdict(), []
        self.random = np.random.default_rng(0)

    def loss(self, values, repeat=0):
        return self.real(Params(**self.values | values)) + self.random.normal(0, self.noise)

    def recorded(self, values):
        self.recordings.append(dict(values))

        def local(values):
            at = self.values | values

            def nudged(name, step):
                return self.replayed(Params(**at | {name: at[name] + step}))

            gradient = {n: (nudged(n, 1e-6) - nudged(n, -1e-6)) / 2e-6 for n in self.smooth}
            return self.replayed(Params(**at)), gradient

        return local


def bowl(**lowest):
    return lambda p: 1 + sum(math.log(getattr(p, name) / x) ** 2 for name, x in lowest.items())


def plane(p):
    return 10 + 2 * math.log(p.kernel_pixels) - 3 * math.log(p.keyframe_ratio)


def test_every_threshold_has_a_labelled_slope_and_every_zero_a_reason():
    rows = {row.parameter: row for row in ablate(Analytic(plane, ["kernel_pixels", "loop_weight"]))}
    assert tuple(rows) == Params._fields
    kernel, ratio = rows.pop("kernel_pixels"), rows.pop("keyframe_ratio")
    assert (kernel.kind, kernel.slope) == ("pathwise", pytest.approx(2))
    assert (ratio.kind, ratio.slope) == ("perturbation", pytest.approx(-3))
    assert kernel.standard_error is None and ratio.standard_error < 1e-9
    assert "flat" in rows.pop("loop_weight").note
    assert all(r.slope == 0 and "no perturbed run differed" in r.note for r in rows.values())


def test_a_check_marks_the_pathwise_slopes_that_real_runs_do_not_bear_out(tmp_path):
    names = "kernel_pixels", "keyframe_ratio", "loop_weight"
    misled = Analytic(plane, names, lambda p: plane(p) + 2 * math.log(p.keyframe_ratio))
    rows = list(ablate(misled, [*names, "loop_gate"], check=True))
    assert [row.agreement for row in rows] == ["agrees", "disagrees", "both flat", ""]
    assert (rows[1].slope, rows[1].real_slope) == pytest.approx((-1, -3))
    write_sensitivities(tmp_path, {("walk", "ate"): rows})
    with (tmp_path / "sensitivity.csv").open(encoding="utf-8-sig") as file:
        marks = {row["parameter"]: row["agreement"] for row in csv.DictReader(file)}
    assert marks["keyframe_ratio"] == "disagrees"


def test_the_standard_error_is_the_scatter_of_the_estimate():
    noisy = Analytic(plane, noise=0.1)
    found = [slope(noisy, noisy.values, "keyframe_ratio", 3, 0.2) for _ in range(1000)]
    estimates, errors = np.array([each[:2] for each in found]).T
    assert estimates.mean() == pytest.approx(-3, abs=0.03)
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(estimates.std(), rel=0.1)


@pytest.mark.parametrize("smooth", [[], ["min_motion"]])
@pytest.mark.parametrize(
    ("value", "expected", "note"), [(0.0, 5 * 0.02, "no logarithm"), (-0.1, -0.5, "magnitude")]
)
def test_a_threshold_that_is_not_positive(smooth, value, expected, note):
    objective = Analytic(lambda p: 1 + 5 * p.min_motion, smooth, min_motion=value)
    (row,) = ablate(objective, ["min_motion"])
    assert row.slope == pytest.approx(expected, rel=0.02) and note in row.note


@pytest.mark.parametrize(("cliff", "failed", "expected"), [(0.75, 1, -3), (0.61, 3, None)])
def test_failed_runs_are_left_out_and_counted(cliff, failed, expected):
    objective = Analytic(lambda p: plane(p) if p.keyframe_ratio < cliff else math.inf)
    (row,) = ablate(objective, ["keyframe_ratio"])
    assert row.slope == pytest.approx(expected) and f"failed in {failed} of 3" in row.note


def test_real_runs_stand_in_for_a_gradient_that_is_not_finite():
    (row,) = ablate(Analytic(plane, ["kernel_pixels"], lambda p: math.nan), ["kernel_pixels"])
    assert (row.kind, row.slope) == ("perturbation", pytest.approx(2)) and "finite" in row.note


@pytest.mark.parametrize(("factor", "noted"), [(1.1, False), (0.2, True)])
def test_a_replay_far_from_the_real_run_is_noted(factor, noted):
    objective = Analytic(plane, ["kernel_pixels"], lambda p: factor * plane(p))
    (row,) = ablate(objective, ["kernel_pixels"])
    assert ("misses part of the real run" in row.note) == noted


def test_the_tables_lead_with_the_steepest_slope(tmp_path):
    rows = list(ablate(Analytic(plane, ["kernel_pixels"])))
    unknown = rows[0]._replace(slope=None, standard_error=None)
    write_sensitivities(tmp_path, {("06", "ate"): rows, ("$a_$", "inconsistency"): [unknown]})
    with (tmp_path / "sensitivity.csv").open(encoding="utf-8-sig") as file:
        first, second, *_, last = csv.DictReader(file)
    assert (first["sequence"], first["parameter"]) == ("'06", "keyframe_ratio")
    assert float(second["relative"]) == pytest.approx(2 / plane(Params()))
    assert last["slope"] == last["relative"] == ""
    assert len((tmp_path / "sensitivity.md").read_text().splitlines()) == len(rows) + 3
    assert Image.open(tmp_path / "sensitivity.png").width == 800


def test_tuning_finds_the_minimum_by_both_kinds_of_slope():
    objective = Analytic(bowl(kernel_pixels=0.2, loop_gate=90), ["kernel_pixels"])
    rounds = list(tune([objective], ["kernel_pixels", "loop_gate"], rounds=20))
    assert rounds[-1].values == pytest.approx({"kernel_pixels": 0.2, "loop_gate": 90}, rel=0.1)
    assert all(after.loss <= before.loss for before, after in pairwise(rounds))
    assert objective.recordings == [found.values for found in rounds[:-1] if found.accepted]


def test_a_larger_sequence_has_no_more_say():
    small, large = bowl(kernel_pixels=0.25), bowl(kernel_pixels=1)
    both = [Analytic(f, ["kernel_pixels"]) for f in (small, lambda p: 1000 * large(p))]
    *_, last = tune(both, ["kernel_pixels"], rounds=20, slack=math.inf)
    assert last.values["kernel_pixels"] == pytest.approx(0.5, rel=0.1)


def test_no_sequence_pays_for_another_that_gains_without_end():
    def greedy(p):
        return p.kernel_pixels**2

    modest = bowl(kernel_pixels=2)
    both = [Analytic(f, ["kernel_pixels"], kernel_pixels=5) for f in (greedy, modest)]
    rounds = list(tune(both, ["kernel_pixels"], rounds=20))
    losses = [modest(Params(**found.values)) for found in rounds]
    assert losses[-1] <= 1.1 * min(losses) and 1.4 < rounds[-1].values["kernel_pixels"] < 2.2
    assert any(not found.accepted and found.tried < found.loss for found in rounds)
    with pytest.raises(Ec3rError, match="slack"):
        next(tune(both, ["kernel_pixels"], slack=math.nan))


def test_a_misleading_replay_leaves_the_start():
    objective = Analytic(bowl(kernel_pixels=1), ["kernel_pixels"], bowl(kernel_pixels=9))
    start, *rounds = tune([objective], ["kernel_pixels"])
    assert len(rounds) == 3 and all(after.tried < b.tried for b, after in pairwise(rounds))
    assert all(r[:2] == start[:2] and not r.accepted for r in rounds)


def test_a_share_stays_below_one():
    *_, last = tune([Analytic(bowl(match_score=5), ["match_score"])], ["match_score"])
    assert 0.99 < last.values["match_score"] < 1


def test_a_threshold_without_effect_stays():
    assert [r.values for r in tune([Analytic(plane)], ["loop_gate"])] == [{"loop_gate": 100}]


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (lambda: tune([Analytic(plane)], ["kernel_pixel"]), "did you mean 'kernel_pixels'"),
        (lambda: tune([Analytic(plane, min_motion=0)], ["min_motion"]), "no logarithm"),
        (lambda: tune([Analytic(lambda p: math.inf)], ["loop_gate"]), "a run fails"),
        (lambda: tune([Analytic(plane)], ["loop_gate"], rate=math.nan), "a rate above 0"),
        (lambda: ablate(Analytic(lambda p: math.inf)), "the run fails"),
        (lambda: ablate(Analytic(plane), pairs=1), "at least 2 pairs"),
        (lambda: ablate(Analytic(plane), spread=0), "spread"),
    ],
)
def test_what_cannot_be_studied_is_refused(study, message):
    with pytest.raises(Ec3rError, match=message):
        next(study())
