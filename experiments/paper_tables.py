"""Reproduces tables I to V and VIII of the EC3R-SLAM paper, beside the paper's own figures.

    python experiments/paper_tables.py FOLDER [FOLDER ...] > tables.md

It uses whichever sequences of TUM fr1, 7-Scenes and Replica it finds under the folders. The runs
are a batch, so the same command resumes.
"""

import os
import re
import sys
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Literal

import tyro

from ec3r_jax.batch import Job, Outcome, plan, run_batch
from ec3r_jax.batch.table import Cell, markdown
from ec3r_jax.errors import Ec3rError
from ec3r_jax.io.settings_file import read_settings
from ec3r_jax.settings import Settings

Table = Literal["I", "II", "III", "IV", "V", "VIII"]
PAPER = tomllib.loads(Path(__file__).with_name("paper_figures.toml").read_text("utf-8"))
SCENES = {
    "TUM": PAPER["I"]["columns"][:-3],
    "Replica": PAPER["II"]["columns"][:-3],
    "7-Scenes": PAPER["IV"]["columns"][:-3],
}
# How the path of a scene's folder ends, and what the folder holds.
LAYOUTS = {
    "TUM": (r"(freiburg|fr)1[_/-]{}", "rgb.txt"),
    "Replica": (r"(?<![a-z]){}", "traj.txt"),
    "7-Scenes": (r"{}/seq-01", "frame-*.pose.txt"),
}
TABLES: dict[Table, tuple[str, str]] = {
    "I": ("TUM", "ATE on TUM fr1, in metres"),
    "II": ("Replica", "ATE on Replica, in metres"),
    "III": ("7-Scenes", "the cloud and ATE on 7-Scenes, in metres"),
    "IV": ("7-Scenes", "ATE on 7-Scenes, in metres"),
    "V": ("Replica", "accuracy / completeness on Replica, in centimetres"),
    "VIII": ("", "loop closure, in metres"),
}
FIGURES = {"ATE": "ate", "Acc": "accuracy", "Comp": "completeness", "Cham": "chamfer"}
MAIN = "main"
MAX_DEPTH = 4
DIFFERENCES = """\
- The paper ran on an RTX 5090 and a Core i9-12900KF, with XFeat and VGGT or Fast3R. The `classic`
  preset uses no network. Only the `paper` preset has the paper's parts and thresholds.
- The paper has no final bundle adjustment. Here the settings decide, and it is on by default.
  Table VIII is made without it.
- The paper resizes images to a longer side of 518 pixels. Here tracking works at up to the area of
  640x480.
- ATE is taken after Sim(3) alignment, over the posed frames of the largest segment. Tables I, II
  and IV also give it over the keyframes alone. Compare the share of frames posed, listed above.
- The paper uses every frame. A shortened or thinned copy of a sequence is not comparable; see the
  number of frames above.
- Clouds are scored as docs/evaluation.md describes. On Replica the fused cloud stands in for each
  keyframe's own depth map.
- FPS counts reading, refinement, fusion and, in a worker's first job, compiling. VRAM, in GB, is
  the peak of JAX's allocations over a worker's life, and is absent on a CPU.
- A figure followed by (n of m) is a mean over fewer sequences than the paper's. With several seeds,
  each sequence gives its mean, and nothing if a seed failed.
- The paper disagrees with itself. For 7-Scenes, table III gives 9.1 GB and table IV 11.4 GB, and
  with Fast3R they give 32 and 30 FPS. Its text gives 0.062, 0.072 and 0.051 m for the ATEs in the
  last row of table VIII. The tables are copied as printed.
"""


@dataclass(frozen=True)
class Results:
    """A batch's figures, as the cells of the paper's tables."""

    runs: list[tuple[Job, Outcome]]

    def value(self, data: str, scene: str, figure: str, settings: str = MAIN) -> float | None:
        """The mean over the seeds, if each of them has the figure."""
        values = [
            _with_derived(outcome.figures).get(figure)
            for job, outcome in self.runs
            if (job.sequence_name, job.settings_name) == (f"{data}/{scene}", settings)
        ]
        known = [value for value in values if value is not None]
        return fmean(known) if known and len(known) == len(values) else None

    def cell(self, data: str, column: str, figure: str = "ate", settings: str = MAIN) -> str:
        """One scene's figure, or a summary over the scenes if `column` is no scene."""
        figure = (FIGURES | {"VRAM": "device_gb", "FPS": "fps"}).get(column, figure)
        scenes = [column] if column in SCENES[data] else SCENES[data]
        values = [v for s in scenes if (v := self.value(data, s, figure, settings)) is not None]
        if not values:
            return "-"
        value = max(values) if column == "VRAM" else fmean(values)
        text = f"{value:.1f}" if column in ("VRAM", "FPS") else f"{value:.3f}"
        text = f"{value:.2f}" if figure.endswith("_cm") else text
        return text if len(values) == len(scenes) else f"{text} ({len(values)} of {len(scenes)})"


