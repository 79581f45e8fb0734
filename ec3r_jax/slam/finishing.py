"""From the final graph to final poses: refinement of each segment, and a pose for every frame."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ec3r_jax.errors import Ec3rError
from ec3r_jax.slam import shutter
from ec3r_jax.slam.graph import Graph
from ec3r_jax.slam.history import History
from ec3r_jax.slam.keyframes import Keyframe, links_among
from ec3r_jax.slam.localisation import Atlas, localise
from ec3r_jax.slam.mapping import Mapper
from ec3r_jax.slam.refinement import Refined, lens_prior, refine
from ec3r_jax.slam.reposing import Reposed, repose
from ec3r_jax.slam.windows import refine_in_windows
from ec3r_jax.solvers.factors import Factor, prepared
from ec3r_jax.solvers.tiling import OVERCONFIDENCE, Lens


class Segment(NamedTuple):
    """Frames that share a world. Keyframes go by their number in the store."""

    keyframes: dict[int, Keyframe]
    """With rigid poses in the world."""
    refined: Refined | None
    frames: dict[int, Reposed]
    localised: bool
    """Whether that world is an earlier map's."""


class Finished(NamedTuple):
    segments: list[Segment]
    """The localised one first, and otherwise the largest."""
    lens: Lens
    focal_sigma: float
    velocity: Float[np.ndarray, "n 3 2"]

    def is_localised(self) -> bool:
        return self.segments[0].localised


def finish(mapper: Mapper, graph: Graph, history: History, atlas: Atlas | None) -> Finished:
    """Refines each segment and poses its frames."""
    store, estimate = mapper.store, mapper.submaps.estimate
    reference = np.array(history.reference)
    labels = np.where(reference >= 0, store.segments(graph)[reference], -1) if store else reference
    names, sizes = np.unique(labels[labels >= 0], return_counts=True)
    if sizes.max(initial=0) < 2:
        raise Ec3rError(
            f"no two of the {len(labels)} frames could be matched: they are blank, too blurred,"
            " or share no view"
        )
    prior = lens_prior(estimate.camera, store[0].image.shape[1::-1], not estimate.focal_sigma)
    lens, focal_sigma = Lens.around(estimate.camera, prior.sigma), estimate.focal_sigma
    velocity = shutter.image_velocity(history.frames(), np.array(history.times))
    segments: list[Segment] = []
    for name in names[np.argsort(-sizes, kind="stable")][: np.sum(sizes > 1)]:
        members = np.flatnonzero(store.segments(graph) == name).tolist()
        similarities = store.world_from_camera(graph, members)
        keyframes = [store[i].in_world(s) for i, s in zip(members, similarities, strict=True)]
        keyframes, anchors = _anchored(mapper, keyframes, history.times, atlas)
        refined = None
        if mapper.settings.refine:
            factors = _factors(mapper, keyframes, history.times, anchors)
            links, moving = (
                links_among(mapper.links, members),
                velocity[[k.frame for k in keyframes]],
            )
            with mapper.stopwatch("refinement"):
                whole = bool(factors or mapper.submaps.log)  # These need a single problem.
                adjust = refine if whole else refine_in_windows
                refined = adjust(mapper.params, keyframes, links, moving, lens, prior, factors)
        if refined and not segments:  # The largest segment sets the camera for the others.
            lens = refined.scene.lens
            focal_sigma, prior = OVERCONFIDENCE * lens.sigma[0], Lens(lens.mean, 0 * prior.sigma)
        placed = dict(zip(members, refined.keyframes if refined else keyframes, strict=True))
        with mapper.stopwatch("reposing"):
            smear, frames = lens.mean[5] * velocity, np.flatnonzero(labels == name).tolist()
            posed = repose(mapper.params, history, frames, placed, smear)
        segments.append(Segment(placed, refined, posed, anchors is not None))
    return Finished(_merged(segments), lens, float(focal_sigma), velocity)


def _anchored(
    mapper: Mapper, keyframes: list[Keyframe], times: list[float], atlas: Atlas | None
) -> tuple[list[Keyframe], Factor | None]:
    """The keyframes in the earlier map's world, if they can be found in it."""
    if atlas is None:
        return keyframes, None
    with mapper.stopwatch("localisation"):
        found = localise(mapper.params, atlas, [k.view(times[k.frame]) for k in keyframes])
    if found is None:
        return keyframes, None
    return [k.in_world(found[0] @ k.node_from_camera) for k in keyframes], found[1]


def _factors(
    mapper: Mapper, keyframes: list[Keyframe], times: list[float], anchors: Factor | None
) -> tuple[Factor, ...]:
    views = [keyframe.view(times[keyframe.frame]) for keyframe in keyframes]
    built = [anchors, *(source(views) for source in mapper.parts.factors)]
    return tuple(prepared(f, len(views)) for f in built if f is not None and len(f.keyframes))


def _merged(segments: list[Segment]) -> list[Segment]:
    """Segments that lie in the earlier map share its world, and so become one."""
    inside = [segment for segment in segments if segment.localised]
    if not inside:
        return segments
    keyframes, room = {}, 0
    for segment in inside:
        for index, keyframe in segment.keyframes.items():
            keyframes[index] = keyframe.renumbered(room)
        room += len(segment.keyframes) * len(keyframe.points.track)
    frames = {index: pose for segment in inside for index, pose in segment.frames.items()}
    whole = Segment(dict(sorted(keyframes.items())), None, frames, True)
    return [whole, *(segment for segment in segments if not segment.localised)]
