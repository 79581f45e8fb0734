"""The stages of `finish`. A model is the largest segment, and carries the others."""

from dataclasses import replace
from functools import partial

import numpy as np

from ec3r_jax.runtime.memory import release_freed
from ec3r_jax.runtime.progress import counted, stage
from ec3r_jax.runtime.threads import beside, one_blas_thread
from ec3r_jax.runtime.timing import scope
from ec3r_jax.sfm.lines import of_lines
from ec3r_jax.slam.finishing.assembly import Frames, map_of, to_result, views_of
from ec3r_jax.slam.finishing.candidates import (
    CAMERA,
    PANORAMA,
    Candidate,
    adjusted_after,
    as_panorama,
    better,
    on_appeal,
)
from ec3r_jax.slam.finishing.chain import chain, unmatched
from ec3r_jax.slam.finishing.coarse import coarsely_adjusted
from ec3r_jax.slam.finishing.lens_models import promising
from ec3r_jax.slam.finishing.overlays import masked
from ec3r_jax.slam.finishing.panoramas import is_tagged
from ec3r_jax.slam.finishing.refinement import finely_adjusted
from ec3r_jax.slam.finishing.reposing import reposed
from ec3r_jax.slam.finishing.segments import Segment, merged
from ec3r_jax.slam.finishing.sensor_fusion import Fusion, PriorFrame
from ec3r_jax.slam.finishing.turns import with_scale_carried
from ec3r_jax.slam.finishing.verdict import judged
from ec3r_jax.slam.loops.localisation import concluded, localise
from ec3r_jax.slam.results import Quality, Result
from ec3r_jax.slam.state import Slam
from ec3r_jax.slam.system import System
from ec3r_jax.solvers.factors import Factor, prepared


@one_blas_thread()
def reconstruct(system: System, slam: Slam) -> Segment:
    """The keyframes and their tracks as a `Reconstruction`, adjusted coarsely.

    One track in eight is held out, here and until `refine`. It cannot be traced.
    """
    stage("finishing 1/4: adjusting coarsely")
    model = chain(system.options, slam)
    Fusion.of(model.footage)  # A sensor's log is refused before the work begins.
    if is_tagged(model.footage):  # The tracker took it for a pinhole, so its poses are of no use.
        if not (found := as_panorama(model)):
            raise unmatched(slam.history)
        return found
    return coarsely_adjusted(model) if system.settings.refine else model


@one_blas_thread()
def select_model(system: System, model: Segment) -> Segment:
    """The best of the model and its rivals. It cannot be traced."""
    model, tried = model.under(system.options), dict[Candidate, object]()
    candidates = system.candidates if system.settings.refine else (PANORAMA,)
    for candidate in counted("finishing 2/4: trying other models", candidates):
        is_new, tried[candidate] = tried.get(candidate) is not model.landmarks, model.landmarks
        if is_new and candidate.applies(model, model.score):
            model, _ = better(model, candidate(model))
            release_freed()
    return model


@one_blas_thread()
def refine(system: System, model: Segment, recorded: bool = False) -> Segment:
    """Adjusted on all observations, with patches aligned and with the sensors' factors.

    If `recorded`, it keeps what a replay needs. It cannot be traced.
    """
    model = model.under(system.options)
    is_contested = CAMERA in system.candidates and model.fit and model.travels and promising(model)
    model = _with_masks(model)
    fusion, frame, done = Fusion.of(model.footage), None, list[Segment]()
    if np.isin(fusion.history.reference, model.members).sum() < 2:
        raise unmatched(fusion.history)
    for segment in counted("finishing 3/4: refining segments", model.every()):
        if done and system.settings.refine:
            segment = adjusted_after(done[0], segment)
        segment, frame = _refined(
            system, fusion, segment, frame, recorded, bool(is_contested and not done)
        )
        if segment.fit and not segment.fit.converged:
            segment = segment.warned("the refinement ran out of iterations before it settled")
        done.append(segment)
    return replace(done[0], others=tuple(done[1:]))


@one_blas_thread()
def localise_frames(system: System, slam: Slam, model: Segment) -> Frames:
    """Every frame, posed against a keyframe near it. It cannot be traced."""
    stage("finishing 4/4: posing frames")
    segments = [s if s.frames else reposed(s) for s in model.under(system.options).every()]
    if inside := [segment for segment in segments if segment.localised]:
        segments = [merged(inside), *(segment for segment in segments if not segment.localised)]
    return Frames.of(Fusion.of(model.footage).bridged(segments), slam)


@scope("checking")
def assess(system: System, model: Segment, frames: Frames) -> Quality:
    """How far the poses of `frames` can be trusted. It cannot be traced."""
    segments = [segment.under(system.options) for segment in frames.segments]
    quality = judged(segments, frames.has_failed())
    release_freed()
    return quality


@one_blas_thread()
def conclude(system: System, slam: Slam, model: Segment, frames: Frames) -> Result:
    """The dense map, with `assess` beside it, and the result. It cannot be traced."""
    release_freed()
    with beside(partial(assess, system, model, frames)) as quality, scope("dense_mapping"):
        maps = [map_of(segment.under(system.options)) for segment in frames.segments]
    stage("checking the result")
    release_freed()
    result = to_result(slam, frames, maps, quality.result())
    if system.within:
        return concluded(result, frames.segments[0].localised, system.within, system.extend)
    return result


def _with_masks(model: Segment) -> Segment:
    """As if the captures had come with masks of the things that move."""
    if not model.covers:
        return model
    footage, keyframes = model.footage, list(model.footage.keyframes)
    for index, cover in model.covers.items():
        keyframes[index] = masked(keyframes[index], np.asarray(cover), footage.keep)
    return model.of_footage(footage._replace(keyframes=keyframes))


def _refined(
    system: System,
    fusion: Fusion,
    segment: Segment,
    frame: PriorFrame | None,
    recorded: bool,
    is_contested: bool,
) -> tuple[Segment, PriorFrame | None]:
    """In its final unit and frame. The first segment that pose priors place decides that frame."""
    tracks = segment.tracks
    if fusion.needs_poses():
        segment = reposed(finely_adjusted(segment, recorded))
    elif fusion.history.ranges and not segment.footage.cameras.is_fixed("focal"):
        # The sensor's motions are measured through the lens, and would hold it to its error.
        segment = finely_adjusted(segment, recorded)
    segment, anchors, frame = fusion.with_priors(fusion.in_metres(segment), frame)
    if system.atlas:
        with scope("localisation"):
            rectified = not segment.cameras.is_simple()
            found = localise(system.params, system.atlas, views_of(segment), rectified)
        if found:
            similarity, anchors, sightings = found
            segment = replace(segment.moved(similarity), localised=True, sightings=sightings)
    if not system.settings.refine:
        return segment, frame
    segment, sensed = fusion.factors(segment)
    built: list[Factor | None] = [anchors, *sensed, *(f(views_of(segment)) for f in system.factors)]
    count = len(segment.members)
    if factors := tuple(prepared(f, count) for f in built if f is not None and len(f.keyframes)):
        factors += of_lines(segment.factors)
        segment = replace(segment.triangulated(tracks), factors=factors, frames={})
        segment = coarsely_adjusted(segment)
    if segment.fit and segment.fit.coarse is not None:
        return segment, frame
    if is_contested:
        segment, fine = on_appeal(segment, recorded)
    else:
        fine = finely_adjusted(segment, recorded)
    return with_scale_carried(fine, segment, recorded), frame
