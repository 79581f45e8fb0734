"""How far a result can be trusted, what stands against it, and what the user can do about that."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ec3r_jax.slam.finishing.cameras import OBSERVABLE
from ec3r_jax.slam.finishing.solving import Finished
from ec3r_jax.slam.finishing.uncertainty import Uncertainty, uncertainty
from ec3r_jax.slam.results import Cause, Finding, Quality, Verdict

GOOD_SHARE, GOOD_ERROR = 0.9, 0.035
"""The expected error is often out by half, so `good` keeps clear of its promise of 0.05."""
FAILED_SHARE, FAILED_ERROR = 0.5, 0.3
DRIFT = 0.05
UNREFINED = 5.0
"""The tracker's own poses are about this many times as far out as refined ones."""
CONTRADICTION = 0.06
"""The least error to expect of a path that some of its matches contradict."""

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
    "moving_object": "something that moves was masked; found_masks.png shows it, and --masks"
    " takes your own",
    "fragmented": "these frames are not in the largest segment, as they share too little with it;"
    " add views that overlap both, or leave out what is blank or blurred",
}


class _Errors(NamedTuple):
    sigma: Float[np.ndarray, " n"]
    relative: float
    drift: float


def judged(finished: Finished, is_refined: bool, has_failed: bool) -> Quality:
    first, count = finished.segments[0], len(finished.footage.history.times)
    sigma, relative, drift = _errors(finished, is_refined)
    findings = tuple(_findings(finished, drift))
    causes = {finding.cause for finding in findings}
    if "contradiction" in causes:
        assert finished.check is not None
        relative = max(relative, CONTRADICTION + finished.check.contradicted().mean() ** 2)
    share, verdict = len(first.frames) / count, _verdict_of(relative, first.travels)
    if share < GOOD_SHARE and verdict == "good":
        verdict = "doubtful"
    if share < FAILED_SHARE or has_failed:
        verdict = "failed"
    return Quality(verdict, float(min(relative, 1)), findings, sigma)


def _verdict_of(relative: float, travels: bool) -> Verdict:
    if relative < GOOD_ERROR:
        return "good"
    return "failed" if travels and relative > FAILED_ERROR else "doubtful"


def _errors(finished: Finished, is_refined: bool) -> _Errors:
    sigma, own = np.full(len(finished.footage.history.times), np.nan), []
    doubt = 3 * finished.focal_sigma * (finished.focal_sigma >= OBSERVABLE)
    for segment in finished.segments:
        frames, poses = segment.poses()
        found = Uncertainty(np.zeros(len(segment.keyframes)), 0.0)
        if segment.travels:
            found = uncertainty(finished.footage, segment, finished.optics, doubt)
        at = [keyframe.frame for keyframe in segment.keyframes.values()]
        sigma[frames] = np.interp(frames, at, found.sigma) * (1 if is_refined else UNREFINED)
        spread = np.sqrt(poses[:, :3, 3].var(0).sum())
        error = np.sqrt(np.mean(sigma[frames] ** 2))
        own.append((error / spread if error < spread else 1.0, found.drift))
    return _Errors(sigma, *own[0])


def _findings(finished: Finished, drift: float) -> Iterator[Finding]:
    first, footage, check = finished.segments[0], finished.footage, finished.check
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
    if not first.travels:
        yield from found("no_parallax", [posed])
    elif check:
        members = np.array(check.members)
        yield from found("contradiction", around(members[check.contradicted()]))
        yield from found("weak_link", around(members[check.weak()]))
    yield from found("scale_drift", [posed] * (drift > DRIFT))
    yield from found("lens", [posed] * (first.travels and finished.focal_sigma >= OBSERVABLE))
    yield from found("overlay", [everywhere] * finished.has_overlay)
    yield from found("moving_object", around(finished.moving))


def _runs(numbers: Iterable[int], gap: int = 1) -> list[tuple[int, int]]:
    """The first and the last of each run of rising numbers."""
    rising = np.fromiter(numbers, int)
    runs = np.split(rising, np.flatnonzero(np.diff(rising) > gap) + 1)
    return [(int(run[0]), int(run[-1])) for run in runs if len(run)]
