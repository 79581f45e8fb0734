import jax
import numpy as np
import pytest

from ec3r_jax.solvers import kernels


@pytest.mark.parametrize("name", ["squared", "huber", "cauchy", "geman_mcclure"])
def test_the_weight_is_the_derivative_of_the_cost(name):
    kernel, error2 = getattr(kernels, name), np.float32([0, 0.1, 2, 3, 50, 1e6])
    slope = jax.grad(lambda error2: kernel(error2, 1.5)[0].sum())(error2)
    np.testing.assert_allclose(kernel(error2, 1.5)[1], slope, rtol=1e-4, atol=1e-9)
    assert slope[0] == 1
