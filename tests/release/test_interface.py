"""A program or a command line that was written for the release 0.1.0 keeps working."""

import json
import runpy
from pathlib import Path

import matplotlib
import pytest
from release.interface import described

HERE = Path(__file__).parent
OFFERED = dict(map(json.loads, (HERE / "interface.txt").read_text().splitlines()))


def accepts_every_call(new, old):
    """Positions, names and defaults stay, and what was added can be left out."""
    names, defaults = zip(*(p.partition("=")[::2] for p in new), strict=True) if new else ((), ())
    left = dict(zip((name.lstrip(".") for name in names), defaults, strict=True))
    for position, (name, _, default) in enumerate(p.partition("=") for p in old):
        in_place = name[0] in ".*" or names[position : position + 1] == (name,)
        found = left.pop(name.lstrip("."), None)
        if not in_place or found is None or default not in ("", found):
            return False
    return all(default or name[0] == "*" for name, default in left.items())


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        ("a b=1 .c=2", True),
        ("a=0 b=1 c=2 d=3 **rest", True),
        ("a .b=1 .c=2", False),
        ("a d=0 b=1 .c=2", False),
        ("a b=5 .c=2", False),
        ("a b=1", False),
        ("a b=1 .c=2 .d", False),
    ],
)
def test_the_comparison_notices_a_break(new, accepted):
    assert accepts_every_call(new.split(), ["a", "b=1", ".c=2"]) == accepted


def test_every_name_takes_the_arguments_that_it_took():
    for name, old in OFFERED.items():
        if name.startswith("ec3r_jax"):
            new = described(name)
            assert accepts_every_call(new, old) if isinstance(old, list) else new == old, name


@pytest.mark.parametrize("command", [name for name in OFFERED if name.startswith("ec3r ")])
def test_every_flag_and_choice_is_still_there(command):
    assert set(OFFERED[command]) <= set(described(command))


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize(
    ("name", "printed"), [("steps", "false loop"), ("own_parts", "with the odometer")]
)
def test_the_code_of_its_notebooks_runs(name, printed, capsys):
    """They assert their own results."""
    matplotlib.use("agg")
    runpy.run_path(str(HERE / f"{name}_notebook.txt"))
    assert printed in capsys.readouterr().out
