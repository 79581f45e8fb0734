"""The reconstructor protocol (section III-C) and the submap that it returns."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jaxlie
import numpy as np
from jaxtyping import Float, Int
from scipy.spatial.transform import Rotation

from ec3r_jax.arrays import AnyArray
from ec3r_jax.geometry.camera import Camera
from ec3r_jax.settings import Params
from ec3r_jax.slam.captures import Capture


class Submap(NamedTuple):
    """A few keyframes, reconstructed in a frame and a scale of their own.

    A confidence is a depth divided by its standard deviation: 50 means good to 2%, and 0 that
    there is no depth. Depth is z, not range.
    """

    submap_from_camera: jaxlie.SE3
    """One for each frame."""
    camera: Camera
    """One for each frame, in pixels of the images given to `encode`."""
    keypoint_depth: Float[AnyArray, "f k"]
    keypoint_confidence: Float[AnyArray, "f k"]
    depth: Float[AnyArray, "f h w"] | None = None
    """Covers the whole image, at any resolution. None leaves it to multi-view stereo, which runs
    once the poses are final."""
    confidence: Float[AnyArray, "f h w"] | None = None
    focal_sigma: float = 0.05
    """Standard deviation of the focal length's logarithm."""

    def poses(self) -> Float[np.ndarray, "f 4 4"]:
        """`submap_from_camera` on the host, with NaN for rotations if any pose is not one."""
        wxyz_xyz = np.asarray(self.submap_from_camera.wxyz_xyz)
        poses = np.tile(np.eye(4, dtype=np.float32), (len(wxyz_xyz), 1, 1))
        valid = np.isfinite(wxyz_xyz).all() and np.linalg.norm(wxyz_xyz[:, :4], axis=1).all()
        poses[:, :3, :3] = (
            Rotation.from_quat(wxyz_xyz[:, [1, 2, 3, 0]]).as_matrix() if valid else np.nan
        )
        poses[:, :3, 3] = wxyz_xyz[:, 4:]
        return poses


class Hints(NamedTuple):
    """The tracker's view of the submap's frames, followed by some of their neighbours."""

    camera: Camera
    focal_sigma: float
    world_from_camera: Float[np.ndarray, "n 4 4"]
    pixels: Float[np.ndarray, "n k 2"]
    track: Int[np.ndarray, "n k"]
    """Equal numbers mark the same point of the scene; -1 is an empty slot."""
    depth: Float[np.ndarray, "n k"]
    confidence: Float[np.ndarray, "n k"]
    params: Params = Params()
    """The run's thresholds."""


class Reconstructor(Protocol):
    """Turns a few keyframes into a submap.

    One that has an attribute `quick = True` corrects the tracker at every keyframe where that
    may help. Any other does so once between submaps, as in the paper. One with `learned = True` is
    given the run's calibration afterwards, and a submap of its that contradicts the tracks is made
    from those.
    """

    def encode(self, capture: Capture) -> Any:
        """Equation 2. Called once for each keyframe; the result is cached on the host."""

    def decode(self, embeddings: Sequence[Any], hints: Hints) -> Submap:
        """Equation 3. The first `len(embeddings)` rows of `hints` are these same keyframes."""
