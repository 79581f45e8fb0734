"""Dense monocular SLAM for uncalibrated video, as pure JAX functions.

The names below are the public interface. Each is imported on first use, so that importing the
package does not import JAX.
"""

import importlib
import os
from typing import TYPE_CHECKING, Any

from ec3r_jax import moved

if TYPE_CHECKING:
    from ec3r_jax.errors import Ec3rError as Ec3rError
    from ec3r_jax.features.base import Frame as Frame
    from ec3r_jax.geometry.sim3 import Sim3 as Sim3
    from ec3r_jax.io.inputs.sequence import open_sequence as open_sequence
    from ec3r_jax.settings import Params as Params
    from ec3r_jax.settings import Settings as Settings
    from ec3r_jax.slam.captures import Calibration as Calibration
    from ec3r_jax.slam.captures import Capture as Capture
    from ec3r_jax.slam.captures import Imu as Imu
    from ec3r_jax.slam.captures import RigCamera as RigCamera
    from ec3r_jax.slam.captures import Sensors as Sensors
    from ec3r_jax.slam.captures import VelocityLog as VelocityLog
    from ec3r_jax.slam.frontend.observing import follow as follow
    from ec3r_jax.slam.frontend.tracking import Status as Status
    from ec3r_jax.slam.results import Result
    from ec3r_jax.slam.running import run as run
    from ec3r_jax.slam.state import initial_state as initial_state
    from ec3r_jax.slam.state import loop_update as loop_update
    from ec3r_jax.slam.state import map_update as map_update
    from ec3r_jax.slam.state import step as step
    from ec3r_jax.solvers.factors import Factor as Factor

_HOMES = {
    "Calibration": "slam.captures",
    "Capture": "slam.captures",
    "Ec3rError": "errors",
    "Factor": "solvers.factors",
    "Frame": "features.base",
    "Imu": "slam.captures",
    "Params": "settings",
    "RigCamera": "slam.captures",
    "Sensors": "slam.captures",
    "Settings": "settings",
    "Sim3": "geometry.sim3",
    "Status": "slam.frontend.tracking",
    "VelocityLog": "slam.captures",
    "follow": "slam.frontend.observing",
    "initial_state": "slam.state",
    "loop_update": "slam.state",
    "map_update": "slam.state",
    "open_sequence": "io.inputs.sequence",
    "run": "slam.running",
    "step": "slam.state",
}
__all__ = [*_HOMES, "load"]
moved.install()


def load(folder: str | os.PathLike[str]) -> "Result":
    """The result in a run folder, as arrays. Its views' images are read when they are used."""
    from ec3r_jax.io import read_run

    return read_run(folder)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
