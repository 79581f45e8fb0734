"""Replay of real footage: it reproduces the run, and its gradients are the true ones."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from ec3r_jax import Ec3rError, Params, Settings, open_sequence
from ec3r_jax.compilation import jit
from ec3r_jax.evaluation.ground_truth import read_ground_truth
from ec3r_jax.evaluation.trajectories import associate
from ec3r_jax.gradients import cloud_error, pathwise, record, replay, trajectory_error

ATE, CLOUD, INCONSISTENCY = np.eye(3)
WIDTH = 0.1


@jit
def evaluate(variables, record, truth, mix, width):
    """One program for every loss and gradient, because compiling it is what takes the time."""

    def loss(variables):
        out = replay(record, *variables, width, 200)
        losses = trajectory_error(out, truth[0]), cloud_error(out, *truth), out.inconsistency
        return mix @ jnp.stack(losses), out

    return jax.value_and_grad(loss, has_aux=True, allow_int=True)(variables)


class Case(NamedTuple):
    recording: Any
    truth: Any

    def __call__(self, mix=ATE, width=WIDTH, dtype=np.float64, change=lambda variables: variables):
        def cast(tree):
            leaves = jax.tree.map(np.asarray, tree)
            return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, leaves)

        record, params = cast(self.recording[:2])
        variables = cast(change((params, record.inputs._replace(camera=record.camera))))
        with jax.enable_x64(dtype == np.float64):
            found = evaluate(variables, record, *cast((self.truth, mix, width)))
            (value, out), gradient = jax.device_get(found)
        return value, out, gradient


@pytest.fixture(scope="module", params=["graph", "refined"])
def case(request, shared):
    folder, refine = shared / "data" / "tum_fr1_xyz", request.param == "refined"
    captures = open_sequence(folder, stop=48 if refine else 192, stride=2 if refine else 4)
    recording = record(captures, Settings(refine=refine, thresholds={"replace_ratio": 1.0}))
    poses = read_ground_truth(folder)
    positions = np.full((len(recording.result.times), 3), np.nan)
    ours, theirs = associate(recording.result.times, poses.times)
    positions[ours] = poses.world_from_camera[theirs, :3, 3]
    positions[3] = np.nan
    desk = np.mgrid[-1:2:0.25, -1:2:0.25, 0.7:0.8].reshape(3, -1).T
    return Case(recording, (positions, desk))


def floats(tree):
    return ravel_pytree([x for x in jax.tree.leaves(tree) if x.dtype.kind == "f"])[0]


def test_narrow_gates_reproduce_the_run(case):
    out, result = case(width=0.0, dtype=np.float32)[1], case.recording.result
    assert out.posed.sum() == len(result.times)
    np.testing.assert_allclose(
        out.world_from_camera[out.posed], result.world_from_camera, atol=2e-3
    )


def central_difference(case, mix, moved, step):
    return (case(mix, change=moved(step))[0] - case(mix, change=moved(-step))[0]) / (2 * step)


def test_each_pathwise_parameter_agrees_with_central_differences(case):
    gradient, names = case()[2][0], pathwise(case.recording.record)
    assert {name for name in Params._fields if getattr(gradient, name) != 0} <= set(names)
    assert {"kernel_pixels", "inlier_pixels", "match_score"} < set(names)
    for name in names:
        value = getattr(case.recording.params, name)

        def moved(step, name=name, value=value):
            return lambda v: (v[0]._replace(**{name: value + step}), v[1])

        expected = central_difference(case, ATE, moved, 1e-3 * value)
        assert getattr(gradient, name) == pytest.approx(expected, rel=0.01, abs=1e-11), name


@pytest.mark.parametrize("mix", [ATE, CLOUD, INCONSISTENCY], ids=["ate", "cloud", "inconsistency"])
def test_each_input_agrees_with_central_differences(case, mix):
    picks = {"scores": lambda i: i.match_scores, "focal": lambda i: i.camera.focal}
    if case.recording.record.graph:
        picks |= {"depth": lambda i: i.submaps.points.depth, "edges": lambda i: i.edge_weights}
    gradient = case(mix)[2][1]
    for name, pick in picks.items():
        inputs = case.recording.record.inputs._replace(camera=case.recording.record.camera)
        direction = np.random.default_rng(0).uniform(0, 1, pick(inputs).shape) * pick(inputs)

        def moved(step, pick=pick, direction=np.float64(direction)):
            def change(v):
                return v[0], jax.tree.map(
                    lambda x: x + step * direction if x is pick(v[1]) else x, v[1]
                )

            return change

        expected = central_difference(case, mix, moved, 1e-4)
        assert np.sum(pick(gradient) * direction) == pytest.approx(expected, rel=0.01, abs=1e-10), (
            name
        )


def test_float32_points_the_same_way(case):
    for low, high in zip(case(dtype=np.float32)[2], case()[2], strict=True):
        low, high = floats(low), floats(high)
        assert low @ high / np.linalg.norm(low) / np.linalg.norm(high) > 0.99


def test_a_gradient_that_refinement_hides_is_an_error(case):
    record = case.recording.record
    if record.graph:
        assert "refinement_pixels" not in pathwise(record)
    else:
        with pytest.raises(Ec3rError, match="refine=False"):
            replay(record, Params(), record.inputs._replace(edge_weights=np.ones(4)))
