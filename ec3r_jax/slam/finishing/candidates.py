"""The rivals of a model, and the one rule by which one of them takes its place."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import cv2
import jax
import numpy as np

from ec3r_jax.errors import Ec3rError
from ec3r_jax.sfm import moving
from ec3r_jax.sfm.cameras import CameraModel
from ec3r_jax.sfm.score import Score
from ec3r_jax.sfm.self_calibration import self_calibrated
from ec3r_jax.sfm.triangulation import mean_depths
from ec3r_jax.slam.finishing import panoramas, rebuilding, rectifying, steadying, subject
from ec3r_jax.slam.finishing.coarse import coarsely_adjusted
from ec3r_jax.slam.finishing.footage import Footage
from ec3r_jax.slam.finishing.lens_models import family, promises, promising, shown_by_patches
from ec3r_jax.slam.finishing.lens_priors import is_guess
from ec3r_jax.slam.finishing.refinement import finely_adjusted
from ec3r_jax.slam.finishing.segments import Segment
from ec3r_jax.slam.finishing.sensor_fusion import Fusion
from ec3r_jax.slam.finishing.switches import switched

LOG = logging.getLogger(__name__)
FLAT_PIXELS = 1.5
"""Rotation is tried only if homographies leave three in four tracks nearer than this."""
STILL = 0.2
"""Or, for a panorama, if its path is shorter than this share of the distance to the scene."""
SHARPER = 0.4
"""In the logarithm of the error on held-out observations."""
MIN_ADOPTED = 8
"""Keyframes. A shorter chain says too little of its lens to be built on."""
MIN_SPARED, SPARED_SHARE = 50, 0.4
"""The keyframes that a repair must leave alone. Otherwise it saves too little, since matching all
is also a little more accurate."""
REPAIRED, BORNE_OUT = 0.98, 0.55
"""No rebuild follows a repair that poses the first share of the keyframes, and explains the
second of each one's matches."""


@dataclass(frozen=True)
class Candidate:
    """Makes another model of the same footage, or None."""

    applies: Callable[[Segment, Score], bool]
    """Cheap, so that easy video pays little."""
    rival: Callable[[Segment], Segment | None]

    def __call__(self, model: Segment) -> Segment | None:
        return self.rival(model)


def better(model: Segment, rival: Segment | None) -> tuple[Segment, Score]:
    """The one to keep, and its score. Both are judged on all matches that the rival has.

    It cannot be traced.
    """
    if rival is None or rival is model:
        return model, model.score
    if rival.landmarks is model.landmarks:  # It only has more matches to be judged by.
        return rival, rival.score
    if model.footage is not rival.footage and model.footage.wobbles == rival.footage.wobbles:
        model = model.of_footage(rival.footage)
    gain = rival.score.gain_over(model.score, model.footage.options.selection)
    LOG.debug("%s gains %.3f over %s", _described(rival), gain, _described(model))
    return (rival, rival.score) if gain > 0 else (model, model.score)


def adjusted_after(first: Segment, other: Segment) -> Segment:
    """A smaller segment has the lens of the largest."""
    return coarsely_adjusted(replace(other, cameras=first.cameras_of(other.members.tolist())))


def _described(model: Segment) -> str:
    score, cameras, errors = model.score, model.cameras, model.score.error[model.score.error > 0]
    return (
        f"<{len(model.members)} keyframes, {cameras.kind} {cameras.fx[-1]:.0f}/{cameras.fy[-1]:.0f}"
        f"{' '.join(['', *cameras.varying()])}, {len(model.covers)} masks, consensus"
        f" {score.consensus:.0f}, error {np.median(errors) if len(errors) else np.nan:.3f},"
        f" {score.contradicted.sum()} contradicted, {score.weak.sum()} weak>"
    )


