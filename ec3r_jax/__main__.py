"""The process of `ec3r`, and of `python -m ec3r_jax`."""

import gc
import sys

from ec3r_jax.cli import main
from ec3r_jax.runtime.memory import fit_address_limit
from ec3r_jax.user_cache import keep_traced_programs


def command() -> int:
    fit_address_limit()
    keep_traced_programs()
    gc.set_threshold(20_000)  # Imports and traces make many objects, and little garbage.
    try:
        return main()
    finally:
        gc.freeze()  # Otherwise the interpreter searches them all again as it ends.


if __name__ == "__main__":
    sys.exit(command())
