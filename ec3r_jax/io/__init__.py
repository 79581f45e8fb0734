"""Sequences in, run folders out."""

from ec3r_jax.io.run_folder import check_writable, read_run, write_run
from ec3r_jax.io.sequence import Sequence, open_sequence

__all__ = ["Sequence", "check_writable", "open_sequence", "read_run", "write_run"]
