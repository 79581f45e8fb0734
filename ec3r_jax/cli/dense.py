"""`ec3r dense`."""

import sys
from dataclasses import replace
from pathlib import Path

from ec3r_jax.settings import Detail


def dense(
    run: Path,
    /,
    *,
    out: Path,
    detail: Detail = "medium",
    images: Path | None = None,
    mesh: bool = False,
    overwrite: bool = False,
) -> None:
    """Makes a run's dense map again from its keyframes, without tracking again.

    Args:
        run: The folder that `ec3r run` wrote.
        out: The run folder to write. With --overwrite it may be the same one.
        detail: Depth maps of about 192x144, 320x240, or the images' own size.
        images: The run's input, for high detail beyond the 640x480 that the run keeps.
        mesh: Also write mesh.ply and mesh.glb. It needs Open3D.
        overwrite: Replace a result that is already in the run folder.
    """
    from ec3r_jax import export, io
    from ec3r_jax.io.runs.run_folder import read_selection, recorded_settings
    from ec3r_jax.timing import timed
    from ec3r_jax.user_cache import keep_compiled_programs

    result, warnings = io.read_run(run), []
    io.check_writable(out, overwrite)
    if mesh:
        export.check_mesh()
    keep_compiled_programs()
    settings = recorded_settings(run) | {"dense": True, "detail": detail}
    source = settings.get("reconstructor") or "geometric"
    if stereo := source == "geometric" or all(view.depth is None for view in result.views):
        settings |= {"dense_method": "sweep"}
    else:
        warnings.append(f"the depth maps from {source} are fused again, and get no finer")
    originals = io.open_sequence(images, **read_selection(run)) if images else None
    is_shrunk = any(view.image.shape[1] < result.intrinsics.width for view in result.views)
    if stereo and detail == "high" and is_shrunk and not images:
        warnings.append("the run holds its images shrunk; pass --images for their own size")
    with timed() as seconds:
        result = export.densify(result, detail, originals=originals, stereo=stereo)
    result = replace(result, seconds=result.seconds | seconds)
    io.write_run(out, result, settings, overwrite)
    for warning in [*warnings, *(export.write_mesh(out, result) if mesh else ())]:
        print(f"warning: {warning}", file=sys.stderr)
    print(f"{len(result.clouds[0].points):,} points at {detail} detail\nwrote {out}")
