"""Read a table of numbers the way people, spreadsheets and programs write one."""

import codecs
import csv
import re
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = str.maketrans("\N{MINUS SIGN}\N{EN DASH}\xa0\u202f\u2009'", '--   "', "\ufeff\u200b\x1a")
# What a spreadsheet writes for a failed cell, such as #DIV/0!, is no comment.
_COMMENT = re.compile(r"(#(?![A-Z/0]+[!?]|N/A)|//|^\s*%|^sep=|^```).*")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?(/[1-9]\d*)?|[-+]?(nan|inf)", re.I)
_ONLY_NUMBERS = re.compile(r"""([-+.,;|/e"\s\d]|nan|inf)*""", re.I)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


class _Row(NamedTuple):
    line: int
    cells: list[str]


def parse_kernel(data: bytes, warn: Callable[[str], None] = warnings.warn) -> np.ndarray:
    """The (h, w) table of a text file.

    Text that is as likely to mean one table as another raises a ValueError that says so. If one
    reading is the usual one, it is returned, and `warn` is told of the other.
    """
    lines = _lines(_decode(data))
    numeric = [text for text in lines if _ONLY_NUMBERS.fullmatch(text) and re.search(r"\d", text)]
    separator = _separator(numeric or lines)
    rows = [_Row(number, _split(text, separator)) for number, text in enumerate(lines, 1)]
    rows = _without_labels([row for row in rows if row.cells])
    for row in rows:
        for cell in row.cells:
            if not _NUMBER.fullmatch(cell):
                found = f"{cell[:30]!r}, which is not a plain number" if cell else "an empty cell"
                raise ValueError(f"line {row.line} holds {found}; correct it")
        if len(row.cells) != len(rows[0].cells):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} numbers and line {rows[0].line} has "
                f"{len(rows[0].cells)}; make the rows equally long, and start other lines with #"
            )
    _check_commas(rows, separator)
    _check_thousands(rows, separator, warn)
    _check_counters(rows)
    return np.array([[_value(cell) for cell in row.cells] for row in rows])


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeError:  # A code page matters only to labels, which are dropped.
        text = data.decode("cp1252", "replace")
    if "\0" in text.rstrip("\0"):
        raise ValueError("it is neither text, .npy nor an image; save it as one of these")
    return text.rstrip("\0").translate(_PLAIN)


def _lines(text: str) -> list[str]:
    """The text of each row, without comments or brackets."""
    text = "\n".join(_COMMENT.sub("", line) for line in text.splitlines())
    # Python and JSON put each row in brackets, and MATLAB ends it with a semicolon.
    if match := re.fullmatch(r"[\w\s.=(]*\[(.*)\][\s);]*", text, re.S):
        text = match[1]
        if "[" in text:
            return [" ".join(row.split()) for row in re.findall(r"\[([^][]*)\]", text)]
        return text.replace(";", "\n").splitlines()
    return text.splitlines()


def _separator(lines: list[str]) -> str:
    """The character between cells, where a space stands for any run of white space."""
    text = "\n".join(line.strip() for line in lines)
    for separator in ";|":
        if separator in text:
            return separator
    words = text.split()
    if len(words) > len(lines) and all(re.fullmatch(r"[^,]+(,\d[^,]*)?", word) for word in words):
        return "\t" if "\t" in text and " " not in text else " "
    return "," if "," in text else " "


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(line.split())
    try:
        cells = [
            c.strip() for c in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        ]
    except csv.Error:
        cells = [line]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _without_labels(rows: list[_Row]) -> list[_Row]:
    """Drop titles, a header, the row names under its empty corner, and empty first columns."""
    width = len(rows[-1].cells) if rows else 0

    def is_label(cells: list[str]) -> bool:
        numbers = [bool(_NUMBER.fullmatch(cell)) for cell in cells if cell]
        # A row with a typing error is no title.
        return not any(numbers) or (not numbers[0] and len(cells) != width)

    start = next((index for index, row in enumerate(rows) if not is_label(row.cells)), None)
    if start is None:
        raise ValueError("it holds no numbers; write one row of the kernel on each line")
    header, rows = (rows[start - 1].cells if start else []), rows[start:]
    if len(rows) > 1 and not rows[0].cells[0] and rows[1].cells[0] and _counts(rows[0].cells[1:]):
        header, rows = rows[0].cells, rows[1:]
    named = len(header) == width and not header[0]
    while named or not any(row.cells[0] for row in rows):
        rows, named = [_Row(row.line, row.cells[1:] or [""]) for row in rows], False
        if all(row.cells == [""] for row in rows):
            break
    return rows


