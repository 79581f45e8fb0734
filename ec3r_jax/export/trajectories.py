"""The trajectory in KITTI's and EuRoC's formats."""

import numpy as np

from ec3r_jax.export.segment import Segment
from ec3r_jax.io.files import Files
from ec3r_jax.io.trajectory import lines, numbers, pose_rows

_EUROC_HEADER = (
    "#timestamp [ns],p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],q_RS_w [],q_RS_x [],q_RS_y [],q_RS_z []"
)


def kitti_files(segment: Segment) -> Files:
    """The top three rows of each pose, and the times apart."""
    times, poses = segment.trajectory()
    if missing := len(segment.result.times) - len(times):
        segment.warnings.append(
            f"KITTI's format pairs poses by row, but {missing} frames have no pose in this segment;"
            " times.txt tells which frame each row is"
        )
    yield "poses.txt", lines(numbers(pose[:3].ravel()) for pose in poses)
    yield "times.txt", lines(f"{time:.6f}" for time in times)


def euroc_files(segment: Segment) -> Files:
    """Nanoseconds, position and a quaternion with w first."""
    times, poses = segment.trajectory()
    # Seconds since 1970 in float64 hold microseconds and no more.
    stamps = 1000 * np.rint(times * 1e6).astype(np.int64)
    rows = zip(stamps, pose_rows(poses)[:, [0, 1, 2, 6, 3, 4, 5]], strict=True)
    yield "data.csv", lines([_EUROC_HEADER, *(f"{t},{numbers(row, ',')}" for t, row in rows)])
