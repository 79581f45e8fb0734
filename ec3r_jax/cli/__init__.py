"""The `ec3r` command. Only the chosen subcommand's module is imported."""

import argparse
import difflib
import functools
import importlib
import inspect
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Any, get_args

import tyro

from ec3r_jax.errors import Ec3rError
from ec3r_jax.settings import Sensor, Settings

_SENSORS = set(get_args(Sensor))

# Words on the command line: the module in this package, its function, and a line of help.
COMMANDS = {
    "run": ("run", "run", "Turn a video or a folder of images into a trajectory and a cloud."),
    "demo": ("demo", "demo", "Run on a rendered room and report the error."),
    "eval": ("evaluate", "evaluate", "Score a run against a data set's ground truth."),
    "export": ("export", "export", "Write a run for COLMAP, nerfstudio and others, or as a mesh."),
    "view": ("view", "view", "Show a run in a browser."),
    "batch": ("batch", "batch", "Run sequences x settings x seeds into one table."),
    "ablate": ("ablate", "ablate", "Tabulate how much each threshold changes the error."),
    "tune": ("tune", "tune", "Tune thresholds on some sequences, into a settings file."),
    "weights fetch": ("weights", "fetch", "Download a network's checkpoint."),
    "weights convert": ("weights", "convert", "Convert a checkpoint for JAX."),
    "weights verify": ("weights", "verify", "Check converted weights."),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command and returns the exit status: 1 for a failure, 2 for wrong usage."""
    words = list(sys.argv[1:] if argv is None else argv)
    for name, (module, function, _) in COMMANDS.items():
        length = len(name.split())
        if words[:length] == name.split():
            return _call(name, module, function, _gathered(words[length:]))
    asked = " ".join(takewhile(lambda word: not word.startswith("-"), words[:2]))
    group = [name for name in COMMANDS if name.startswith(f"{asked} ".lstrip())]
    if not group:
        guesses = (difflib.get_close_matches(text, COMMANDS, 1) for text in (asked, words[0]))
        guess = next((found[0] for found in guesses if found), "--help")
        print(f"ec3r: unknown command {asked!r}; try `ec3r {guess}`", file=sys.stderr)
        return 2
    wanted = words[-1:] in (["-h"], ["--help"])
    print(_usage(group), file=sys.stdout if wanted else sys.stderr)
    return 0 if wanted else 2


def _gathered(arguments: list[str]) -> list[str]:
    """`--use a --use b` and `--use a,b` become one `--use a b`, last so that it takes no path."""
    rest: list[str] = []
    sensors: list[str] = []
    listing, first = False, 0
    for word in arguments:
        names = word.removeprefix("--use=").split(",")
        if word == "--use":
            listing, first = True, len(sensors)
        elif word.startswith("--use=") or (
            listing and not word.startswith("-") and (len(sensors) == first or {*names} <= _SENSORS)
        ):
            sensors += names
        else:
            listing = False
            rest.append(word)
    return [*rest, "--use", *sensors] if len(rest) < len(arguments) else rest


def _call(name: str, module: str, function: str, arguments: list[str]) -> int:
    try:
        command = getattr(importlib.import_module(f"{__name__}.{module}"), function)
        tyro.cli(_over_settings_file(command, arguments), args=arguments, prog=f"ec3r {name}")
    except (Ec3rError, OSError) as error:
        print("ec3r: error:", " ".join(str(error).splitlines()), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("ec3r: interrupted", file=sys.stderr)
        return 130
    return 0


def _over_settings_file(command: Callable[..., None], arguments: list[str]) -> Callable[..., None]:
    """`command`, with the file after `--settings` as the default of its `settings`.

    This comes before parsing, after which a flag given its usual default looks like one left out.
    """
    signature = inspect.signature(command)
    if "settings_file" not in signature.parameters:
        return command
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--settings", nargs="?")
    if (path := parser.parse_known_args(arguments)[0].settings) is None:
        return command
    from ec3r_jax.io.settings_file import read_settings

    stored = read_settings(path)

    @functools.wraps(command)
    def merged(*args: Any, settings: Settings, **kwargs: Any) -> None:
        thresholds = stored.thresholds | settings.thresholds
        command(*args, settings=replace(settings, thresholds=thresholds), **kwargs)

    # tyro would turn each entry of a default dictionary into a flag, in place of --thresholds.
    parameters = dict(signature.parameters)
    parameters["settings"] = parameters["settings"].replace(default=replace(stored, thresholds={}))
    vars(merged)["__signature__"] = signature.replace(parameters=list(parameters.values()))
    return merged


def _usage(names: list[str]) -> str:
    rows = [f"  {name:<17}{COMMANDS[name][2]}" for name in names]
    return "\n".join(["usage: ec3r COMMAND [--help] ...", "", "commands:", *rows])
