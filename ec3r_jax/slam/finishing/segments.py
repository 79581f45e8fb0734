"""Keyframes that share a world: their reconstruction, and the footage that it is of."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from ec3r_jax.runtime.arrays import Bulk, scaling, split_scale
from ec3r_jax.runtime.timing import scope
from ec3r_jax.runtime.trees import with_leaves
from ec3r_jax.sfm.cameras import CameraModel
from ec3r_jax.sfm.covariance import Linearised, linearise
from ec3r_jax.sfm.reconstruction import Reconstruction
from ec3r_jax.sfm.scale import Turn
from ec3r_jax.sfm.score import Score, score
from ec3r_jax.sfm.tracks import Source, Tracks, Use
from ec3r_jax.sfm.triangulation import KNOWN, mean_depths, triangulate
from ec3r_jax.sfm.view_graph import LOOP_REACH, POINT_LIFE
from ec3r_jax.slam.finishing.footage import Footage, Options
from ec3r_jax.slam.finishing.views import with_points
from ec3r_jax.slam.loops.localisation import Sighting
from ec3r_jax.slam.mapping.keyframes import Keyframe, Link, links_among

AT_INFINITY = 1e-6
"""The inverse range of all points, for a camera that only turns."""


class Reposed(NamedTuple):
    keyframe: int
    camera_from_keyframe: Float[np.ndarray, "4 4"]
    lens: Float[np.ndarray, " terms"] | None = None
    """Its row of `CameraModel.values`, if that was measured in the frame itself."""


class Fit(NamedTuple):
    """How the last adjustment ended."""

    camera_sigma: Mapping[str, float]
    noise: float
    """The median error, in pixels."""
    converged: bool
    coarse: Float[np.ndarray, "n 3"] | None = None
    """After a fine adjustment, where the coarse one had put the centres."""
    record: Any = None
    """What a replay needs, in a run that is recorded."""


@with_leaves("cameras", "world_from_camera", "landmarks", "tracks", "factors")
@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Segment(Reconstruction):
    """Its images are keyframes, in working pixels. A landmark's sigma is what they leave of it."""

    footage: Footage
    members: Int[np.ndarray, " n"]
    """Each image's number among the footage's keyframes."""
    unit: Float[np.ndarray, " n"]
    """Of the depths that the tracker gave each."""
    fit: Fit | None = None
    travels: bool = True
    """False for a camera that only turned."""
    ordered: bool = True
    """Whether keyframes that are close in time see the same things."""
    links: tuple[Link, ...] | None = None
    """Of a rebuilt segment: those of the tracker's loops that hold."""
    usable: Bool[np.ndarray, "m f"] | None = None
    """Of the view graph's features. False for those of things that move."""
    covers: Mapping[int, Bulk] = field(default_factory=dict)
    """Where those things are, in each keyframe that has any."""
    turns: Mapping[Turn, float] = field(default_factory=dict)
    """Those that no track carries the scale through, and the sigma of its logarithm there."""
    others: tuple["Segment", ...] = ()
    """The run's smaller segments, if this is its largest."""
    frames: Mapping[int, Reposed] = field(default_factory=dict)
    localised: bool = False
    """Whether its world is an earlier map's, or the pose priors'."""
    sightings: Mapping[int, Sighting] = field(default_factory=dict)
    """What its keyframes saw of that map, by their frames."""
    metric: bool = False
    warnings: tuple[str, ...] = ()

    @staticmethod
    def among(
        footage: Footage, members: Sequence[int], found: Reconstruction, **more: Any
    ) -> "Segment":
        more |= {"members": np.asarray(members), "unit": np.ones(len(members))}
        return Segment(**vars(found), footage=footage, **more)

    def __repr__(self) -> str:
        return f"<Segment of {len(self.members)} keyframes and {len(self.landmarks)} points>"

    @cached_property
    def keyframes(self) -> dict[int, Keyframe]:
        """By their numbers, with this segment's poses, cameras and depths."""
        return dict(zip(self.members.tolist(), self.placed(), strict=True))

    @cached_property
    def score(self) -> Score:
        footage, members, options = (
            self.footage,
            self.members.tolist(),
            self.footage.options.selection,
        )
        # Between photos the tracker can be wrong all over, and the other matches know better.
        is_video = not (footage.is_photos() and footage.described.keypoints)
        with scope("checking"):
            found = score(footage.graph, self, members, self.usable, options, is_video)
        return found._replace(
            consensus=found.consensus / np.exp(options.wobble_cost * footage.wobbles)
        )

    @cached_property
    def linearised(self) -> Linearised | None:
        """None if no two keyframes share a track."""
        rows = self.is_usable() & (
            (self.tracks.use != Use.SPARE) | (self.tracks.source == Source.LOOP)
        )
        return linearise(self.observed(rows)) if rows.any() and len(self.members) > 1 else None

    def placed(self, refilled: bool = False, face: int = 0) -> list[Keyframe]:
        """Its keyframes. If `refilled`, other keypoints take the slots that have no point.

        Those of a panorama are one `face` of the cube, by default the one with the camera's pose.
        """
        rows = zip(self.members, self.world_from_camera, self.unit, strict=True)
        moved = [self.footage.keyframes[i].in_world(pose @ scaling(unit)) for i, pose, unit in rows]
        if not self.fit:
            return moved
        usable = None if self.usable is None else self.usable[self.members]
        return with_points(moved, self, usable, self.footage, refilled, face)

    def every(self) -> tuple["Segment", ...]:
        return replace(self, others=()), *self.others

    def under(self, options: Options) -> Self:
        is_same = all(a is b for a, b in zip(options, self.footage.options, strict=True))
        return self if is_same else self.of_footage(self.footage._replace(options=options))

    def of_footage(self, footage: Footage) -> Self:
        """Any features that its view graph has gained are usable."""
        others, usable = tuple(other.of_footage(footage) for other in self.others), self.usable
        if usable is not None:
            gained = max(footage.graph.pixels.shape[1] - usable.shape[1], 0)
            usable = np.pad(usable, ((0, 0), (0, gained)), constant_values=True)
        return replace(self, footage=footage, others=others, usable=usable)

    def loops(self) -> list[Link]:
        """They number the keyframes as its images are."""
        links = self.footage.links if self.links is None else self.links
        return links_among(links, self.members.tolist())

    def is_usable(self) -> Bool[np.ndarray, " o"]:
        if self.usable is None:
            return np.ones(len(self.tracks), bool)
        keypoint = self.tracks.keypoint
        return self.usable[self.members[self.tracks.image], keypoint] | (keypoint < 0)

    def has_points(self) -> bool:
        """Whether parallax or a sensor has measured how far anything is."""
        points, tracks = self.landmarks, self.tracks
        extent = np.ptp(self.world_from_camera[:, :3, 3], axis=0).max()
        parallax = self.cameras.fx[0] * extent * points.inverse_range
        is_measured = (points.inverse_range > KNOWN * points.sigma) & (parallax > 1)
        has_moved = abs(tracks.pixel - tracks.pixel[tracks.first_rows()][tracks.point]).max(1) > 1
        is_seen = (is_measured[tracks.point] & has_moved).any()
        return self.travels and bool(is_seen or self.footage.history.ranges)

    def triangulated(self, tracks: Tracks) -> Self:
        """With these tracks, and the points that its cameras make of them."""
        usual = mean_depths(self) if self.travels else np.ones(len(self.members))
        points = triangulate(self.cameras, self.world_from_camera, tracks, usual).landmarks
        if not self.travels:
            far = np.full(len(points), AT_INFINITY)
            points = replace(points, inverse_range=far, sigma=far)
        return replace(self, landmarks=points, tracks=tracks)

    def window(self, span: range) -> Self:
        if len(span) == len(self.members):
            return self
        part = vars(self.select(span))
        return replace(self, members=self.members[span], unit=self.unit[span], others=(), **part)

    def cameras_of(self, keyframes: Sequence[int]) -> CameraModel:
        """Of any of the footage's keyframes, with only what varies left free."""
        prior = self.footage.cameras.take(keyframes)
        found = self.cameras.at(prior.time)
        if "focal" in prior.varying():
            own = np.isin(keyframes, self.members)
            found = found.with_values(focal=np.where(own, found["focal"], prior["focal"]))
        return found.fixed(*(name for name in found.freedom if name not in found.varying()))

    def lens(self) -> CameraModel:
        """Of all the footage's keyframes, and as free as its own."""
        every = range(len(self.footage.keyframes))
        return replace(self.cameras_of(every), freedom=self.cameras.freedom)

    def warned(self, message: str) -> Self:
        first, last = self.cameras.time[[0, -1]]
        return replace(self, warnings=(*self.warnings, f"in frames {first} to {last}, {message}"))

    def pose(self, frame: int) -> Float[np.ndarray, "4 4"]:
        """`world_from_camera`."""
        keyframe, camera_from_keyframe, _ = self.frames[frame]
        row = np.searchsorted(self.members, keyframe)
        return self.world_from_camera[row] @ np.linalg.inv(camera_from_keyframe)

    def poses(self) -> tuple[Int[np.ndarray, " n"], Float[np.ndarray, "n 4 4"]]:
        """The frames in order, and the pose of each."""
        frames = sorted(self.frames)
        return np.array(frames), np.stack([self.pose(frame) for frame in frames])

    def moved(self, change: np.ndarray | dict[int, np.ndarray]) -> Self:
        """By one similarity of the world, or to a new `world_from_camera` for every frame."""

        def placed(frame: int, old: np.ndarray) -> np.ndarray:
            return change[frame] if isinstance(change, dict) else change @ old

        moved = self.at_poses(
            np.stack(list(map(placed, self.cameras.time, self.world_from_camera)))
        )
        frames = {}
        for frame, old in self.frames.items():
            back = np.linalg.inv(split_scale(placed(frame, self.pose(frame)))[0])
            keyframe = moved.world_from_camera[np.searchsorted(self.members, old.keyframe)]
            frames[frame] = old._replace(camera_from_keyframe=back @ keyframe)
        return replace(moved, frames=frames)

    def at_poses(self, similarities: Float[np.ndarray, "n 4 4"]) -> Self:
        """Each point goes with its anchor."""
        change = similarities @ np.linalg.inv(self.world_from_camera)
        poses, scale = split_scale(similarities)
        points = self.landmarks.moved(change[self.landmarks.anchor])
        return replace(self, world_from_camera=poses, landmarks=points, unit=scale * self.unit)


