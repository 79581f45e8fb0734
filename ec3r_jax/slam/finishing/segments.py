"""Frames that share a world."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial.transform import Rotation

from ec3r_jax.arrays import split_scale
from ec3r_jax.slam.finishing.footage import Footage
from ec3r_jax.slam.finishing.optics import Optics
from ec3r_jax.slam.finishing.refinement import Refined
from ec3r_jax.slam.finishing.reposing import Reposed
from ec3r_jax.slam.frontend import shutter
from ec3r_jax.slam.frontend.history import History
from ec3r_jax.slam.mapping.keyframes import Keyframe, Link
from ec3r_jax.solvers.tiling import Lens


class Segment(NamedTuple):
    """Keyframes go by their number in the store."""

    keyframes: dict[int, Keyframe]
    """With rigid poses in the world."""
    refined: Refined | None
    frames: dict[int, Reposed]
    localised: bool
    """Whether that world is an earlier map's, or the pose priors'."""
    metric: bool = False
    warnings: tuple[str, ...] = ()
    travels: bool = True
    """False for a camera that only turned."""
    ordered: bool = True
    """Whether keyframes that are close in time see the same things."""
    links: tuple[Link, ...] | None = None
    """The loops that hold, where that is not all that the tracker closed."""

    def lens_or(self, otherwise: Lens) -> Lens:
        return self.refined.scene.lens if self.refined else otherwise

    def loops(self, footage: Footage) -> Sequence[Link]:
        return footage.links if self.links is None else self.links

    def smear(self, footage: Footage, rows: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """How far the rolling shutter has displaced pixels of the keyframes in these rows."""
        readout = self.refined.scene.lens.mean[5] if self.refined else 0.0
        velocity = footage.velocity[[keyframe.frame for keyframe in self.keyframes.values()]]
        return readout * shutter.sweep(velocity[rows], pixels, footage.size()[1])

    def steadied(self, footage: Footage, rows: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """Pixels of the keyframes in these rows, as the first one's lens would have shown them
        without a rolling shutter."""
        keyframes = list(self.keyframes.values())
        focals = np.array([keyframe.points.camera.focal for keyframe in keyframes])
        steady = pixels - self.smear(footage, rows, pixels)
        return keyframes[0].points.camera.magnified(steady, (focals[0] / focals)[rows, None])

    def turn(self) -> float:
        """The largest angle between its first keyframe's axes and another's."""
        axes = np.stack([keyframe.node_from_camera[:3, :3] for keyframe in self.keyframes.values()])
        return float(Rotation.from_matrix(axes[0].T @ axes).magnitude().max())

    def span(self) -> tuple[int, int]:
        """The frames of its first and its last keyframe."""
        frames = [keyframe.frame for keyframe in self.keyframes.values()]
        return frames[0], frames[-1]

    def focals(self, frames: Int[np.ndarray, " n"], optics: Optics) -> Float[np.ndarray, " n"]:
        """In working pixels. A zoom passes from one keyframe's to the next, and a lens stays."""
        at, own = np.array([(k.frame, k.points.camera.focal) for k in self.keyframes.values()]).T
        if optics.lenses == "several":
            return own[(np.searchsorted(at, frames, "right") - 1).clip(0)]
        return np.interp(frames, at, own)

    def warned(self, message: str) -> "Segment":
        first, last = self.span()
        text = f"in frames {first} to {last}, {message}"
        return self._replace(warnings=(*self.warnings, text))

    def pose(self, frame: int) -> Float[np.ndarray, "4 4"]:
        """`world_from_camera`."""
        keyframe, camera_from_keyframe = self.frames[frame]
        return self.keyframes[keyframe].node_from_camera @ np.linalg.inv(camera_from_keyframe)

    def poses(self) -> tuple[Int[np.ndarray, " n"], Float[np.ndarray, "n 4 4"]]:
        """The frames in order, and the pose of each."""
        frames = sorted(self.frames)
        return np.array(frames), np.stack([self.pose(frame) for frame in frames])

    def moved(self, change: np.ndarray | dict[int, np.ndarray]) -> "Segment":
        """By one similarity of the world, or to a new `world_from_camera` for every frame."""

        def placed(frame: int, old: np.ndarray) -> np.ndarray:
            return change[frame] if isinstance(change, dict) else change @ old

        keyframes = {
            i: k.in_world(placed(k.frame, k.node_from_camera)) for i, k in self.keyframes.items()
        }
        frames = {}
        for frame, (keyframe, _) in self.frames.items():
            back = np.linalg.inv(split_scale(placed(frame, self.pose(frame)))[0])
            frames[frame] = Reposed(keyframe, back @ keyframes[keyframe].node_from_camera)
        return self._replace(keyframes=keyframes, frames=frames)


def by_size(segments: Sequence[Segment], history: History) -> list[Segment]:
    """Those that more than one frame was tracked in, the one with the most first."""
    reference = np.array(history.reference)
    counts = np.bincount(reference[reference >= 0])
    sizes = [counts[list(segment.keyframes)].sum() for segment in segments]
    return [segments[i] for i in np.argsort(np.negative(sizes), kind="stable") if sizes[i] > 1]


def merged(segments: Sequence[Segment]) -> Segment:
    """Of segments that are in one world already."""
    if len(segments) == 1:
        return segments[0]
    keyframes, room = {}, 0
    for segment in segments:
        for index, keyframe in segment.keyframes.items():
            keyframes[index] = keyframe.renumbered(room)
        room += len(segment.keyframes) * len(keyframe.points.track)
    frames = {index: pose for segment in segments for index, pose in segment.frames.items()}
    metric = all(segment.metric for segment in segments)
    return Segment(dict(sorted(keyframes.items())), None, frames, segments[0].localised, metric)
