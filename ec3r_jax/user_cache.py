"""Where weights and compiled programs are kept, unless the user names other places."""

import os
import sys
from pathlib import Path


def user_cache() -> Path:
    """`ec3r` in this system's usual folder for caches."""
    variable, default = {
        "darwin": ("XDG_CACHE_HOME", "~/Library/Caches"),
        "win32": ("LOCALAPPDATA", "~/AppData/Local"),
    }.get(sys.platform, ("XDG_CACHE_HOME", "~/.cache"))
    return Path(os.environ.get(variable) or default).expanduser() / "ec3r"
