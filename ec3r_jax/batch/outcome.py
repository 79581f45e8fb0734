"""How a job ended, and job.json, the record by which a batch resumes."""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from ec3r_jax.batch.jobs import Job
from ec3r_jax.errors import Ec3rError, check_version
from ec3r_jax.io import read_run
from ec3r_jax.io.files import write_atomically
from ec3r_jax.io.text import read_text
from ec3r_jax.settings import Settings

FORMAT_VERSION = 1
RECORD = "job.json"
_DAMAGE = (Ec3rError, OSError, AttributeError, KeyError, TypeError, ValueError)
_LATER = ("use", "solver", "dense_method", "edge_terms")


@dataclass(frozen=True)
class Outcome:
    """The state of a job."""

    status: Literal["pending", "running", "done", "failed"]
    figures: dict[str, float] = field(default_factory=dict)
    """By the names in docs/batch.md."""
    notes: list[str] = field(default_factory=list)
    """Why it failed, the run's warnings, and why a figure is absent."""
    preset: str = ""
    """What the settings' preset came to on the worker."""
    device: str = ""
    pid: int | None = None
    """Of the worker's process."""
    traceback: str = ""
    """Of a failure that was not the input's or the settings' fault."""


def write_outcome(job: Job, outcome: Outcome) -> None:
    """Replaces the job's record."""
    record = {"format_version": FORMAT_VERSION, "request": _request(job), **asdict(outcome)}
    write_atomically(job.folder / RECORD, (json.dumps(record, indent=1) + "\n").encode())


def finished(job: Job) -> Outcome | None:
    """The stored outcome, if this very job is done and its run folder is whole."""
    path = job.folder / RECORD
    try:
        record = json.loads(read_text(path))
        version = int(record.pop("format_version"))
    except _DAMAGE:
        return None
    check_version(path, version, FORMAT_VERSION)
    with suppress(*_DAMAGE):
        if record.pop("request") == _request(job) and record["status"] == "done":
            read_run(job.folder)
            return Outcome(**record)
    return None


def _request(job: Job) -> dict[str, Any]:
    """Settings are spelt out for either kind of worker, so that a changed default counts too."""
    selection = job.selection._asdict()
    if job.selection.topic is None:  # As in the jobs that were stored before there was one.
        del selection["topic"]
    request = {
        "sequence": str(job.sequence),
        "fingerprint": job.fingerprint,
        "selection": selection,
        "settings_on_cpu": _spelt_out(job.settings.resolved(accelerated=False)),
        "settings_on_accelerator": _spelt_out(job.settings.resolved(accelerated=True)),
    }
    return json.loads(json.dumps(request, default=lambda scalar: scalar.item()))


def _spelt_out(settings: Settings) -> dict[str, Any]:
    """Without the later settings that are not in use, as the jobs stored before those existed."""
    fields, usual = asdict(settings), asdict(Settings())
    if settings.edge_terms == "none":
        for name in ("cycle_weight", "angle_weight", "collinearity_weight"):
            del fields["thresholds"][name]
    unused = {name for name in _LATER if fields[name] == usual[name]}
    return {name: value for name, value in fields.items() if name not in unused}
