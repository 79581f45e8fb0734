"""Refines segments, and poses their frames."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ec3r_jax.networks.weigher import Weigher
from ec3r_jax.settings import Params, Settings
from ec3r_jax.slam.finishing.footage import Footage
from ec3r_jax.slam.finishing.optics import Optics
from ec3r_jax.slam.finishing.refinement import refine
from ec3r_jax.slam.finishing.reposing import repose
from ec3r_jax.slam.finishing.segments import Segment
from ec3r_jax.slam.finishing.task import Task
from ec3r_jax.slam.finishing.windows import refine_in_windows
from ec3r_jax.slam.mapping.keyframes import links_among
from ec3r_jax.solvers.factors import Factor
from ec3r_jax.timing import scope


class Polisher(NamedTuple):
    params: Params
    settings: Settings
    footage: Footage
    optics: Optics
    whole: bool = False
    """Each segment is a single problem, however long it is."""
    must_travel: bool = False
    """A sensor or a map will say where the camera was, even if the images show no parallax."""
    recorded: bool = False
    """Keep the windows for a replay, which has none with factors or without travel."""
    weigher: Weigher | None = None

    def refined(
        self, segment: Segment, factors: tuple[Factor, ...] = (), is_trial: bool = False
    ) -> Segment:
        """It starts from the lens that the segment was last refined with, if it has been."""
        members, keyframes = list(segment.keyframes), list(segment.keyframes.values())
        task = Task(
            keyframes,
            links_among(segment.loops(self.footage), members),
            self.footage.velocity[[keyframe.frame for keyframe in keyframes]],
            self.optics._replace(start=segment.lens_or(self.optics.start)),
            factors,
            self.settings.solver,
            segment.travels,
            is_trial,
            self.footage.scores(keyframes) if self.recorded or self.weigher else None,
            self.weigher,
        )
        single = self.whole or not segment.ordered
        with scope("refinement"):
            if single or (self.recorded and (factors or not segment.travels)):
                refined = refine(self.params, task)
            else:
                refined = refine_in_windows(self.params, task, self.recorded)
        placed = dict(zip(members, refined.keyframes if refined else keyframes, strict=True))
        return segment._replace(keyframes=placed, refined=refined)

    def all_refined(self, segments: Sequence[Segment]) -> list[Segment]:
        """Those that have yet to be. The first sets the camera for the others."""
        first = segments[0] if segments[0].refined else self.refined(segments[0])
        others = self.after(first)
        return [first, *(s if s.refined else others.refined(s) for s in segments[1:])]

    def after(self, first: Segment) -> "Polisher":
        if not first.refined:
            return self
        return self._replace(optics=self.optics.known_from(first.refined.scene.lens))

    @scope("reposing")
    def posed(self, segment: Segment) -> Segment:
        history, lens = self.footage.history, segment.lens_or(self.optics.start)
        frames = np.flatnonzero(np.isin(history.reference, list(segment.keyframes))).tolist()
        smear, focals = lens.mean[5] * self.footage.velocity, None
        if self.optics.lenses != "one":
            focals = segment.focals(np.arange(len(smear)), self.optics)
        posed = repose(
            self.params, history, frames, segment.keyframes, smear, focals, segment.travels
        )
        return segment._replace(frames=posed)
