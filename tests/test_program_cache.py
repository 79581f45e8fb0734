import json
from typing import NamedTuple

import jax
import jaxlie
import numpy as np
import pytest

from ec3r_jax import program_cache
from ec3r_jax.compilation import jit
from ec3r_jax.geometry import rigid
from ec3r_jax.outlines import outline, structure_of
from ec3r_jax.slam.loops.graph import empty_graph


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


class Foreign(NamedTuple):
    value: int


def test_records_keep_their_structure_through_json():
    tree = {"b": [empty_graph(2), None], "a": (jaxlie.SE3.identity(), (), 1.0)}
    structure = jax.tree.structure(tree)
    assert structure_of(json.loads(json.dumps(outline(structure)))) == structure


@pytest.mark.parametrize("result", [Foreign, lambda v: {1: v}])
def test_results_that_json_cannot_describe_are_computed_and_not_stored(
    result, tmp_path, monkeypatch
):
    monkeypatch.setattr(program_cache, "_folder", tmp_path)

    def doubled(v):
        return result(2 * v)

    doubled.__module__, doubled.__qualname__ = "ec3r_jax.example", "doubled"
    assert jit(doubled)(np.float32(2)) == result(4)
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    "name", ["pathlib:Path", "ec3r_jax.compilation:jit", "ec3r_jax.errors:Ec3rError"]
)
def test_an_outline_can_name_nothing_but_a_record(name):
    with pytest.raises(TypeError):
        structure_of([name, {}])
