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
from ppd_torch.cli.pipeline._items import ItemResult, WorkItem
from ppd_torch.cli.pipeline._jobs import FileJob
from ppd_torch.core.notes import Note
from ppd_torch.datasets import atomic_file

_FORMAT, _VERSION = "ppd-torch report", 1
_STATUSES = ("done", "skipped", "failed", "pending")
# What can become of a file that is done, and how the summary says it. "changed" is said by a verb.
_EFFECTS = {
    "already_sharp": "already sharp",
    "in_doubt": "left alone because {} blur is unclear",
    "unchanged": "unchanged",
}
_VERBS = {"deblur": "sharpened", "denoise": "denoised", "degrade": "degraded"}
# Whoever left the blur to us has no kernel to mend, so all these doubts come to the same.
_DOUBTS = ("unclear", "unsure", "misfit", "noise")
_LEFT_ALONE = "left alone because its blur is unclear; to guess it, try --disk 3 --preview a.png"
_UNSURE = "its blur is uncertain; if you see halos or doubled edges, try --amount 0.5"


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

    @property
    def effect(self) -> str | None:
        """A key of `_EFFECTS`, or "changed". The records of earlier releases do not say."""
        return self.results.get("effect", "changed") if self.has_result else None


def summarise_items(
    items: list[WorkItem], file_notes: list[str], is_changed: bool = True
) -> dict[str, Any]:
    """The results of a file, from those of its items and from the notes on its format."""
    notes = [note if isinstance(note, Note) else Note(note, topic="file") for note in file_notes]
    notes += _merged_notes(items)
    results: dict[str, Any] = {"notes": notes, "warnings": [n for n in notes if n.is_warning]}
    results["effect"] = _effect([item.result for item in items], is_changed)
    results |= combined_facts([item.result.facts for item in items])
    results["advice"] = [*dict.fromkeys(in_plain_words(n, results) for n in results["warnings"])]
    if len(items) > 1:
        results["pages"] = [
            {"part": item.label, **item.result.facts, "notes": item.result.notes} for item in items
        ]
    return results


def in_plain_words(warning: Note, results: dict[str, Any]) -> str:
    """What to tell the person who took the picture."""
    if warning.topic not in _DOUBTS or not results.get("blur"):
        return warning
    return _LEFT_ALONE if results["effect"] == "in_doubt" else _UNSURE


def combined_facts(parts: list[dict[str, Any]]) -> dict[str, Any]:
    columns = {name: [facts[name] for facts in parts if name in facts] for name in _OVER_ITEMS}
    return {name: _OVER_ITEMS[name](values) for name, values in columns.items() if values}


def _effect(results: list[ItemResult], is_changed: bool) -> str:
    kinds = {(own.facts.get("blur") or {}).get("kind") for own in results if own.facts}
    if is_changed and kinds != {"none"}:  # Filling in masked pixels sharpens nothing.
        return "changed"
    notes = [Note(*note) for own in results for note in (own.estimate or {}).get("notes", ())]
    # The receipt of a chunk keeps no estimate, so its doubts are known only by their topics.
    searched = [own for own in results if own.facts.get("blur")]
    notes += [n for own in searched for n in own.notes if n.topic in ("misfit", "unclear", "stars")]
    if any(note.is_warning or note.topic == "unclear" for note in notes):
        return "in_doubt"
    return "already_sharp" if kinds == {"none"} else "unchanged"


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


def _counts(outcomes: list[Outcome]) -> tuple[Counter[str], Counter[str | None]]:
    """How many files have each status, and how many of those that are done have each effect."""
    effects = Counter(outcome.effect for outcome in outcomes if outcome.status == "done")
    return Counter(outcome.status for outcome in outcomes), effects


def summary_line(outcomes: list[Outcome], ignored: int, seconds: float, command: str) -> str:
    counts, effects = _counts(outcomes)
    owner = "its" if effects["in_doubt"] == 1 else "their"
    warned = [each for each in outcomes if each.results.get("warnings")]
    parts = {
        _VERBS[command]: effects["changed"],
        **{words.format(owner): effects[effect] for effect, words in _EFFECTS.items()},
        "skipped as done before": counts["skipped"],
        "failed": counts["failed"],
        "pending": counts["pending"],
        "with warnings": sum(each.effect != "in_doubt" for each in warned),
        "of other types ignored": ignored,
    }
    always = _VERBS[command], "failed"
    said = (f"{count} {words}" for words, count in parts.items() if count or words in always)
    return f"{', '.join(said)} in {seconds:.1f} s"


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
    counts, effects = _counts(outcomes)
    report = {
        "format": _FORMAT,
        "version": _VERSION,
        "release": __version__,
        "settings": settings,
        "summary": {status: counts[status] for status in _STATUSES}
        | {effect: effects[effect] for effect in ("changed", *_EFFECTS)}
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
        "advice": [],
        **outcome.results,
        "effect": outcome.results.get("effect"),
    }
