"""How far a result can be trusted, what stands against it, and what the user can do about that."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ec3r_jax.sfm.scale import OPEN
from ec3r_jax.slam.finishing.cameras import OBSERVABLE, focal_doubt, focal_sigma
from ec3r_jax.slam.finishing.map_error import placement_sigma
from ec3r_jax.slam.finishing.segments import Segment
from ec3r_jax.slam.finishing.uncertainty import Uncertainty, uncertainty
from ec3r_jax.slam.results import Cause, Finding, Quality, Verdict

GOOD_SHARE, GOOD_ERROR = 0.9, 0.035
"""The expected error is often out by half, so `good` keeps clear of its promise of 0.05."""
FAILED_SHARE, FAILED_ERROR = 0.5, 0.3
DRIFT = 0.05
CONTRADICTION = 0.06
"""The least error to expect of a path that some of its matches contradict."""
MOST_MASKED = 0.5
"""If a larger share of the view was taken to move, the world may be among it."""

ADVICE: dict[Cause, str] = {
    "no_parallax": "the camera turned or stood still but did not travel, so there are rotations and"
    " no map; move it sideways while filming",
    "weak_link": "few points tie these frames to the rest, so the path may bend or change its scale"
    " here; film this part more slowly, with more overlap or more texture in view",
    "contradiction": "many matches disagree with these poses; mask what moves or mirrors with"
    " --masks, or give the lens with --calibration",
    "scale_drift": "the scale may differ from one end of the path to the other; return to a place"
    " seen before, or add a sensor with --use",
    "lens": "this motion does not reveal the focal length, so the map may be stretched; turn the"
    " camera as it moves, or give --calibration",
    "overlay": "something fixed to the camera, such as text or a logo, was masked; found_masks.png"
    " shows it, and --masks takes your own",
    "turntable": "the camera stood still before a thing that turned, so that thing was mapped, the"
    " poses are in its frame, and the rest was masked; found_masks.png shows it",
    "moving_object": "something that moves was masked; found_masks.png shows it, and --masks"
    " takes your own",
    "fragmented": "these frames are not in the largest segment, as they share too little with it;"
    " add views that overlap both, or leave out what is blank or blurred. For footage with"
    " little texture, try --preset paper",
    "unread": "the input has {unread} more frames, which could not be read; copy it again, or leave"
    " out what is damaged with --start and --stop",
}


class _Errors(NamedTuple):
    sigma: Float[np.ndarray, " n"]
    relative: float
    drift: float


def judged(segments: Sequence[Segment], has_failed: bool) -> Quality:
    """Of segments whose frames have been posed. The first is the one that counts."""
    first, history = segments[0], segments[0].footage.history
    sigma, relative, drift = _errors(segments)
    findings = tuple(_findings(first, drift))
    if any(finding.cause == "contradiction" for finding in findings):
        share = first.score.contradicted[first.members].mean()
        relative = max(relative, CONTRADICTION + share**2)
    if sum(np.asarray(cover).mean() for cover in first.covers.values()) > MOST_MASKED * len(
        first.members
    ):
        relative = max(relative, CONTRADICTION)
    share = len(first.frames) / (len(history.times) + history.unread)
    relative = relative if first.has_points() else 1.0
    verdict = _verdict_of(relative, first.has_points())
    if share < GOOD_SHARE and verdict == "good":
        verdict = "doubtful"
    if share < FAILED_SHARE or has_failed:
        verdict = "failed"
    return Quality(verdict, float(min(relative, 1)), findings, sigma)


def _verdict_of(relative: float, travels: bool) -> Verdict:
    if relative < GOOD_ERROR:
        return "good"
    return "failed" if travels and relative > FAILED_ERROR else "doubtful"


def _errors(segments: Sequence[Segment]) -> _Errors:
    sigma, own = np.full(len(segments[0].footage.history.times), np.nan), []
    doubt = focal_doubt(segments[0])
    for segment in segments:
        frames, poses = segment.poses()
        found = Uncertainty(np.zeros(len(segment.members)), 0.0)
        if segment.travels:
            found = uncertainty(segment, doubt)
        at = segment.cameras.time
        sigma[frames] = np.interp(frames, at, found.sigma)
        sigma[frames] = np.hypot(
            sigma[frames], placement_sigma(segment, frames, focal_sigma(segments[0]))
        )
        spread = np.sqrt(poses[:, :3, 3].var(0).sum())
        error = np.sqrt(np.mean(sigma[frames] ** 2))
        own.append((error / spread if 0 < error < spread else 1.0, found.drift))
    return _Errors(sigma, *own[0])


def _findings(first: Segment, drift: float) -> Iterator[Finding]:
    footage = first.footage
    everywhere, posed = (0, len(footage.history.times) - 1), (min(first.frames), max(first.frames))

    def found(cause: Cause, spans: Iterable[tuple[int, int]]) -> Iterator[Finding]:
        return (Finding(cause, span, ADVICE[cause]) for span in spans)

    def around(keyframes: Iterable[int]) -> list[tuple[int, int]]:
        return [
            (footage.keyframes[a].frame, footage.keyframes[b].frame) for a, b in _runs(keyframes, 3)
        ]

    yield from found(
        "fragmented", _runs(f for f in range(everywhere[1] + 1) if f not in first.frames)
    )
    if unread := footage.history.unread:
        yield Finding("unread", everywhere, ADVICE["unread"].format(unread=unread))
    if not first.travels:
        yield from found("no_parallax", [posed])
    else:
        yield from found("contradiction", around(np.flatnonzero(first.score.contradicted)))
        yield from found("weak_link", around(np.flatnonzero(first.score.weak)))
        open_turns = (turn for turn, sigma in first.turns.items() if sigma >= OPEN / 2)
        yield from found(
            "weak_link", (around(first.members[t.first : t.last + 1])[0] for t in open_turns)
        )
    yield from found("scale_drift", [posed] * (drift > DRIFT))
    yield from found("lens", [posed] * (first.travels and focal_sigma(first) >= OBSERVABLE))
    if footage.masked_as:
        yield from found(footage.masked_as, [everywhere])
    yield from found("moving_object", around(sorted(first.covers)))


def _runs(numbers: Iterable[int], gap: int = 1) -> list[tuple[int, int]]:
    """The first and the last of each run of rising numbers."""
    rising = np.fromiter(numbers, int)
    runs = np.split(rising, np.flatnonzero(np.diff(rising) > gap) + 1)
    return [(int(run[0]), int(run[-1])) for run in runs if len(run)]
