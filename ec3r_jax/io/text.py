"""Tables in text files, however an editor or a spreadsheet saved them."""

import codecs
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ec3r_jax.errors import Ec3rError

MAX_TEXT_BYTES = 2**30
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PADDING = " \t\xa0,;\x1a\ufeff"
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?(nan|inf)\b", re.IGNORECASE)


class Row(NamedTuple):
    """The fields of one line, and the place to name in a message about them."""

    place: str
    fields: list[str]

    def number(self, column: int) -> float:
        """The field as a finite number."""
        field = self.fields[column]
        if not is_number(field) or not math.isfinite(float(field)):
            raise Ec3rError(f"{self.place}: {field!r} is not a finite number")
        return float(field)


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    """Decodes UTF-8, UTF-16 or UTF-32. Bytes of a legacy code page stay as file names keep them."""
    if path.is_dir():
        raise Ec3rError(f"{path} is a folder, not a file")
    if not path.is_file():
        raise Ec3rError(f"{path} is missing")
    if path.stat().st_size > limit:
        raise Ec3rError(f"{path} is larger than {limit >> 20} MiB, the limit for such a file")
    try:
        data = path.read_bytes()
    except OSError as error:
        raise Ec3rError(f"{path} cannot be read: {error.strerror}") from error
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    if encoding is None:
        return data.decode("utf-8-sig", "surrogateescape")
    return data.decode(encoding, "replace")


def read_lines(path: Path) -> list[tuple[str, str]]:
    """Those that are not blank, each after the place to name in a message about it."""
    lines = enumerate(read_text(path).splitlines(), 1)
    return [
        (f"{path}, line {number}", line) for number, line in lines if line.strip(_PADDING + '"')
    ]


def data_rows(lines: list[tuple[str, str]], max_fields: int = 0) -> list[Row]:
    """Those of a table whose first column is a number, without comments and header.

    With `max_fields`, the last field is the rest of the line, such as a name with spaces in it.
    """
    rows = [Row(place, split_fields(line, max_fields)) for place, line in lines]
    rows = [row for row in rows if any(row.fields) and not is_comment(row.fields[0])]
    start = next((i for i, row in enumerate(rows) if _NUMBER.match(row.fields[0])), len(rows))
    # A row whose first field is spoilt must not pass for a header.
    if 0 < start < len(rows) and _look_alike(rows[start - 1].fields, rows[start].fields):
        start -= 1
    return rows[start:]


def read_numbers(path: Path, columns: int) -> Float[np.ndarray, "n c"]:
    """A matrix of finite numbers, in float64. `tables.read_table` reads columns that have names."""
    return to_numbers(path, data_rows(read_lines(path)), columns)


def to_numbers(
    path: Path, rows: list[Row], columns: int, or_more: bool = False
) -> Float[np.ndarray, "n c"]:
    """With `or_more`, further columns are ignored."""
    table = []
    for row in rows:
        found = len(row.fields)
        if found < columns or (found > columns and not or_more):
            raise Ec3rError(f"{row.place}: expected {columns} numbers, found {found} fields")
        table.append([row.number(column) for column in range(columns)])
    if not table:
        raise Ec3rError(f"{path} holds no rows of numbers")
    return np.array(table)


def is_comment(line: str) -> bool:
    """A spreadsheet's error, such as #N/A, is a spoilt value."""
    return re.match(r"\s*#(?!N/A|(DIV/0|NULL|NUM|REF|VALUE)!|NAME\?)", line) is not None


def is_number(field: str) -> bool:
    return _NUMBER.fullmatch(field) is not None


def split_fields(line: str, max_fields: int = 0) -> list[str]:
    """The fields of one line of a table."""
    line = line.replace("\u2212", "-").strip(_PADDING)
    # A comma is a decimal mark only where something else plainly separates the fields.
    if ";" in line or re.match(r"[+-]?\d+,\d+(e[+-]?\d+)?\s+[^,\s]", line, re.IGNORECASE):
        line = re.sub(r"(?<=\d),(?=\d)", ".", line)
    fields = re.split(r"\s*[,;]\s*|\s+", line, maxsplit=max(max_fields - 1, 0))
    return [field.strip("\"'") for field in fields]


def _look_alike(fields: list[str], data: list[str]) -> bool:
    endings = {re.sub(r"[-\d]+", "0", row[-1]) for row in (fields, data)}
    return len(fields) >= len(data) and len(endings) == 1
