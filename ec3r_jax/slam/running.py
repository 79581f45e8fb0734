"""`run`: the loop of `steps`, with captures read and observed ahead of it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace

from ec3r_jax.features.base import Features
from ec3r_jax.settings import Settings
from ec3r_jax.slam.captures import Capture
from ec3r_jax.slam.dense.rehearsal import rehearsing
from ec3r_jax.slam.frontend.observing import AHEAD, observe_ahead
from ec3r_jax.slam.lookout import Lookout
from ec3r_jax.slam.mapping.reconstructors.base import Reconstructor
from ec3r_jax.slam.results import Result
from ec3r_jax.slam.stages.reports import Report
from ec3r_jax.slam.state import Slam
from ec3r_jax.slam.steps import advance, finish, start
from ec3r_jax.slam.system import FactorSource, System, configure, is_stereo, resolve
from ec3r_jax.threads import libraries_held_back
from ec3r_jax.timing import timed

Watcher = Callable[[Slam, Report], None]
"""Is told of each frame, once it has been advanced over."""


def run(
    captures: Iterable[Capture],
    settings: Settings | None = None,
    *,
    features: Features | None = None,
    reconstructor: Reconstructor | None = None,
    factors: Sequence[FactorSource] = (),
    within: Result | None = None,
    extend: bool = False,
) -> Result:
    """Poses, intrinsics and a dense map from a sequence of images. It cannot be traced.

    It gives what `advance` and `finish` give. The keywords are those of `configure`.
    """
    system = configure(
        resolve(settings or Settings(), captures),
        features=features,
        reconstructor=reconstructor,
        factors=factors,
        within=within,
        extend=extend,
    )
    with timed() as seconds, libraries_held_back(), compiling_ahead(system) as watcher:
        result = finish(system, advance_all(system, start(system), captures, [watcher]))
    return replace(result, seconds=seconds)


@contextmanager
def compiling_ahead(system: System) -> Iterator[Watcher]:
    """A watcher that has the dense stage compiled as soon as the size of the images is known."""
    with rehearsing(system.settings.detail) as begin:

        def watch(slam: Slam, _: Report) -> None:
            if slam.latest and is_stereo(system.settings):
                begin(slam.latest.observation.capture.image.shape)

        yield watch


@libraries_held_back()
def advance_all(
    system: System,
    slam: Slam,
    captures: Iterable[Capture],
    watchers: Sequence[Watcher] = (),
    ahead: int = AHEAD,
    lookout: Lookout | None = None,
) -> Slam:
    """`advance` over all captures, of which other threads observe up to `ahead` in advance."""
    parts = system.params, system.features, system.settings.use, slam.source, slam.following
    glance, watchers = (lookout.glance, [lookout.watch, *watchers]) if lookout else (None, watchers)
    with closing(observe_ahead(captures, *parts, ahead, glance)) as stream:
        for seen in stream:
            slam, report = advance(system, slam, seen)
            for watch in watchers:
                watch(slam, report)
    return slam