def followed(
    footage: Footage, members: list[int], links: Sequence[Link], kept: np.ndarray | bool = True
) -> Tracks:
    """The optical flow of these keyframes' slots, and the matches of the loops among them.

    A loop that repeats the one before, to which tracks tie both its ends, is left out.
    """
    stretch = [footage.keyframes[i].stretch for i in members]
    parts, last = [footage.graph.flow(members, kept)], None

    def are_near(a: int, b: int, reach: int) -> bool:
        return abs(a - b) <= reach and stretch[a] == stretch[b]

    for link in links_among(links, members):
        is_next = last and are_near(link.keyframe, last.keyframe, LOOP_REACH)
        if not (last and is_next and are_near(link.earlier, last.earlier, POINT_LIFE - 4)):
            ends, last = (link.earlier, link.keyframe), link
            parts.append(footage.graph.loop(members, ends, np.c_[link.earlier_slots, link.slots]))
    return Tracks.end_to_end(parts)


def by_size(segments: Sequence[Segment]) -> list[Segment]:
    """The one that most frames were tracked in, then all others that have more than one."""
    reference = np.array(segments[0].footage.history.reference)
    sizes = [np.isin(reference, segment.members).sum() for segment in segments]
    first, *rest = np.argsort(np.negative(sizes), kind="stable")
    return [segments[first], *(segments[i] for i in rest if sizes[i] > 1)]


def merged(segments: Sequence[Segment]) -> Segment:
    """Of segments that are in one world already."""
    if len(segments) == 1:
        return segments[0]
    first, every = segments[0], np.concatenate([s.members for s in segments])
    order = np.argsort(every)
    members = every[order]
    poses, unit, values = (
        np.concatenate(list(map(part, segments)))[order]
        for part in (lambda s: s.world_from_camera, lambda s: s.unit, lambda s: s.cameras.values)
    )
    return replace(
        first.gathering([(s, np.searchsorted(members, s.members).tolist()) for s in segments]),
        cameras=replace(first.cameras.at(first.footage.cameras.time[members]), values=values),
        world_from_camera=poses,
        factors=(),
        turns={},
        members=members,
        unit=unit,
        frames={index: pose for segment in segments for index, pose in segment.frames.items()},
        sightings={frame: seen for s in segments for frame, seen in s.sightings.items()},
        metric=all(segment.metric for segment in segments),
    )
