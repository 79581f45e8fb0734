"""Tables whose columns are found by the names in their header, and without one by position."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ec3r_jax.errors import Ec3rError
from ec3r_jax.io.text import (
    Row,
    data_rows,
    is_comment,
    is_number,
    read_lines,
    split_fields,
    to_numbers,
)

# The letter of a vector, and what headers call it once `_plain` has been applied.
_VECTORS = {
    "t": "|t|p|pos|position|trans|translation|prsr",
    "q": "q|quat|quaternion|ori|orientation|rot|rotation|qrs",
    "w": "w|g|gyr|gyro|gyroscope|omega|angvel|angularvelocity|rotationrate|wrss",
    "a": "a|acc|accel|accelerometer|acceleration|linacc|linearacceleration|arss",
    "v": "v|vg|vel|velocity|speed|linearvelocity|vrsr",
}
_NAMES = {
    "time": "t|ts|times?|(time|header)?stamps?|secs?|seconds",
    "file": "file|filename|name|image|imagename|path",
    "battery": "(bat|batt|battery|charge|soc)(level|percent|percentage|pct)?",
    **{angle: angle for angle in ("roll", "pitch", "yaw")},
    **{v + a: f"({words}){a}|{a}({words})" for v, words in _VECTORS.items() for a in "xyz"},
    "qw": f"(|{_VECTORS['q']})w",
    **{f"r{row}{column}": f"[rm]{row}{column}" for row in "1234" for column in "1234"},
}
_PER_UNIT = {
    **{"s": 1, "sec": 1, "ms": 1e3, "us": 1e6, "µs": 1e6, "ns": 1e9, "m": 1, "cm": 1e2, "mm": 1e3},
    **{"rad": 1, "rad/s": 1, "cm/s": 1e2, "km/h": 3.6, "g": 1 / 9.80665},
    **dict.fromkeys(("deg", "°", "degrees", "deg/s", "°/s", "degs^-1", "dps"), 180 / math.pi),
}
"""How many of each there are in the SI unit."""
_BRACKETED = re.compile(r"\s*[\[(]([^\])]*)[\])]")


class Column(NamedTuple):
    at: int
    per_unit: float | None = None
    """None if the header gives no unit."""


class Table(NamedTuple):
    rows: list[Row]
    """With the fields that were asked for, in that order."""
    per_unit: list[float | None]


def read_table(
    path: Path,
    names: Sequence[str],
    *,
    optional: str | None = None,
    or_more: bool = False,
    per_second: float = 1.0,
) -> Float[np.ndarray, "n c"]:
    """These columns in SI units, then `optional` if the table has it.

    With `or_more`, unnamed further columns are ignored. `per_second` is the unit of a time whose
    header states none.
    """
    rows, per_unit = read_fields(path, names, optional=optional)
    count = len(names) + bool(optional and rows and len(rows[0].fields) > len(names))
    table = to_numbers(path, rows, count, or_more)
    for column, name in enumerate([*names, optional][:count]):
        table[:, column] /= in_unit(table[:, column], name, per_unit[column], per_second)
    return table


def in_unit(values: np.ndarray, name: str | None, stated: float | None, per_second: float) -> float:
    """Seconds are often saved under EuRoC's header, which says nanoseconds."""
    if stated == 1e9 and 0 < np.median(np.abs(np.diff(values)) if values[1:].size else 1) < 1:
        return 1.0
    return stated or (per_second if name == "time" else 1.0)


