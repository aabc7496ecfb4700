"""The constants that were fitted to data, which `scripts/fit_constants.py` writes."""

import json
import re
from functools import cache
from pathlib import Path
from typing import Any

_PATH = Path(__file__).with_name("constants.json")
_LIST_OF_NUMBERS = re.compile(r"\[[-+.,\de\s]+\]")


def fitted(section: str) -> dict[str, Any]:
    """The constants of one section by name. A fitting script may change them in place."""
    return _sections()[section]


def store(section: str, values: dict[str, Any]) -> None:
    """Replace the constants of one section, and keep the others as they are in the file."""
    text = json.dumps(_sections.__wrapped__() | {section: values}, indent=1)
    # A row of a matrix reads better on one line.
    text = _LIST_OF_NUMBERS.sub(lambda row: "".join(row[0].split()), text)
    _PATH.write_text(text + "\n", encoding="utf-8")
    _sections.cache_clear()


@cache
def _sections() -> dict[str, Any]:
    return json.loads(_PATH.read_text(encoding="utf-8"))
