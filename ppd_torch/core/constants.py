"""The constants that were fitted to data, which `scripts/fit_constants.py` writes."""

import json
from functools import cache
from pathlib import Path
from typing import Any


@cache
def fitted(section: str) -> dict[str, Any]:
    """The constants of one section by name. A fitting script may change them in place."""
    return json.loads(_path(section).read_text(encoding="utf-8"))


def store(section: str, values: dict[str, Any]) -> None:
    """Replace the constants of one section."""
    _path(section).write_text(json.dumps(values, indent=1) + "\n", encoding="utf-8")
    fitted.cache_clear()


def _path(section: str) -> Path:
    return Path(__file__).with_name(f"constants-{section}.json")
