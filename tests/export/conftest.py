import shutil

import pytest
from results import room_result

from ec3r_jax.io import write_run


@pytest.fixture(scope="session")
def room_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("room")
    write_run(folder, room_result(), {})
    return folder


@pytest.fixture
def run(room_run, tmp_path):
    return shutil.copytree(room_run, tmp_path / "run")
