"""`ec3r run`."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import tyro
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from ec3r_jax.errors import Ec3rError
from ec3r_jax.settings import Settings

if TYPE_CHECKING:
    from ec3r_jax.slam.records import Capture, Result

Flags = Annotated[Settings, tyro.conf.arg(name="")]
DEFAULTS = Settings()
# `cli.main` reads this file, and passes on its settings with the flags laid over them.
SettingsFile = Annotated[Path | None, tyro.conf.arg(name="settings", metavar="FILE")]


def run(
    input: Path,
    /,
    out: Path,
    settings: Flags = DEFAULTS,
    settings_file: SettingsFile = None,
    fps: float = 30.0,
    start: int = 0,
    stop: int | None = None,
    stride: int = 1,
    overwrite: bool = False,
) -> None:
    """Turns a video, a folder of images or a data set's sequence into a trajectory and a cloud.

    Args:
        input: A video file, a folder of images, or a TUM, 7-Scenes, Replica, EuRoC or KITTI folder.
        out: The run folder to write.
        settings_file: A TOML file of settings. Flags that are given override it.
        fps: Frames per second of a plain folder of images.
        start: The first frame to use, counted from 0.
        stop: The frame before which to stop.
        stride: Use every n-th frame.
        overwrite: Replace a result that is already in the run folder.
    """
    from ec3r_jax import io

    depth = settings.reconstructor == "depth"
    sequence = io.open_sequence(input, fps=fps, depth=depth, start=start, stop=stop, stride=stride)
    io.check_writable(out, overwrite)
    selection = {"fps": fps, "start": start, "stop": stop, "stride": stride}
    run_and_write(sequence, sequence.count, settings, out, overwrite, selection)


def run_and_write(
    captures: Iterable["Capture"],
    count: int | None,
    settings: Settings,
    out: Path,
    overwrite: bool,
    selection: Mapping[str, object],
) -> "Result":
    """Runs the pipeline behind a progress bar, writes the run folder and prints a summary."""
    from ec3r_jax import io
    from ec3r_jax.batch.cache import keep_compiled_programs
    from ec3r_jax.slam import pipeline

    keep_compiled_programs()
    settings = pipeline.resolve(settings)
    parts = f"{settings.features} features, {settings.reconstructor} reconstructor"
    print(f"preset {settings.preset}: {parts}", flush=True)
    columns = *Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn()
    console = Console(stderr=True)
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        result = pipeline.run(_counted(captures, count, bar), settings)
    result = replace(result, warnings=(*getattr(captures, "warnings", ()), *result.warnings))
    io.write_run(out, result, {**asdict(settings), **selection}, overwrite)
    for warning in result.warnings:
        console.print(f"warning: {warning}", markup=False, highlight=False, soft_wrap=True)
    if result.failed:
        raise Ec3rError(
            f"registration failed: the geometry from {settings.reconstructor} contradicts the"
            f" tracked points, and {out} holds only what tracking found. Check the weights, or"
            " try --preset classic"
        )
    print(
        f"{(result.segment >= 0).sum()} of {len(result.times)} frames posed,"
        f" {result.is_keyframe.sum()} keyframes, {len(result.loops)} loops,"
        f" {len(result.clouds[0].points):,} points, focal length {result.intrinsics.fx:.1f} px"
    )
    print(f"wrote {out}")
    return result


def _counted(
    captures: Iterable["Capture"], count: int | None, bar: Progress
) -> Iterator["Capture"]:
    task = bar.add_task("tracking", total=count)
    for capture in captures:
        yield capture
        bar.advance(task)
    bar.update(task, visible=False)
    bar.add_task("refining and fusing", total=None)
