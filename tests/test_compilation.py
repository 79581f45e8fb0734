"""What the traced programs ask of a compiler. A CPU would give the right numbers regardless."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

from ec3r_jax.geometry import alignment, pnp, rigid, two_view
from ec3r_jax.geometry.camera import Camera
from ec3r_jax.geometry.matching import mutual_nearest
from ec3r_jax.geometry.sim3 import Sim3
from ec3r_jax.runtime.compilation import compiler_options, jit, known_options
from ec3r_jax.runtime.threads import in_threads
from ec3r_jax.solvers import pose_graph
from ec3r_jax.solvers.banded import Ordering
from ec3r_jax.solvers.kernels import cauchy
from ec3r_jax.solvers.levenberg_marquardt import Termination, least_squares

FULL = (jax.lax.Precision.HIGHEST,) * 2
POINTS, VALID, KEY = np.ones((9, 3), np.float32), np.ones(9, bool), jax.random.key(0)
CAMERA, TERMINATION = Camera.centred(100.0, 64, 48), Termination(2, 1e-3)


def precisions(jaxpr):
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("dot_general", "conv_general_dilated"):
            yield equation.params["precision"], equation.source_info.traceback
        for inner in jaxprs_in_params(equation.params):
            yield from precisions(inner)


def similarities(points):
    a = Sim3.exp(points.ravel()[:7])
    b = (Sim3.from_matrix(a.as_matrix()) @ a.inverse()).normalize()
    return b.log(), b.adjoint(), b @ points


def pose_fit(points):
    data, start = (points, POINTS), jnp.eye(4)

    def residual(pose, seen):
        return rigid.transform(pose, seen[0]) - seen[1]

    rest = jnp.ones(9), cauchy, 1.0, TERMINATION
    return least_squares(residual, rigid.retract, 6, start, data, *rest).value


def graph_fit(points):
    measured = Sim3.exp(points.ravel()[None, :7])
    edges = pose_graph.Edges(np.int32([[0, 1]]), measured, jnp.eye(7)[None])
    free, ordering = np.ones((2, 7), bool), Ordering(jnp.arange(2), 2)
    return pose_graph.differentiable_optimise(
        Sim3.identity((2,)), edges, free, ordering, TERMINATION
    )


DIFFERENTIABLE = {
    "sim3": similarities,
    "alignment": lambda p: alignment.robust_umeyama(p, 2 * p, p[:, 0], p[:, 1])[0],
    "matching": lambda p: mutual_nearest(p, VALID, p, VALID)[1],
    "pose": pose_fit,
    "graph": graph_fit,
}
DISCRETE = {
    "pnp": lambda p: pnp.pnp_ransac(KEY, p, p, VALID, 0.01),
    "two views": lambda p: two_view.two_view_motions(KEY, p, p, VALID, 0.1),
    "a user's factor": jit(lambda p: p.T @ p),
}


@pytest.mark.parametrize("name", [*DIFFERENTIABLE, *DISCRETE])
def test_every_product_is_in_full_precision(name):
    def with_gradient(points):
        value, pull = jax.vjp(DIFFERENTIABLE[name], points)
        return pull(value)

    found = list(precisions(jax.make_jaxpr(DISCRETE.get(name, with_gradient))(POINTS).jaxpr))
    assert found
    assert not {str(origin) for precision, origin in found if precision != FULL}


def test_an_unknown_option_costs_no_other():
    known = {"xla_cpu_prefer_vector_width": 256}
    assert known_options({"xla_cpu_no_such_option": True} | known) == known


def test_this_xla_takes_the_option_that_makes_a_gpu_repeat_exactly():
    assert compiler_options()["xla_gpu_deterministic_ops"]


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="these options are a CPU's")
def test_this_xla_takes_the_options_that_keep_small_work_on_one_thread():
    assert {"xla_cpu_multi_thread_eigen", "xla_disable_hlo_passes"} <= set(compiler_options())


def test_threads_that_come_at_once_trace_a_function_once():
    traces = []

    @jit
    def doubled(x):
        traces.append(time.sleep(0.05))
        return 2 * x

    assert in_threads(doubled, np.float32([1, 2, 3])) == [2, 4, 6] and len(traces) == 1
