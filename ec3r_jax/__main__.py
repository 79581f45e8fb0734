"""`python -m ec3r_jax` is the `ec3r` command."""

import sys

from ec3r_jax.cli import main

sys.exit(main())
