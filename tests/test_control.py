import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

from ec3r_jax.runtime.compilation import compiler_options
from ec3r_jax.runtime.control import in_lanes, most_of_lanes, repeated, when


def collatz(number):
    return repeated(3, lambda _, n: when(n % 2 == 1, lambda odd: 6 * odd + 2, n) // 2, number)


def test_the_host_and_a_trace_take_the_same_branches():
    assert [collatz(n) for n in (6, 7)] == jax.vmap(collatz)(np.array([6, 7])).tolist() == [5, 34]


def test_lanes_are_the_single_calls_with_and_without_jit():
    product = in_lanes(lambda a, b: {"sum": jnp.sum(a * b)})
    lanes, rows = jax.vmap(product, (0, None)), np.arange(6.0).reshape(3, 2)
    for function in lanes, jax.jit(lanes):
        assert function(rows, np.array([1.0, 10]))["sum"].tolist() == [10, 32, 54]
    nested = jax.vmap(lanes, (None, 0))(rows, np.eye(2))["sum"]
    np.testing.assert_array_equal(nested, rows.T)


def test_lanes_in_lockstep_are_the_single_calls(monkeypatch):
    def halvings(number):
        return when(number > 2, lambda n: repeated(n, lambda _, x: x / 2, 64.0), 1.0 * number)

    compiler_options()  # They are found once, and must stay those of the real device.
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    lanes = jax.vmap(in_lanes(lambda n: halvings(n["number"])))
    for function in lanes, jax.jit(lanes):
        assert function({"number": np.arange(5)}).tolist() == [0, 1, 2, 8, 4]


def test_a_count_is_the_largest_of_all_lanes():
    counts = np.array([[1, 4], [3, 2]])
    assert jax.vmap(most_of_lanes)(counts[0]).tolist() == [4, 4]
    assert (jax.vmap(jax.vmap(most_of_lanes))(counts) == 4).all()


def test_lanes_spread_over_devices():
    program = """
import jax, numpy as np
from ec3r_jax.runtime.control import in_lanes, repeated
jax.config.update("jax_num_cpu_devices", 2)
each = jax.vmap(in_lanes(lambda n: repeated(n, lambda _, x: 2 * x, 1)))
mesh, spread = jax.make_mesh((2,), ("lanes",)), jax.P("lanes")
sharded = jax.shard_map(each, mesh=mesh, in_specs=spread, out_specs=spread, check_vma=False)
out = jax.jit(sharded)(jax.device_put(np.arange(4), jax.NamedSharding(mesh, spread)))
print([shard.data.tolist() for shard in out.addressable_shards])
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.strip() == "[[1, 2], [4, 8]]", done.stderr
