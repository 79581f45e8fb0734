"""`ec3r run`."""

from pathlib import Path
from typing import Annotated, Any

import tyro

from ec3r_jax.cli.flags import ALL_FRAMES, DEFAULTS, Flags, FrameFlags, SettingsFile
from ec3r_jax.errors import Ec3rError


def run(
    input: Path,
    /,
    out: Path,
    settings: Flags = DEFAULTS,
    settings_file: SettingsFile = None,
    frames: FrameFlags = ALL_FRAMES,
    overwrite: bool = False,
    calibration: Annotated[str | None, tyro.conf.arg(metavar="FILE|dataset")] = None,
    masks: Path | None = None,
    resume: bool = False,
    checkpoint_seconds: float = 60.0,
    map: Path | None = None,
    extend: bool = False,
    mesh: bool = False,
    rig: Annotated[Path | None, tyro.conf.arg(metavar="FILE")] = None,
    depth_units: float | None = None,
    pose_priors: Path | None = None,
    velocity_log: Annotated[Path | None, tyro.conf.arg(metavar="FILE")] = None,
) -> None:
    """Turns a video, a folder of images or a data set's sequence into a trajectory and a cloud.

    Args:
        input: A video, a ROS bag, a folder of images, or a folder of TUM, 7-Scenes, Replica,
            EuRoC or KITTI.
        out: The run folder to write.
        overwrite: Replace a result that is already in the run folder.
        calibration: Known intrinsics: an OpenCV, ROS or Kalibr file, or the word dataset.
        masks: One image, or a folder with one for each frame. What is black is ignored.
        resume: Go on from the run folder's checkpoint, if it has one.
        checkpoint_seconds: The least time between checkpoints.
        map: An earlier run folder in which to localise the input. The result is in its frame.
        extend: Make the result hold that map too.
        mesh: Also write mesh.ply and mesh.glb. It needs Open3D and the dense map.
        rig: A Kalibr camchain with the cameras and the IMU, in place of the data set's.
        depth_units: The units of a depth image in one metre, in place of the data set's.
        pose_priors: A COLMAP model or a trajectory file, in any scale. The result is in its frame.
        velocity_log: A drone's time, velocity, attitude and battery, which give the scale.
    """
    from ec3r_jax import io
    from ec3r_jax.cli.running import Destination, run_and_write
    from ec3r_jax.io.runs.checkpoints import has_checkpoint

    if not checkpoint_seconds >= 0:
        raise Ec3rError(f"--checkpoint-seconds must be at least 0, not {checkpoint_seconds}")
    if mesh and not settings.dense:
        raise Ec3rError("--mesh is made from the dense map, which --no-dense leaves out")
    selection: dict[str, Any] = frames._asdict()
    selection |= {"calibration": calibration, "masks": masks, "rig": rig}
    selection |= {"depth_units": depth_units, "pose_priors": pose_priors}
    selection |= {"velocity_log": velocity_log}
    sequence = io.open_sequence(input, depth=settings.reads_depth(), use=settings.use, **selection)
    if resume and not overwrite and (out / "run.json").exists() and not has_checkpoint(out):
        print(f"{out} holds a finished run, so there is nothing to resume")
        return
    if map is not None:
        if map.resolve() == out.resolve():
            raise Ec3rError(f"--out must not be the map's own folder, {map}, which stays as it is")
        selection |= {"map": map, "extend": extend}
    to = Destination(out, overwrite, resume, checkpoint_seconds, mesh)
    within = io.read_run(map) if map else None
    run_and_write(sequence, sequence.count, settings, to, selection, within, extend)
