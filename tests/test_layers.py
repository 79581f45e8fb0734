"""Imports point one way, and help needs no JAX."""

import re
import subprocess
import sys
from pathlib import Path

import ec3r_jax

CORE = ["geometry", "solvers", "networks", "features", "slam", "gradients"]
LAYERS = [*CORE, "io", "export", "evaluation", "batch", "studies", "cli"]


def test_no_package_imports_from_one_above_it():
    root = Path(ec3r_jax.__file__).parent
    assert {p.parent.name for p in root.glob("*/__init__.py")} <= set(LAYERS)
    for level, layer in enumerate(LAYERS):
        for path in (root / layer).rglob("*.py"):
            used = set(
                re.findall(r"(?:from|import) ec3r_jax(?:\.| import )(\w+)", path.read_text())
            )
            assert not used & set(LAYERS[level + 1 :]), path


def test_every_public_name_resolves():
    assert all(getattr(ec3r_jax, name).__name__ == name for name in ec3r_jax.__all__)


def test_help_does_not_import_jax():
    program = """
import contextlib, sys
from ec3r_jax.cli import COMMANDS, main
for words in ["", *COMMANDS]:
    with contextlib.suppress(SystemExit):
        main([*words.split(), "--help"])
sys.exit("jax" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0 and "--overwrite" in done.stdout, done.stderr
