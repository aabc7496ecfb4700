"""How each file fared: as one line, and as JSON."""

import json
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Any

from ppd_torch import __version__
from ppd_torch.cli._console import UsageError
from ppd_torch.cli.pipeline._jobs import FileJob
from ppd_torch.datasets import atomic_file

_FORMAT, _VERSION = "ppd-torch report", 1
_STATUSES = ("done", "skipped", "failed", "pending")
_OVER_PAGES: dict[str, Any] = {"noise": fmean, "weight": fmean, "iterations": max, "converged": all}


@dataclass
class Outcome:
    job: FileJob
    status: str = "pending"
    seconds: float = 0.0
    error: str | None = None
    results: dict[str, Any] = field(default_factory=dict)


def summarise_pages(pages: list[dict[str, Any]], notes: list[str]) -> dict[str, Any]:
    """The results of a file, from those of its pages."""
    results: dict[str, Any] = {"notes": notes}
    for name, combine in _OVER_PAGES.items():
        if values := [page[name] for page in pages if name in page]:
            results[name] = combine(values)
    return results | {"pages": pages} if len(pages) > 1 else results


def summary_line(outcomes: list[Outcome], ignored: int, seconds: float) -> str:
    counts = Counter(outcome.status for outcome in outcomes)
    parts = [f"{counts[status]} {status}" for status in _STATUSES[: 3 + bool(counts["pending"])]]
    if ignored:
        parts.append(f"{ignored} of other types ignored")
    return f"{', '.join(parts)} in {seconds:.1f} s"


def check_report_path(path: Path, overwrite: bool) -> None:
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
        "files": [_entry(outcome) for outcome in outcomes],
        "ignored": ignored,
    }
    data = json.dumps(report, indent=1).encode() + b"\n"
    if path.is_symlink() or (path.exists() and not path.is_file()):  # Such as /dev/stdout.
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
        **dict.fromkeys(_OVER_PAGES),
        "seconds": round(outcome.seconds, 4),
        "error": outcome.error,
        "notes": [],
        **outcome.results,
    }
