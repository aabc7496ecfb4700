"""The outcome of each file, and of the run: as one line, and as JSON."""

import json
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Any

from ppd_torch import __version__
from ppd_torch.cli._console import Remarks, UsageError
from ppd_torch.cli.pipeline._items import WorkItem
from ppd_torch.cli.pipeline._jobs import FileJob
from ppd_torch.core.notes import Note
from ppd_torch.datasets import atomic_file

_FORMAT, _VERSION = "ppd-torch report", 1
_STATUSES = ("done", "skipped", "failed", "pending")


def _common(values: list[Any]) -> Any:
    return values[0] if all(value == values[0] for value in values) else None


# How the facts of a file follow from those of its items.
_OVER_ITEMS: dict[str, Any] = {
    **{"noise": fmean, "weight": fmean, "iterations": max, "converged": all, "misfit": max},
    **dict.fromkeys(("prior", "likelihood", "linear_light", "blur"), _common),
}


@dataclass
class Outcome:
    """What has become of one file."""

    job: FileJob
    status: str = "pending"
    seconds: float = 0.0
    error: str | None = None
    results: dict[str, Any] = field(default_factory=dict)

    @property
    def has_result(self) -> bool:
        return self.status in ("done", "skipped")


def summarise_items(items: list[WorkItem], file_notes: list[str]) -> dict[str, Any]:
    """The results of a file, from those of its items and from the notes on its format."""
    notes = [*(n if isinstance(n, Note) else Note(n) for n in file_notes), *_merged_notes(items)]
    results: dict[str, Any] = {"notes": notes, "warnings": [n for n in notes if n.is_warning]}
    results |= combined_facts([item.result.facts for item in items])
    if len(items) > 1:
        results["pages"] = [
            {"part": item.label, **item.result.facts, "notes": item.result.notes} for item in items
        ]
    return results


def combined_facts(parts: list[dict[str, Any]]) -> dict[str, Any]:
    columns = {name: [facts[name] for facts in parts if name in facts] for name in _OVER_ITEMS}
    return {name: _OVER_ITEMS[name](values) for name, values in columns.items() if values}


def _merged_notes(items: list[WorkItem]) -> list[Note]:
    """Notes that differ only in their numbers are given once, so a long stack takes few lines."""
    alike: dict[str, list[tuple[str, Note]]] = {}
    for item in items:
        for note in item.result.notes:
            alike.setdefault(re.sub(r"[\d.,]+", "", note), []).append((item.label, note))
    merged = []
    for found in alike.values():
        label, note = found[0]
        if len(items) > 1 and [other for _, other in found] != [note] * len(items):
            where = f"{label}, and {len(found) - 1} more" if found[1:] else label
            text = note if note.topic == "kernel" else f"{note} ({where})"
            note = Note(text, note.is_warning, note.topic)
        merged.append(note)
    return merged


def summary_line(outcomes: list[Outcome], ignored: int, seconds: float) -> str:
    counts = Counter(outcome.status for outcome in outcomes)
    parts = [f"{counts[status]} {status}" for status in _STATUSES[: 3 + bool(counts["pending"])]]
    if doubtful := sum(bool(outcome.results.get("warnings")) for outcome in outcomes):
        parts.append(f"{doubtful} with warnings")
    if ignored:
        parts.append(f"{ignored} of other types ignored")
    return f"{', '.join(parts)} in {seconds:.1f} s"


def check_report_path(path: Path, overwrite: bool) -> None:
    """Refuse to replace a file that is not an earlier report."""
    if path.is_dir():
        raise UsageError(f"--report {path} is a folder; name a file")
    if overwrite or not path.is_file() or not path.stat().st_size:
        return
    with suppress(ValueError, KeyError, TypeError):
        if json.loads(path.read_bytes())["format"] == _FORMAT:
            return
    raise UsageError(f"--report {path} exists and is no report; pass --overwrite to replace it")


def write_report(
    path: Path,
    outcomes: list[Outcome],
    ignored: list[str],
    settings: dict[str, Any],
    remarks: Remarks,
    seconds: float,
) -> None:
    counts = Counter(outcome.status for outcome in outcomes)
    report = {
        "format": _FORMAT,
        "version": _VERSION,
        "release": __version__,
        "settings": settings,
        "summary": {status: counts[status] for status in _STATUSES}
        | {"seconds": round(seconds, 3)},
        "notes": remarks.notes,
        "warnings": remarks.warnings,
        "files": [_entry(outcome) for outcome in outcomes],
        "ignored": ignored,
    }
    data = json.dumps(report, indent=1).encode() + b"\n"
    if path.is_symlink() or (path.exists() and not path.is_file()):  # It may be /dev/stdout.
        path.write_bytes(data)
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_file(path) as file:
        file.write(data)


def _entry(outcome: Outcome) -> dict[str, Any]:
    return {
        "input": str(outcome.job.source),
        "output": str(outcome.job.target),
        "status": outcome.status,
        **dict.fromkeys(_OVER_ITEMS),
        "seconds": round(outcome.seconds, 4),
        "error": outcome.error,
        "notes": [],
        "warnings": [],
        **outcome.results,
    }