def find_sequences(folders: tuple[Path, ...]) -> dict[str, Path]:
    """By names such as TUM/desk. Of two copies, the one under the earlier folder is taken."""
    found: dict[str, Path] = {}
    for root in folders:
        if not root.is_dir():
            raise Ec3rError(f"{root} is not a folder")
        for folder in _walk(Path(os.path.abspath(root)), MAX_DEPTH):
            path = re.sub(r"(room|office)_(\d)$", r"\1\2", folder.as_posix().lower())
            for data, (ending, content) in LAYOUTS.items():
                for scene in SCENES[data]:
                    if re.search(f"{ending.format(scene)}$", path) and any(folder.glob(content)):
                        found.setdefault(f"{data}/{scene}", folder)
    return found


def report(results: Results, tables: tuple[Table, ...]) -> str:
    """The Markdown: each table that there is data for, the runs, and the caveats."""
    present = {job.sequence_name.partition("/")[0] for job, _ in results.runs}
    parts = []
    for table in tables:
        data, title = TABLES[table]
        parts.append(f"## Table {table}: {title}\n")
        if data and data not in present:
            parts.append(f"No sequence of {data} was found.\n")
        else:
            header = ["Loops" if table == "VIII" else "System", *PAPER[table]["columns"]]
            parts.append(markdown(header, _rows(results, table)))
    header = ["Sequence", "Settings", "Seed", "Status", "Frames", "Posed", "Preset", "Device"]
    parts += ["## Runs\n", markdown(header, [_run_row(*run) for run in results.runs])]
    return "\n".join([*parts, "## Differences from the paper\n", DIFFERENCES])


def main(
    folders: tuple[Path, ...],
    /,
    out: Path = Path("runs/paper"),
    settings: Path | None = None,
    tables: tuple[Table, ...] = tuple(TABLES),
    seeds: tuple[int, ...] = (),
    workers: int | None = None,
    scheduler: str | None = None,
) -> None:
    """Prints the paper's tables as Markdown, with this system's figures beside the paper's.

    Args:
        folders: Where to look for TUM fr1, 7-Scenes and Replica.
        out: The batch's folder.
        settings: A TOML file of settings. None means the defaults.
        tables: The tables to make. VIII takes four more runs of each sequence.
        seeds: Average over these seeds.
        workers: How many local worker processes to use. None means one for each device.
        scheduler: Run on the Dask cluster whose scheduler has this address.
    """
    chosen = read_settings(settings) if settings else Settings()
    found, jobs = find_sequences(folders), []
    wanted = {TABLES[table][0] for table in tables}
    for name, path in found.items():
        variants = {MAIN: chosen} if name.partition("/")[0] in wanted else {}
        for loops in PAPER["VIII"]["rows"] if "VIII" in tables else ():
            variants[f"loops-{loops}"] = replace(chosen, loops=loops, refine=False)
        jobs += plan({name: path}, variants, out, seeds)
    if not jobs:
        raise Ec3rError(
            "found no sequence for these tables; name a folder that holds, for example,"
            " rgbd_dataset_freiburg1_desk, chess/seq-01 or room0"
        )
    say = partial(print, file=sys.stderr)
    outcomes = run_batch(jobs, out, workers=workers, scheduler=scheduler, say=say)
    print(report(Results(list(zip(jobs, outcomes, strict=True))), tables), end="")
    if failed := sum(outcome.status == "failed" for outcome in outcomes):
        raise Ec3rError(f"{failed} of {len(jobs)} runs failed; see {out / 'results.md'}")


def _walk(folder: Path, depth: int) -> Iterator[Path]:
    """Follows links, which is how data sets are often gathered; `depth` ends any cycle."""
    yield folder
    for name in sorted(next(os.walk(folder), ("", [], []))[1]) if depth else ():
        if not name.startswith("."):
            yield from _walk(folder / name, depth - 1)


def _with_derived(figures: dict[str, float]) -> dict[str, float]:
    rate = {"fps": figures["frames"] / figures["seconds"]} if figures else {}
    return figures | rate | {f"{n}_cm": 100 * figures[n] for n in FIGURES.values() if n in figures}


def _rows(results: Results, table: Table) -> Iterator[list[str]]:
    data, columns, cell = TABLES[table][0], PAPER[table]["columns"], results.cell
    for name, figures in PAPER[table]["rows"].items():
        yield [f"{name}, paper" if table == "VIII" else f"paper, {name}", *figures]
        if table == "VIII":
            ours = (cell(d, c, settings=f"loops-{name}") for d, c in map(str.split, columns))
            yield [f"{name}, ec3r-jax", *ours]
    if table == "V":
        pairs = ((cell(data, c, "accuracy_cm"), cell(data, c, "completeness_cm")) for c in columns)
        yield ["ec3r-jax", *map(" / ".join, pairs)]
    elif table != "VIII":
        yield ["ec3r-jax", *(cell(data, column) for column in columns)]
    if table in ("I", "II", "IV"):
        yield ["ec3r-jax, keyframes", *(cell(data, column, "ate_keyframes") for column in columns)]


def _run_row(job: Job, outcome: Outcome) -> list[Cell]:
    figures = outcome.figures
    size = (figures["frames"], f"{figures['posed']:.1%}") if figures else (None, None)
    names = job.sequence_name, job.settings_name, job.settings.seed
    return [*names, outcome.status, *size, outcome.preset, outcome.device]


if __name__ == "__main__":
    try:
        tyro.cli(main)
    except (Ec3rError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