def read_fields(
    path: Path, names: Sequence[str], *, optional: str | None = None, max_fields: int = 0
) -> Table:
    """As text. `max_fields` is that of `data_rows`, for a table that is read by position."""
    lines, wanted = read_lines(path), [*names, *filter(None, [optional])]
    first = next((i for i, (_, line) in enumerate(lines) if _is_data(line)), len(lines))
    for at in reversed(range(first if lines[first:] else 0)):
        place, titles = lines[at][0], header_titles(lines[at][1])
        found = _columns(titles, wanted)
        if len(found.keys() & set(names)) < min(len(names) // 2 + 1, 4):  # A title or a remark.
            continue
        width = len(split_fields(lines[first][1]))
        is_whole = len(titles) == width and found.keys() >= set(names)
        has_extras = is_whole and width > len(found.keys() & set(wanted))
        if _is_usual(place, titles, found, wanted, width) and not has_extras:
            units = [found[name][0].per_unit if name in found else None for name in wanted]
            return Table(data_rows(lines, max_fields), units)
        columns = _checked(place, found, names, optional, len(titles), width)
        rows = [Row(p, split_fields(line)) for p, line in lines[first:] if not is_comment(line)]
        picked = [_picked(row, columns, width) for row in rows]
        return Table(picked, [column.per_unit for column in columns])
    return Table(data_rows(lines, max_fields), [None] * len(wanted))


def header_titles(line: str) -> list[tuple[str, str]]:
    """Each column's name and unit, in lower case."""
    line = line.strip(' \t\xa0\ufeff#%/",;').rpartition(":")[2]
    line = _BRACKETED.sub(lambda unit: "@" + re.sub(r"[\s,;]", "", unit[1]), line)
    separator = r"[,;\t]" if re.search(r"[,;\t]", line) else r"\s+"
    titles = (title.strip(" \xa0\"'").lower() for title in re.split(separator, line.strip()))
    return [(title.partition("@")[0], title.partition("@")[2]) for title in titles]


def _is_data(line: str) -> bool:
    fields = split_fields(line)
    numbers = sum(map(is_number, fields))
    return not is_comment(line) and 2 * numbers >= len(fields)


def _columns(titles: list[tuple[str, str]], wanted: list[str]) -> dict[str, list[Column]]:
    """Where each name that is known stands."""
    found: dict[str, list[Column]] = {}
    from_zero = any(re.fullmatch("[rm]00", _plain(title)) for title, _ in titles)
    has_stamp = any("header" in title and "stamp" in title for title, _ in titles)
    for index, (title, unit) in enumerate(titles):
        stem, ending = [*re.split(r"[_ ](?=[^_ ]+$)", title), ""][:2]
        if not unit and ending in _PER_UNIT:
            title, unit = stem, ending
        plain, unit = _plain(title), "ns" if title == "field.header.stamp" else unit
        if from_zero:
            plain = re.sub(r"\d", lambda digit: str(int(digit[0]) + 1), plain)
        if has_stamp and plain == "time":  # When ROS recorded it.
            continue
        if name := next((n for n in (*wanted, *_NAMES) if re.fullmatch(_NAMES[n], plain)), None):
            name = {"r14": "tx", "r24": "ty", "r34": "tz"}.get(name, name)
            found.setdefault(name, []).append(Column(index, _PER_UNIT.get(unit)))
    return found


def _plain(title: str) -> str:
    return re.sub(r"^(field|pose|imu|camera|cam)+", "", re.sub(r"[\W_]", "", title))


def _is_usual(
    place: str,
    titles: list[tuple[str, str]],
    found: dict[str, list[Column]],
    wanted: list[str],
    width: int,
) -> bool:
    """Whether the header says nothing against the usual order."""
    if "qw" in wanted and (unclear := [t for t, _ in titles if re.fullmatch(r"q\D*\d", t)]):
        raise Ec3rError(
            f"{place}: the header does not say whether {unclear[0]} is w or x; name the columns"
            " qx, qy, qz and qw"
        )
    at = sorted((column.at, name) for name, columns in found.items() for column in columns)
    if len(titles) != width:  # It may be a sentence.
        order = [wanted.index(name) for _, name in at if name in wanted]
        return order == sorted(set(order))
    return all(wanted[i : i + 1] == [name] for i, name in at)


def _checked(
    place: str,
    found: dict[str, list[Column]],
    names: Sequence[str],
    optional: str | None,
    titles: int,
    width: int,
) -> list[Column]:
    if titles != width:
        raise Ec3rError(
            f"{place}: the header is in another order than {' '.join(names)}, but has {titles}"
            f" names for {width} columns"
        )
    chosen = [*names, *([optional] if optional and optional in found else [])]
    for name in chosen:
        if len(columns := found.get(name, [])) > 1:
            both = " and ".join(str(column.at + 1) for column in columns)
            raise Ec3rError(f"{place}: the header is ambiguous: columns {both} may each be {name}")
    if missing := [name for name in names if name not in found]:
        raise Ec3rError(
            f"{place}: the header has no column for {', '.join(missing)}; name the columns"
            f" {' '.join(names)}, in any order"
        )
    return [found[name][0] for name in chosen]


def _picked(row: Row, columns: list[Column], width: int) -> Row:
    if len(row.fields) != width:
        raise Ec3rError(f"{row.place}: expected {width} fields, found {len(row.fields)}")
    return Row(row.place, [row.fields[column.at] for column in columns])