def _may_only_turn(model: Segment, _: Score) -> bool:
    """Whether homographies lead from some keyframes to the furthest that shares a third of their
    tracks. With a sensor or a map, a camera travels even if its images show no parallax."""
    footage = model.footage
    is_placed = (
        footage.options.is_tied or footage.history.ranges or Fusion.of(footage).needs_poses()
    )
    if is_placed or not (model.travels and model.fit):
        return False
    if model.cameras.is_spherical():  # No homography holds all round.
        return bool(
            np.ptp(model.world_from_camera[:, :3, 3], axis=0).max()
            < STILL * np.median(mean_depths(model))
        )
    track, pixels = footage.graph.track[model.members], footage.graph.pixels[model.members]
    for first in range(0, len(track) - 1, len(track) // 12 + 1):
        same = (track[first:] == track[first]) & (track[first] >= 0)
        last = max(np.flatnonzero(3 * same.sum(1) >= same[0].sum())[-1], 1)
        ends = np.array([first, first + last])
        pair = pixels[ends][:, np.flatnonzero(same[last])]
        rays = model.cameras.unproject(pair, ends[:, None])  # The lens may be an invention.
        straightened = model.cameras.fx[first] * rays[..., :2] / rays[..., 2:].clip(0.1)
        if pair.shape[1] >= 12 and min(_misfit(*pair), _misfit(*straightened)) > FLAT_PIXELS:
            return False
    return True


def _misfit(a: np.ndarray, b: np.ndarray) -> float:
    if (matrix := cv2.findHomography(a, b, cv2.LMEDS)[0]) is None:
        return np.inf
    error = np.linalg.norm(cv2.perspectiveTransform(a[None], matrix)[0] - b, axis=1)
    return float(np.percentile(error, 75))


def _only_turning(model: Segment) -> Segment:
    poses, cameras = model.world_from_camera.copy(), model.footage.cameras.take(model.members)
    poses[:, :3, 3] = 0
    return coarsely_adjusted(
        replace(model, cameras=cameras, world_from_camera=poses, travels=False)
    )


def _with_richer_camera(model: Segment) -> Segment:
    """Takes the likeliest model that proves better, and goes on from there.

    One that is far sharper and still loses has the right lens in a false minimum. It is grown anew.
    """
    for cameras in promising(model).values():
        if not _is_real((rival := coarsely_adjusted(replace(model, cameras=cameras))).cameras):
            continue
        if better(model, rival)[0] is rival:
            return _with_richer_camera(rival)
        is_new = family(cameras) not in model.footage.rebuilt_with
        if is_new and rival.score.sharpness_over(model.score) > SHARPER:
            grown = _grown(model.footage, rival.lens())
            if grown and better(model, grown)[0] is grown:
                return grown
    return model


def on_appeal(coarse: Segment, recorded: bool) -> tuple[Segment, Segment]:
    """A segment and its fine adjustment, with a richer camera if aligned patches bear one out.

    They are several times as exact as tracks, in whose noise a zoom before a wall can hide.
    """
    fine = finely_adjusted(coarse, recorded)
    if coarse.factors or not (fine.fit and (cameras := shown_by_patches(fine, coarse))):
        return coarse, fine
    rival = coarsely_adjusted(replace(coarse, cameras=cameras))
    if (
        not _is_real(rival.cameras)
        or rival.score.contradicted.sum() > coarse.score.contradicted.sum()
    ):
        return coarse, fine
    found, margin = finely_adjusted(rival, recorded), coarse.footage.options.selection.fine_margin
    is_sharper = found.fit and found.fit.noise < (1 - margin) * fine.fit.noise
    return (rival, found) if is_sharper else (coarse, fine)


def _is_real(cameras: CameraModel) -> bool:
    try:
        rectifying.pinhole(cameras, -1)
    except Ec3rError:
        return False
    return True


def _may_need_a_lens(model: Segment, score: Score) -> bool:
    """Free terms would only help a broken chain to hide its faults, so that is rebuilt first."""
    return bool(
        model.fit and model.travels and (score.is_plausible() or model.footage.rebuilt_with)
    )


def _may_switch_lenses(model: Segment, score: Score) -> bool:
    if not model.travels or model.cameras.freedom["focal"].sharing == "group":
        return False
    return (not score.is_sound() or "lenses" in promising(model)) and bool(switched(model.footage))


def _with_switched_lenses(model: Segment) -> Segment | None:
    footage = model.footage
    rivals = (_from_scratch(footage, _calibrated(footage, own)) for own in switched(footage))
    return reduce(lambda best, rival: better(best, rival)[0] if best else rival, rivals)


def _may_wobble(model: Segment, _: Score) -> bool:
    """A wobble would also take up the misfit of a wrong lens, and fix that in the pixels."""
    footage, is_plain = model.footage, model.cameras.is_simple() and model.fit and model.travels
    if not is_plain or footage.wobbles or footage.is_photos():
        return False
    LOG.debug("gain of a wobble: %.3f", gain := steadying.gain(model))
    least = footage.options.selection.min_wobble
    return gain > least and gain > least + 3 * max(promises(model).values(), default=0)


def _steadied(model: Segment) -> Segment | None:
    """So free a model takes up a part of any misfit, so it must leave none."""
    rival = steadying.steadied(model)
    return None if rival.score.contradicted.any() else rival


def _may_be_repaired(model: Segment, score: Score) -> bool:
    """Whether it has a fault or a break in time, and is mostly in sound pieces."""
    footage, count = model.footage, len(model.footage.keyframes)
    is_whole = score.is_sound() and len(score.followed) == count - 1
    if is_whole or footage.is_matched() or not (model.travels and model.fit):
        return False
    spared = count - len(rebuilding.seams(rebuilding.pieces(model), count))
    return count > spared >= max(MIN_SPARED, SPARED_SHARE * count)


def _repaired(model: Segment) -> Segment:
    """Only the seams between its pieces are matched again, and grown if they do not hold."""
    runs, count = rebuilding.pieces(model), len(model.footage.keyframes)
    is_refuted = model.score.contradicted.any()
    model = model.of_footage(rebuilding.matched(model.footage, rebuilding.seams(runs, count)))
    if model.score.is_sound() and not is_refuted:
        return model
    first = np.searchsorted(model.members, [run.start for run in runs]).tolist()
    kept = [model.window(range(i, i + len(run))) for i, run in zip(first, runs, strict=True)]
    kept.sort(key=lambda piece: -len(piece.members))
    return _from_pieces(model.footage, model.lens(), kept, _may_move(model)) or model


def _may_move(model: Segment) -> bool:
    return bool(model.score.moving.any() or model.covers) and not model.footage.is_photos()


def _needs_rebuilding(model: Segment, score: Score) -> bool:
    """Also if it may be in a false minimum: its tracks pull for focal lengths that differ, or an
    overlay has misled the tracker."""
    footage = model.footage
    is_spent = footage.is_matched() and family(_lens_to_start_from(model)) in footage.rebuilt_with
    if len(footage.keyframes) < 2 or is_spent:
        return False
    if not model.travels:
        return not score.posed.all()
    if _is_broken(model):
        return True
    is_misled = model.cameras.varying() != footage.cameras.varying() or footage.masked_as
    return not footage.rebuilt_with and bool(is_misled or "lenses" in promising(model))


def _is_broken(model: Segment) -> bool:
    """After a repair, matching all the other keyframes would not mend what little is left."""
    score = model.score
    if _is_repair(model):
        is_poor = score.contradicted | (score.posed & (score.coverage < BORNE_OUT))
        return bool(is_poor.any() or score.posed.mean() < REPAIRED)
    return not score.is_sound()


def _is_repair(model: Segment) -> bool:
    return bool(model.footage.described.keypoints) and not model.footage.is_matched()


def _lens_to_start_from(model: Segment) -> CameraModel:
    """The plain one, and next time its own."""
    footage = model.footage
    if not footage.rebuilt_with or family(model.cameras) == family(footage.cameras):
        return footage.cameras
    return model.lens()


def _rebuilt(model: Segment) -> Segment:
    """If only its lens is in doubt, a model is built again from nothing but its own tracks.

    A repair that failed is not built on: it has guessed its way over the seams.
    """
    cameras, footage, credible = _lens_to_start_from(model), model.footage, []
    if is_broken := _is_broken(model):
        footage = rebuilding.matched(footage)
    if is_broken and family(model.cameras) == family(cameras) and not _is_repair(model):
        others = (adjusted_after(model, s) for s in model.others if len(s.members) >= MIN_ADOPTED)
        chain = (s for s in (model, *others) if s.travels and len(s.members) >= MIN_ADOPTED)
        credible = [segment for segment in chain if not segment.score.contradicted.any()]
    return _grown(footage, cameras, credible, _may_move(model)) or model.of_footage(footage)


def _grown(
    footage: Footage, cameras: CameraModel, credible: Sequence[Segment] = (), may_move: bool = False
) -> Segment | None:
    footage = footage._replace(rebuilt_with=footage.rebuilt_with | {family(cameras)})
    cameras = _calibrated(footage, cameras) if cameras is footage.cameras else cameras
    return _from_pieces(footage, cameras, credible, may_move)


def _calibrated(footage: Footage, prior: CameraModel) -> CameraModel:
    key = jax.random.key(footage.options.settings.seed)
    return self_calibrated(footage.graph, prior, key) if is_guess(footage.cameras) else prior


def _from_pieces(
    footage: Footage, cameras: CameraModel, credible: Sequence[Segment], may_move: bool
) -> Segment | None:
    segments, usable = rebuilding.rebuilt(footage, cameras, credible, may_move)
    if not segments:
        return None
    rival = coarsely_adjusted(replace(segments[0], others=tuple(segments[1:])))
    return _with_richer_camera(better(rival, _masked(rival, usable))[0])


def _from_scratch(footage: Footage, cameras: CameraModel) -> Segment | None:
    """From the tracks, and from descriptors too if the tracks leave it unsound or torn."""
    found = _grown(footage, cameras)
    if footage.is_matched() or (found and found.score.is_sound()):
        return found
    rival = _grown(rebuilding.matched(footage), cameras)
    return better(found, rival)[0] if found else rival


def as_panorama(model: Segment) -> Segment | None:
    footage = panoramas.spherical(model.footage)
    return _from_scratch(footage, footage.cameras)


def _panorama_if_better(model: Segment) -> Segment | None:
    """A model that wins must not be left with the footage of a panorama."""
    rival = as_panorama(model)
    return rival if better(model, rival)[0] is rival else None


def _may_be_a_turntable(model: Segment, score: Score) -> bool:
    return (
        not (model.travels and score.is_sound()) and subject.room_motions(model.footage) is not None
    )


def _of_the_subject(model: Segment) -> Segment | None:
    motions = subject.room_motions(model.footage)
    assert motions is not None
    footage = rebuilding.matched(subject.without_room(model.footage, motions))
    rival = _grown(footage, footage.cameras)
    return rival if rival and subject.is_subject(rival) else None


def _masked(model: Segment, usable: np.ndarray | None = None) -> Segment | None:
    """Without the things that move. Unless they are given, its poses show where they are."""
    footage = model.footage
    if usable is None:
        posed = model.cameras, model.world_from_camera, mean_depths(model)
        usable = moving.still_features(footage.graph, model.members.tolist(), *posed)
    covers, usable = moving.covers(footage.graph, usable, footage.size(), footage.keep)
    if not (covers or model.covers):
        return None
    return coarsely_adjusted(replace(model, usable=usable if covers else None, covers=covers))


def _may_follow_lines(model: Segment, score: Score) -> bool:
    """Whether it is one pinhole's, in order, and ends before the footage does."""
    is_plain = model.cameras.is_simple() and not (model.cameras.varying() or model.footage.wobbles)
    is_open = not score.posed[model.footage.shot >= 0].all()
    steps = [(i, i + 1) in model.footage.graph.matches for i in model.members.tolist()[:-1]]
    is_in_order = 2 * sum(steps) > len(steps)
    return bool(is_open and is_plain and is_in_order and model.fit and model.travels)


def _along_lines(model: Segment) -> Segment | None:
    rival = rebuilding.along_lines(model)
    return rival and coarsely_adjusted(rival)


PANORAMA = Candidate(lambda model, _: panoramas.is_suggested(model.footage), _panorama_if_better)
SUBJECT = Candidate(_may_be_a_turntable, _of_the_subject)
ROTATION = Candidate(_may_only_turn, _only_turning)
CAMERA = Candidate(_may_need_a_lens, _with_richer_camera)
SWITCH = Candidate(_may_switch_lenses, _with_switched_lenses)
WOBBLE = Candidate(_may_wobble, _steadied)
REPAIR = Candidate(_may_be_repaired, _repaired)
REBUILD = Candidate(_needs_rebuilding, _rebuilt)
MASKS = Candidate(lambda model, score: bool(score.moving.any() or model.covers), _masked)
LINES = Candidate(_may_follow_lines, _along_lines)
CANDIDATES = (
    *(PANORAMA, ROTATION, SUBJECT, SWITCH, CAMERA, WOBBLE, REPAIR, REBUILD),
    *(SWITCH, ROTATION, CAMERA, REBUILD, CAMERA, WOBBLE, MASKS, LINES),
)
