import functools
import os
from pathlib import Path

import jax
import pytest
from networks.synthetic import write_checkpoint

from ec3r_jax.networks import weights


@pytest.fixture
def quick_compiles():
    """For tiny inputs, where optimising a program takes far longer than running it."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    """An empty weights cache in place of the user's."""
    monkeypatch.setenv("EC3R_WEIGHTS", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture(scope="session")
def dinov2_checkpoint():
    from huggingface_hub import errors, hf_hub_download

    try:
        hf_hub_download("facebook/dinov2-small", "config.json")
        return Path(hf_hub_download("facebook/dinov2-small", "model.safetensors"))
    except (errors.LocalEntryNotFoundError, errors.HfHubHTTPError) as error:
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up(f"facebook/dinov2-small cannot be downloaded: {error}")


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    """The path of an architecture's tiny checkpoint."""
    return functools.cache(lambda name: write_checkpoint(name, tmp_path_factory.mktemp(name)))


@pytest.fixture(scope="session")
def tiny_model(tiny):
    return functools.cache(lambda name: weights.load(name, tiny(name), "float32"))
