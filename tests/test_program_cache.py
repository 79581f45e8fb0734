import jax
import numpy as np

from ec3r_jax import program_cache
from ec3r_jax.compilation import jit
from ec3r_jax.geometry import rigid


def test_a_stored_program_is_not_traced_again_and_a_damaged_one_is(tmp_path, monkeypatch):
    monkeypatch.setattr(program_cache, "_folder", tmp_path)
    traces = []

    def counted(v):
        traces.append(v.shape)
        return {"unit": rigid.unit(v)}

    counted.__module__, counted.__qualname__ = "ec3r_jax.example", "counted"

    def in_a_new_process(v):
        return jax.device_get(jit(counted)(np.float32(v))["unit"])

    for _ in range(2):
        np.testing.assert_allclose(in_a_new_process([3, 4]), [0.6, 0.8], rtol=1e-6)
    assert traces == [(2,)]
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-9])
    np.testing.assert_allclose(in_a_new_process([0, 2]), [0, 1])
    np.testing.assert_allclose(in_a_new_process([0, 0, 2]), [0, 0, 1])
    assert traces == [(2,), (2,), (3,)]
