"""What a version of the package offers, as lines of text.

With a release on the path, `python interface.py > interface.txt` stores that release's.
"""

import contextlib
import dataclasses
import enum
import importlib
import inspect
import io
import json
import pkgutil
import re

PACKAGES = ["", ".batch", ".export", ".gradients", ".io", ".networks.weights", ".slam.dense"]
PACKAGES += [".studies"]
# Beside those packages' names: what docs and notebooks import, and the types that come with it.
SHOWN = {
    "evaluation.report": "score Report",
    "evaluation.room": "loop_path render",
    "evaluation.trajectories": "compare",
    "features.base": "Features",
    "geometry.camera": "Camera",
    "gradients.networks": "vggt_submaps xfeat_scores",
    "io.settings_file": "read_settings write_settings",
    "io.trajectory": "Trajectory",
    "networks.dinov2": "place_vector",
    "networks.vggt": "decode encode",
    "networks.xfeat": "describe detect sample_descriptors select_keypoints",
    "slam.graph": "Constraint open_segment ordering_with",
    "slam.keyframes": "row_of stacked",
    "slam.reconstructors.base": "Hints Reconstructor Submap",
    "slam.reconstructors.fast3r": "Fast3r",
    "slam.reconstructors.vggt": "Vggt",
    "slam.records": "Cloud Intrinsics Loop PoseGraph Result View",
    "slam.registration": "Frames",
    "slam.state": "Decoded State",
    "slam.submaps": "padded",
    "slam.tracking": "SparseMap",
    "solvers.factors": "Values",
    "solvers.kernels": "cauchy",
    "user_cache": "keep_compiled_programs",
}


def described(name):
    """An enum's value, a command's flags, or the kind, name and default of each parameter."""
    if name.startswith("ec3r "):
        return _flags(name.split()[1:])
    thing = pkgutil.resolve_name(name)
    if isinstance(thing, enum.Enum):
        return thing.value
    if not callable(thing) or not _is_ours(thing) or isinstance(thing, enum.EnumType):
        return None
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return None
    return [_parameter(p) for p in inspect.signature(thing).parameters.values()]


def _is_ours(thing):
    return getattr(thing, "__module__", "").startswith("ec3r_jax")


def _parameter(parameter):
    prefix = {parameter.KEYWORD_ONLY: ".", parameter.VAR_POSITIONAL: "*"}
    name = (prefix | {parameter.VAR_KEYWORD: "**"}).get(parameter.kind, "") + parameter.name
    if parameter.default is parameter.empty:
        return name
    is_plain = isinstance(parameter.default, str | int | float | None)
    return f"{name}={parameter.default!r}" if is_plain else f"{name}=..."


def _flags(words):
    """Each flag, and each of its choices after it."""
    from ec3r_jax.cli import main

    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([*words, "--help"])
    found = set()
    for line in re.findall(r"^\W (--\S.*?|\{.*?)(?:  |\W$)", text.getvalue(), re.M):
        flags = re.findall(r"--[\w-]+", line)
        choices = re.findall(r"[\w-]+", " ".join(re.findall(r"\{.*?\}", line)))
        found |= {*flags, *(" ".join([*flags[:1], choice]) for choice in choices)}
    return sorted(found)


def _names():
    from ec3r_jax.cli import COMMANDS

    modules = {f"ec3r_jax{p}": importlib.import_module(f"ec3r_jax{p}").__all__ for p in PACKAGES}
    modules |= {f"ec3r_jax.{module}": names.split() for module, names in SHOWN.items()}
    for name in (f"{module}:{name}" for module, names in modules.items() for name in names):
        yield name
        if inspect.isclass(thing := pkgutil.resolve_name(name)) and _is_ours(thing):
            fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
            fields = {*getattr(thing, "_fields", ()), *(field.name for field in fields)}
            yield from (f"{name}.{m}" for m in vars(thing) if m[0] != "_" and m not in fields)
    yield from (f"ec3r {command}" for command in COMMANDS)


if __name__ == "__main__":
    for name in _names():
        print(json.dumps([name, described(name)]))
