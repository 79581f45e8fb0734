"""Sequences x settings x seeds, into one table. Only the worker processes import JAX."""

from ec3r_jax.batch.jobs import Job, Selection, name_paths, plan
from ec3r_jax.batch.outcome import Outcome
from ec3r_jax.batch.runner import run_batch

__all__ = ["Job", "Outcome", "Selection", "name_paths", "plan", "run_batch"]
