"""Calibrations that are neither YAML, XML nor JSON, as fields under the names that those use."""

import re
from pathlib import Path
from typing import Any

from ec3r_jax.errors import Ec3rError
from ec3r_jax.io.tables import header_titles
from ec3r_jax.io.text import Row, data_rows, is_number, split_fields

Fields = dict[str, Any]
LINE = ("fx", "fy", "cx", "cy", "k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")
_COLMAP = {
    "SIMPLE_PINHOLE": "f cx cy",
    "PINHOLE": "fx fy cx cy",
    "SIMPLE_RADIAL": "f cx cy k1",
    "RADIAL": "f cx cy k1 k2",
    "OPENCV": "fx fy cx cy k1 k2 p1 p2",
    "FULL_OPENCV": " ".join(LINE),
    "SIMPLE_RADIAL_FISHEYE": "f cx cy k1",
    "RADIAL_FISHEYE": "f cx cy k1 k2",
    "OPENCV_FISHEYE": "fx fy cx cy k1 k2 k3 k4",
}
_PAIR = re.compile(
    r"""["']?([a-z][\w.]*)["']?(?:\s*[:=,;]\s*|\s+)["']?"""
    r"""([-+]?[\d.]+(?:,\d+)?(?:e[-+]?\d+)?|(?<=[:=\s])[a-z][\w-]*)["']?(?:\s*px\b)?[\s,;]*""",
    re.I,
)


def named_values(text: str) -> list[tuple[str, str]]:
    """Of text that holds `fx = 517.3`, `fy: 516.5` and the like, and nothing else but titles."""
    lines = [
        re.sub(r"(^|\s)#.*", "", line).strip() for line in text.replace("\u2212", "-").split("\n")
    ]
    first = next(
        (
            i
            for i, line in enumerate(lines)
            if re.search(r"[=:,;\s]\"?[-+.]?\d", line) and _PAIR.match(line)
        ),
        0,
    )
    body = [line for line in lines[first:] if line.strip(",;")]
    if any(_PAIR.sub("", line) for line in body):
        return []
    pairs = [(key, value.replace(",", ".")) for line in body for key, value in _PAIR.findall(line)]
    return pairs if any(key.lower() in ("cx", "c_x") and is_number(v) for key, v in pairs) else []


def colmap_cameras(lines: list[tuple[str, str]]) -> dict[str, tuple[str, Fields]]:
    """Of a cameras.txt, by their numbers. Each comes with its place in the file."""
    cameras = {}
    for place, line in lines:
        if re.match(r"\s*\d+\s+[A-Z][A-Z_\d]+\s+\d+\s+\d+\s", line):
            number, model, width, height, *values = line.split()
            if model not in _COLMAP:
                raise Ec3rError(f"{place}: the model {model} is not one of {', '.join(_COLMAP)}")
            if len(values) != len(names := _COLMAP[model].split()):
                raise Ec3rError(
                    f"{place}: {model} takes {_COLMAP[model]}, not {len(values)} numbers"
                )
            fields: Fields = dict(zip(names, values, strict=True)) | {"w": width, "h": height}
            fields["model"] = "fisheye" if "FISHEYE" in model else "opencv"
            cameras[number] = place, from_corner(place, fields)
    return cameras


def from_corner(place: str, fields: Fields) -> Fields:
    """COLMAP and nerfstudio put the first pixel's centre at (0.5, 0.5), and we at (0, 0)."""
    centre = {
        key: Row(place, [str(fields[key])]).number(0) for key in ("cx", "cy") if key in fields
    }
    return fields | {key: round(value - 0.5, 9) for key, value in centre.items()}


def tabled_camera(path: Path, lines: list[tuple[str, str]]) -> tuple[str, Fields] | None:
    """Of a matrix, or of one row with or without a header."""
    bare = [(place, re.sub(r"^\s*\w+\s*=|[\[\]]", " ", line)) for place, line in lines]
    rows = data_rows([(place, line) for place, line in bare if any(split_fields(line))])
    cells = [row.fields for row in rows]
    if len(cells) == 1:
        return _row(rows[0], [entry for entry in lines if not is_number(split_fields(entry[1])[0])])
    if len(cells) not in (3, 4) or {len(row) for row in cells[:3]} not in ({3}, {4}):
        return None
    is_square = len(cells[0]) == 4
    distortion = cells[3] if cells[3:] and not is_square else []
    return str(path), {"camera_matrix": [row[:3] for row in cells[:3]], "distortion": distortion}


def _row(row: Row, before: list[tuple[str, str]]) -> tuple[str, Fields] | None:
    place, words = row
    for header, line in reversed(before):
        names = [re.sub(r"(?<=^[fc])_", "", name) for name, _ in header_titles(line)]
        if len({*names} & {"f", *LINE[:4]}) < 3:
            continue
        if len(names) == len(words) and names != list(LINE[: len(names)]):
            if len(set(names)) < len(names):
                twice = next(name for name in names if names.count(name) > 1)
                raise Ec3rError(f"{header}: the header is ambiguous: it has {twice} twice")
            return place, dict(zip(names, words, strict=True))
        if (known := [name for name in names if name in LINE]) != list(LINE[: len(known)]):
            raise Ec3rError(
                f"{header}: the header is in another order than fx fy cx cy, but has {len(names)}"
                f" names for {len(words)} columns"
            )
        break
    if len(words) == 9 and [row.number(i) for i in (3, 6, 7, 8)] == [0, 0, 0, 1]:
        return place, {"camera_matrix": words}
    if len(words) not in (4, 8, 9, 12):
        return None
    return place, {"intrinsics": words[:4], "distortion": words[4:], "distortion_model": "radtan"}
