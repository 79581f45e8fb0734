"""How a job ended, and job.json, the record by which a batch resumes."""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

from ec3r_jax.batch.jobs import Job, Selection
from ec3r_jax.errors import Ec3rError, check_version
from ec3r_jax.io import read_run
from ec3r_jax.io.files import write_atomically
from ec3r_jax.io.text import read_text
from ec3r_jax.settings import Settings

FORMAT_VERSION = 1
RECORD = "job.json"
_DAMAGE = (Ec3rError, OSError, AttributeError, KeyError, TypeError, ValueError)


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
    verdict: str = ""
    """The run's, on its own result."""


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
        if _is_request(record.pop("request"), job) and record["status"] == "done":
            read_run(job.folder)
            return Outcome(**record)
    return None


def _request(job: Job) -> dict[str, Any]:
    """Settings are spelt out for either kind of worker, so that a changed default counts too."""
    request = {
        "sequence": str(job.sequence),
        "fingerprint": job.fingerprint,
        "selection": job.selection._asdict(),
        "settings_on_cpu": asdict(job.settings.resolved(accelerated=False)),
        "settings_on_accelerator": asdict(job.settings.resolved(accelerated=True)),
    }
    return json.loads(json.dumps(request, default=lambda scalar: scalar.item()))


def _is_request(stored: dict[str, Any], job: Job) -> bool:
    """What an earlier release did not know counts as left at its default."""
    given = job.settings  # Its parts bring defaults of their own.
    parts = Settings(given.preset, given.features, given.reconstructor, given.embedding)
    usual = _request(replace(job, settings=parts, selection=Selection()))
    return _filled(stored, usual) == _request(job)


def _filled(stored: Any, usual: Any) -> Any:
    if not (isinstance(stored, dict) and isinstance(usual, dict)):
        return stored
    return usual | {key: _filled(value, usual.get(key)) for key, value in stored.items()}
