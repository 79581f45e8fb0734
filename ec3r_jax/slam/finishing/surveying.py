"""Decides the segments from the images alone. The tracker's chain stands only if it checks out."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from ec3r_jax.arrays import Bulk, Keep
from ec3r_jax.features.base import Features
from ec3r_jax.memory import release_freed
from ec3r_jax.slam.finishing import lens_models
from ec3r_jax.slam.finishing.checking import DEFIANT, Check, checked
from ec3r_jax.slam.finishing.overlays import masked
from ec3r_jax.slam.finishing.polishing import Polisher
from ec3r_jax.slam.finishing.rebuilding import bodies, moving, view_graph
from ec3r_jax.slam.finishing.rebuilding.rebuild import Credible, Rebuilt, rebuilt
from ec3r_jax.slam.finishing.segments import Segment
from ec3r_jax.slam.finishing.turning import if_only_turning
from ec3r_jax.slam.mapping.keyframes import Keyframe
from ec3r_jax.timing import scope

MARGIN = 1.02
"""The chain yields only to segments whose merit is greater by this factor."""
SHARPER = 0.7
"""Or to those that are nearly as good, and whose median error is smaller by this factor."""


class Survey(NamedTuple):
    polisher: Polisher
    """With the footage and the optics that the segments were found with."""
    segments: list[Segment]
    """Refined, and the largest first."""
    check: Check | None = None
    """Of the largest."""
    moving: tuple[int, ...] = ()
    """The keyframes in which something that moves has been masked."""


def survey(polisher: Polisher, chain: list[Segment], features: Features, keep: Keep) -> Survey:
    """The check says how much has to be done, so that easy video pays little."""
    found = Survey(polisher, chain)
    credible: list[Credible] = []
    if chain:
        chain = polisher.all_refined(chain)
        chain = [if_only_turning(polisher, chain[0]), *chain[1:]]
        if not chain[0].travels and len(chain[0].keyframes) == len(polisher.footage.keyframes):
            return Survey(polisher, chain)
        found, credible = _assessed(polisher, chain)
    if found.check and found.check.is_plausible():
        release_freed()
        strained = lens_models.is_strained(polisher, chain[0])
        release_freed()
        choice = lens_models.best(polisher, chain, strained)
        if choice[0] is not polisher:
            found, credible = _assessed(*choice)
        elif strained:
            credible = []
    whole = len(found.polisher.footage.keyframes)
    if any(own.is_strong and len(own.segment.keyframes) == whole for own in credible):
        return found
    return _contested(found, credible, features, keep)


@scope("checking")
def _assessed(polisher: Polisher, chain: list[Segment]) -> tuple[Survey, list[Credible]]:
    """With the segments that the tracks bear out."""
    graph = view_graph.of_tracks(polisher.footage.keyframes, polisher.footage.links)
    checks = [checked(graph, polisher.footage, segment) for segment in chain]
    pairs = zip(chain, checks, strict=True)
    credible = [Credible(s, not c.weak().any()) for s, c in pairs if not c.contradicted().any()]
    return Survey(polisher, chain, checks[0]), credible


def _contested(chain: Survey, credible: list[Credible], features: Features, keep: Keep) -> Survey:
    """The better of the chain and of what the view graph gives, on all that does not move."""
    footage, key = chain.polisher.footage, jax.random.key(chain.polisher.settings.seed)
    with scope("matching"):
        tracked = view_graph.of_tracks(footage.keyframes, footage.links)
        revisits = chain.polisher.settings.loops != "none"
        graph = view_graph.with_invariant_matches(tracked, footage.keyframes, key, keep, revisits)

    def described(keyframe: Keyframe) -> Keyframe:
        descriptors = features.describe(np.asarray(keyframe.image), keyframe.points.pixels)
        return replace(keyframe, descriptors=keep(np.asarray(descriptors)))

    with scope("rebuilding"):
        attempt = partial(rebuilt, graph, footage, chain.polisher.optics, credible, key, described)
        may_move = chain.check and chain.check.defiant.max() > DEFIANT and not footage.is_photos()
        doubted = bodies.apart(graph, footage.size()) if may_move else None
        found = attempt(doubted)
        if doubted is not None and not found.confirms(doubted):
            found = max(found, attempt(), key=Rebuilt.largest)
    optics, segments, usable = found
    if not segments:
        return chain
    polisher = chain.polisher._replace(optics=optics)
    covers, usable = moving.covers(graph, usable, footage.size(), keep)
    first, hidden = _masked(segments[0], covers, keep)
    segments = polisher.all_refined([first, *segments[1:]])
    with scope("checking"):
        check = checked(graph, footage, segments[0], usable)
        old = checked(graph, footage, chain.segments[0], usable) if chain.segments else None
        # Repeated structure can outvote the truth, but only by tearing tracks that were followed.
        is_credible = chain.check and not chain.check.contradicted().any()
        if (
            chain.check
            and is_credible
            and checked(tracked, footage, segments[0]).breaks(chain.check)
        ):
            return chain
    if old and not _is_better((segments[0], check), (chain.segments[0], old)):
        first, hidden = _masked(chain.segments[0], covers, keep)
        return Survey(chain.polisher, [first, *chain.segments[1:]], old, hidden)
    segments = [if_only_turning(polisher, segments[0]), *segments[1:]]
    if not segments[0].travels:
        return Survey(polisher, segments, None, hidden)
    strained = lens_models.is_strained(polisher, segments[0])
    return Survey(*lens_models.best(polisher, segments, strained), check, hidden)


def _is_better(new: tuple[Segment, Check], old: tuple[Segment, Check]) -> bool:
    """A false minimum of the lens explains the matches too, but less sharply."""
    ours, theirs = (own.refined.noise if own.refined else np.inf for own, _ in (new, old))
    margin = MARGIN**-3 if ours < SHARPER * theirs else MARGIN
    return new[1].merit > margin * old[1].merit


def _masked(
    segment: Segment, covers: dict[int, Bulk], keep: Keep
) -> tuple[Segment, tuple[int, ...]]:
    """Without the things that move, and the keyframes that had any."""
    own = ((index, k) for index, k in segment.keyframes.items() if index in covers)
    changed = {index: masked(k, np.asarray(covers[index]), keep) for index, k in own}
    return segment._replace(keyframes=segment.keyframes | changed), tuple(changed)
