"""Sequences in, run folders out."""

from ec3r_jax.io.inputs.sequence import Sequence, open_sequence
from ec3r_jax.io.inputs.streams import open_stream
from ec3r_jax.io.runs.run_folder import check_writable, read_run, write_run

__all__ = ["Sequence", "check_writable", "open_sequence", "open_stream", "read_run", "write_run"]