def _counts(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(cells == [str(n + first) for n in range(len(cells))] for first in (0, 1))


def _check_counters(rows: list[_Row]) -> None:
    """Refuse a first row or column 0, 1, 2, ... that may be the index of a data frame."""
    table = [row.cells for row in rows]
    columns = [list(column) for column in zip(*table, strict=True)]
    for (first, *rest), place, kind in ((table, "row", "columns"), (columns, "column", "rows")):
        fractional = any(not cell.lstrip("+-").isdecimal() for cells in rest for cell in cells)
        if rest and len(first) > 2 and _counts(first) and (fractional or len(rest) == len(first)):
            raise ValueError(
                f"it is ambiguous: its first {place} ({', '.join(first[:3])}, ...) may be a header "
                f"that numbers the {kind}; remove it, or write {first[0]}.0 if these are taps"
            )


def _check_commas(rows: list[_Row], separator: str) -> None:
    """Refuse a table in which a comma may either separate two numbers or be a decimal mark."""
    cells = [cell for row in rows for cell in row.cells]
    marked = [cell for cell in cells if "," in cell or "." in cell]
    if separator == "," and not marked and len(rows[0].cells) % 2 == 0:
        wholes, parts = cells[::2], cells[1::2]
        if all(re.fullmatch(r"\d+(e[-+]?\d+)?", part, re.I) for part in parts) and (
            len(rows[0].cells) == 2
            or (set(wholes) <= {"0", "-0"} and "0" not in parts)
            or any(re.match(r"0\d", part) for part in parts)
        ):
            raise ValueError(
                f"it is ambiguous: {wholes[0]},{parts[0]} on line {rows[0].line} may be two "
                "numbers or one with a decimal comma; use decimal points or semicolons"
            )
    if any("," in cell for cell in marked) and any("." in cell for cell in marked):
        raise ValueError("it is ambiguous: its numbers mix commas and points; use points only")


def _check_thousands(rows: list[_Row], separator: str, warn: Callable[[str], None]) -> None:
    """Counts such as 648, 2.269 and 972 may hold a thousands separator.

    That matters only beside cells without one, because a kernel is scaled to sum 1.
    """
    cells = [cell for row in rows for cell in row.cells]
    marked = [cell for cell in cells if "," in cell or "." in cell]
    plain = [abs(float(cell)) for cell in cells if cell.strip("+-0").isdecimal()]
    if not (marked and plain and all(_THOUSANDS.fullmatch(cell) for cell in marked)):
        return
    doubt = f"it is ambiguous: {marked[0]} may have a decimal mark or a thousands separator"
    remedy = "remove the separator, or add a fourth decimal"
    if separator == ";" or any("," in cell for cell in marked):
        raise ValueError(f"{doubt}; {remedy}")
    # Measured counts do not leap from one digit to four, so 1, 2.125, 1 has a decimal point.
    if max(plain) >= 10 or max(plain) > max(abs(_value(cell)) for cell in marked):
        warn(f"{doubt}, and was read as a decimal; {remedy}")


def _value(cell: str) -> float:
    numerator, _, denominator = cell.replace(",", ".").partition("/")
    return float(numerator) / float(denominator or 1)
