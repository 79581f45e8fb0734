import jax
import numpy as np
import pytest

from ec3r_jax.solvers.cholesky import LARGE, damped_solve

solve = jax.jit(damped_solve)


def chain(count):
    """Normal equations of a chain with two loops, a border that all rows touch, and padding."""
    random, used = np.random.default_rng(0), count - count // 4
    steps = np.arange(used)[:, None] - [0, 1, 5]
    ends = np.r_[steps.clip(0), [[3, used - 9, 4], [used // 3, used // 2 + 7, 0]]]
    jacobian = np.zeros((len(ends), count))
    np.put_along_axis(jacobian, ends, random.normal(size=ends.shape), 1)
    jacobian[:, -3:] = 0.1 * random.normal(size=(len(ends), 3))
    hessian = jacobian.T @ jacobian + 0.1 * np.eye(count)
    scale = np.exp(random.normal(0, 2, count))
    return hessian * scale * scale[:, None], random.normal(size=(count, 2)) * scale[:, None], scale


@pytest.mark.parametrize("count", [50, LARGE + 31])
def test_a_damped_solve_is_exact_and_leaves_what_is_held(count):
    (hessian, right, scale), free = chain(count), np.arange(count) % 7 > 0
    damped, wanted = hessian + 0.01 * np.diag(hessian.diagonal()), np.zeros_like(right)
    wanted[free] = np.linalg.solve(damped[np.ix_(free, free)], right[free])
    found = np.asarray(solve(hessian, right, 0.01, free))
    assert np.abs(scale[:, None] * (found - wanted)).max() < 1e-3 and not found[~free].any()
    hessian[8, 9] = hessian[9, 8] = 2 * np.sqrt(hessian[8, 8] * hessian[9, 9])
    assert np.isnan(solve(hessian, right, 0.01, free)).any()
