"""Giving freed memory back to the system."""

import ctypes
import sys


def release_freed() -> None:
    """glibc keeps what each thread frees for that thread, so large steps in a row add up."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
