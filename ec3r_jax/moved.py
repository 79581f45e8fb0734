"""Modules that a release offered under another name, which stay importable through this table."""

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# A package as it was, then where each of its modules went. `old:new` is one that was renamed.
_MOVES = {
    "export": {"surface": "filling maps:depth_maps pinhole planes support triangles tsdf"},
    "io": {
        "io.inputs": "bag_salvage bags calibration calibration_files colmap_poses images layouts"
        " masks other_cameras rig_files ros_images sensor_input sensor_logs sequence sources video",
        "io.runs": "checkpoints map_file overview records_codec:checkpoint_codec run_folder"
        " run_record:run_json",
    },
    "slam": {
        "slam": "parts:system pipeline:running pipeline:system"
        " records:captures records:results shelf:spill",
        "slam.finishing": "odometry refinement reobservation reposing segments windows",
        "slam.frontend": "history masking rectification shutter tracking validation",
        "slam.loops": "global_loops graph local_loops localisation recent:subgraph verification",
        "slam.mapping": "edge_factors hints keyframes landmarks reconstructors registration"
        " submaps",
        "": "keyframes:arrays keyframes:trees",
    },
    "slam.reconstructors": {
        "slam.mapping.reconstructors": "base depth edge_aware fast3r geometric vggt"
    },
    "slam.sensors": {
        "slam.finishing": "fusion:sensor_fusion handover",
        "slam.frontend": "checks:sensor_checks coverage:log_coverage",
        "slam.frontend.rig": "motion ranging rig:cameras rig_tracking stereo",
    },
}
_RENAMED = {
    "Frames": "PosedPoints",
    "Shelf": "SpillFile",
    "Shelved": "Spilled",
    "recent_part": "newest_part",
}


def _homes() -> dict[str, list[str]]:
    homes: dict[str, list[str]] = {}
    for before, places in _MOVES.items():
        for now, modules in places.items():
            for names in (module.split(":") for module in modules.split()):
                home = ".".join(filter(None, ["ec3r_jax", now, names[-1]]))
                homes.setdefault(f"ec3r_jax.{before}.{names[0]}", []).append(home)
    return homes


HOMES = _homes()
"""The modules that hold what each old one held."""


class _Finder(MetaPathFinder, Loader):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in HOMES:
            return None
        return ModuleSpec(name, self, is_package=any(old.startswith(f"{name}.") for old in HOMES))

    def exec_module(self, module: ModuleType) -> None:
        homes = [importlib.import_module(home) for home in HOMES[module.__name__]]

        def attribute(name: str) -> Any:
            now = _RENAMED.get(name, name)
            for home in homes:
                if not name.startswith("__") and hasattr(home, now):
                    return getattr(home, now)
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        names = [name for home in homes for name in vars(home) if not name.startswith("_")]
        vars(module).update(__getattr__=attribute, __all__=names)


def install() -> None:
    """Ahead of the other finders, which would take a folder of stale bytecode for a package."""
    sys.meta_path.insert(0, _Finder())
