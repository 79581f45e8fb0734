"""The mesh's files, for an export and for the run folder."""

import os
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from ec3r_jax.errors import Ec3rError
from ec3r_jax.export.glb import write_glb
from ec3r_jax.export.photos import photo_camera, photos
from ec3r_jax.export.segment import NotInRun, Segment
from ec3r_jax.io.files import Files, write_files
from ec3r_jax.io.ply import write_ply
from ec3r_jax.io.runs.overview import level_axes
from ec3r_jax.io.runs.run_folder import is_ours, segment_name
from ec3r_jax.slam.results import Result
from ec3r_jax.surface.texture import import_xatlas, texture_mesh
from ec3r_jax.surface.triangles import import_open3d
from ec3r_jax.surface.tsdf import fuse_mesh

SURVEYED_POINTS = 1_000_000


def check_mesh() -> None:
    """Raises now if Open3D or xatlas cannot be used."""
    import_open3d()
    import_xatlas()


def write_mesh(folder: str | os.PathLike[str], result: Result) -> list[str]:
    """Adds each segment's mesh.ply and mesh.glb to a run folder. Returns warnings."""
    folder, warnings = Path(folder), []
    try:
        with tempfile.TemporaryDirectory(prefix=".writing-", dir=folder) as staging:
            names = []
            for number in range(len(result.clouds)):
                files = mesh_files(Segment(result, number), segment_name("mesh", number))
                try:
                    names += write_files(Path(staging), files)
                except NotInRun as error:
                    warnings.append(f"segment {number} has no mesh: {error}")
            for path in (folder / name for name in names):
                if os.path.lexists(path) and not is_ours(path):
                    raise Ec3rError(
                        f"{path} is not from a run, so it stays; for the mesh, use"
                        f" `ec3r export {folder} --formats mesh`"
                    )
            for name in names:
                Path(staging, name).replace(folder / name)
    except OSError as error:
        raise Ec3rError(f"cannot write to {folder}: {error.strerror}") from error
    return warnings


def mesh_files(segment: Segment, stem: str = "mesh") -> Files:
    mesh = fuse_mesh(segment.dense_views(), segment.cloud(SURVEYED_POINTS))
    if not len(mesh.faces):
        raise NotInRun("its depth maps are too sparse to give a surface")
    right, down, forward = level_axes(segment.level_poses())
    upright_from_world = np.stack([right, -down, -forward])
    yield f"{stem}.ply", partial(write_ply, cloud=mesh.vertices, faces=mesh.faces)
    views = segment.views()
    zooms = np.array([photo_camera(segment, view).width / view.image.shape[1] for view in views])
    surface = texture_mesh(mesh, views, photos(segment), zooms)
    yield f"{stem}.glb", partial(write_glb, surface=surface, upright_from_world=upright_from_world)
