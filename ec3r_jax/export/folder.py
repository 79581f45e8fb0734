"""The export folder, which holds a folder for each format."""

import os
import tempfile
from collections.abc import Callable, Container, Iterable
from pathlib import Path

from ec3r_jax.errors import Ec3rError
from ec3r_jax.export.colmap import colmap_files
from ec3r_jax.export.depth import depth_files, frame_depth_files
from ec3r_jax.export.edges import edge_files
from ec3r_jax.export.g2o import g2o_files
from ec3r_jax.export.mesh import check_mesh, mesh_files
from ec3r_jax.export.nerfstudio import nerfstudio_files
from ec3r_jax.export.segment import NotInRun, Segment
from ec3r_jax.export.surfels import surfel_files
from ec3r_jax.export.trajectories import euroc_files, kitti_files
from ec3r_jax.io.files import Files, write_files
from ec3r_jax.io.runs.run_folder import segment_name
from ec3r_jax.slam.captures import Capture
from ec3r_jax.slam.results import Result

FORMATS: dict[str, Callable[[Segment], Files]] = {
    "colmap": colmap_files,
    "nerfstudio": nerfstudio_files,
    "kitti": kitti_files,
    "euroc": euroc_files,
    "depth": depth_files,
    "g2o": g2o_files,
    "surfels": surfel_files,
    "mesh": mesh_files,
    "edges": edge_files,
}
_LIST = ".exported"


def export(
    result: Result,
    folder: str | os.PathLike[str],
    formats: Iterable[str] = (),
    *,
    segment: int = 0,
    originals: Iterable[Capture] | None = None,
    overwrite: bool = False,
    leave_out: Container[str] = ("surfels", "mesh"),
    every_frame: bool = False,
) -> tuple[list[Path], list[str]]:
    """Writes each format into a folder of its name. Returns those folders, and warnings.

    With no `formats`, it writes all that are not in `leave_out`, less those that lack data.
    `originals` is the run's input, which is iterated once for each format that has images.
    `every_frame` asks for `depth`, and for a map of each posed frame in place of each view.
    """
    folder, asked = Path(folder), list(dict.fromkeys([*formats, *["depth"] * every_frame]))
    if unknown := [name for name in asked if name not in FORMATS]:
        raise Ec3rError(f"unknown format {unknown[0]!r}; choose from {', '.join(FORMATS)}")
    source = Segment(result, segment, originals)
    writers = FORMATS | ({"depth": frame_depth_files} if every_frame else {})
    names = asked or [name for name in FORMATS if name not in leave_out]
    targets = {name: folder / segment_name(name, segment) for name in names}
    if "mesh" in names:
        check_mesh()
    try:
        for target in targets.values():
            _check_replaceable(target, overwrite)
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".writing-", dir=folder) as temporary:
            staging = Path(temporary)
            for name in names:
                try:
                    written = write_files(staging / name, writers[name](source))
                    write_files(staging / name, iter([(_LIST, "\n".join(written).encode())]))
                except NotInRun as error:
                    if asked:
                        raise Ec3rError(f"cannot export {name}: {error}") from error
                    source.warnings.append(f"skipped {name}: {error}")
                    del targets[name]
            for name, target in targets.items():
                if target.exists():
                    target.rename(staging / f"old-{name}")
                (staging / name).rename(target)
    except OSError as error:
        raise Ec3rError(f"cannot write to {folder}: {error.strerror}") from error
    return list(targets.values()), source.warnings


def _check_replaceable(target: Path, overwrite: bool) -> None:
    """Not even `overwrite` removes a user's own files, such as what COLMAP made of a model."""
    if not os.path.lexists(target):
        return
    if not overwrite:
        raise Ec3rError(f"{target} already exists; choose another folder or pass --overwrite")
    listed = (target / _LIST).read_text().splitlines() if (target / _LIST).is_file() else []
    ours = {target / name for name in listed}
    for path in (target, *target.rglob("[!.]*")):
        if path not in ours and (path.is_symlink() or not path.is_dir()):
            raise Ec3rError(f"{path} is not from an export; move it or choose another folder")
