"""`ec3r demo`."""

from pathlib import Path

from ec3r_jax.cli.flags import DEFAULTS, Flags
from ec3r_jax.errors import Ec3rError

FOCAL, WIDTH, HEIGHT = 360.0, 512, 384
MIN_FRAMES = 40


def demo(
    out: Path = Path("demo"), frames: int = 150, settings: Flags = DEFAULTS, overwrite: bool = False
) -> None:
    """Renders a walk around a room, runs on the images alone, and reports the error.

    Args:
        out: The run folder to write.
        frames: How many frames the walk takes.
        overwrite: Replace a result that is already in the run folder.
    """
    import numpy as np

    from ec3r_jax.cli.running import Destination, run_and_write
    from ec3r_jax.evaluation import room
    from ec3r_jax.evaluation.report import score
    from ec3r_jax.io.trajectory import Trajectory
    from ec3r_jax.slam.captures import Capture

    if frames < MIN_FRAMES:
        raise Ec3rError(f"the walk needs at least {MIN_FRAMES} frames, not {frames}")
    truth = Trajectory(np.arange(frames) / 30, room.loop_path(frames))

    def capture(time: float, pose: np.ndarray) -> Capture:
        image, depth = room.render(pose, FOCAL, WIDTH, HEIGHT)
        return Capture(time, image, depth if settings.reads_depth() else None)

    captures = map(capture, truth.times, truth.world_from_camera)
    result = run_and_write(
        captures, frames, settings, Destination(out, overwrite), {"demo_frames": frames}
    )
    length = np.linalg.norm(np.diff(truth.world_from_camera[:, :3, 3], axis=0), axis=1).sum()
    print(
        f"trajectory error: {1000 * score(result, truth).figures['ate']:.1f} mm over {length:.1f} m"
    )
    print(f"focal length: {result.intrinsics.fx:.1f} px, and truly {FOCAL:.1f} px")
    print(f"look at {out / 'overview.png'}")
