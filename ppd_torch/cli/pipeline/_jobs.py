"""Which file becomes which, settled before anything is read or written."""

import os
from argparse import Namespace
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from ppd_torch.cli._console import UsageError, explain
from ppd_torch.cli.pipeline._records import is_own
from ppd_torch.datasets import FORMATS, NO_IMAGES, format_of_name, list_folder


@dataclass(frozen=True)
class FileJob:
    name: str  # the source's path within IN
    source: Path
    target: Path
    format: str | None = None  # None keeps that of the source
    obstacle: str | None = None  # why it cannot be done


@dataclass
class JobList:
    jobs: list[FileJob] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)


def list_jobs(options: Namespace) -> JobList:
    source = Path(options.input).expanduser()
    if not source.exists():
        raise UsageError(f"there is no file or folder {source}")
    _check_depth(options.format, options.depth)
    extras = {real(path) for path in (options.report, options.preview) if path}
    # With only --preview there is no OUT, and the jobs serve to name the images.
    target = None if options.output is None else Path(options.output).expanduser()
    if source.is_dir():
        plan = _plan_folder(source, target, options.format, options.preview)
    else:
        plan = JobList([_plan_file(source, target, options)])

    inputs = {real(job.source) for job in plan.jobs}
    inputs |= {real(path) for path in (options.psf, options.mask) if path}
    targets = [real(job.target) for job in plan.jobs] if target else []
    if clash := extras & {*inputs, *targets}:
        raise UsageError(
            f"{clash.pop()} is an input or a result; give the report or preview another name"
        )
    for index, (job, place) in enumerate(zip(plan.jobs, targets, strict=False)):
        if place in inputs:
            obstacle = f"its result would replace the input {job.target}; choose another OUT"
            if not source.is_dir():
                raise UsageError(f"{job.source}: {obstacle}")
            plan.jobs[index] = FileJob(job.name, job.source, job.target, obstacle=obstacle)
    return plan


def real(path: Path) -> str:
    return os.path.normcase(os.path.realpath(path))


def _check_depth(wanted: str | None, depth: str | None) -> None:
    if wanted and depth not in (None, *FORMATS[wanted].depths):
        raise UsageError(f"{wanted.upper()} cannot hold depth {depth}; choose TIFF")


def _plan_file(source: Path, target: Path | None, options: Namespace) -> FileJob:
    if target is None:
        return FileJob(source.name, source, source)
    if target.is_dir() or options.output.endswith(("/", os.sep)):
        target /= _renamed(Path(source.name), options.format)
    wanted = format_of_name(target)
    if wanted is None and target.name != source.name:
        suffixes = ", ".join(kind.suffixes[0] for kind in FORMATS.values())
        raise UsageError(f"end OUT ({target}) in one of {suffixes}, or in / to make it a folder")
    if options.format not in (None, wanted):
        raise UsageError(f"--format {options.format} contradicts the name {target}")
    _check_depth(wanted, options.depth)
    if target.exists() and target.samefile(source):
        raise UsageError(f"OUT is the same file as IN ({source}); choose another name")
    renamed = target.suffix.lower() != source.suffix.lower()
    return FileJob(source.name, source, target, wanted if renamed else options.format)


def _plan_folder(
    source: Path, target: Path | None, wanted: str | None, sheet: Path | None
) -> JobList:
    if target and target.exists():
        if not target.is_dir():
            raise UsageError(f"IN is a folder, so OUT ({target}) must be one too")
        if target.samefile(source):
            raise UsageError(f"OUT is the same folder as IN ({source}); choose another")
    results = target if target and target.exists() else None
    listing = list_folder(source, lambda folder: bool(results and folder.samefile(results)))
    images = [path for path in listing.images if not (sheet and _is_sheet(source / path, sheet))]
    if not images and not listing.unreadable:
        raise UsageError(f"{source} {NO_IMAGES}")
    target = target or source
    jobs = [
        FileJob(path.as_posix(), source / path, target / name, wanted)
        for path, name in zip(images, _result_names(images, wanted), strict=True)
    ]
    for path, error in listing.unreadable:
        jobs.append(FileJob(path.as_posix(), source / path, target / path, obstacle=explain(error)))
    return JobList(jobs, [path.as_posix() for path in listing.others])


def _is_sheet(path: Path, sheet: Path) -> bool:
    return path.name == sheet.name and real(path) == real(sheet) and is_own(path)


def _renamed(path: Path, wanted: str | None) -> Path:
    if wanted in (None, format_of_name(path)):
        return path
    return path.with_suffix(FORMATS[wanted].suffixes[0])


def _result_names(paths: list[Path], wanted: str | None) -> list[Path]:
    """Where a new suffix would make two names one, it is appended: a.jpg becomes a.jpg.png."""
    names = [_renamed(path, wanted) for path in paths]
    uses = Counter(str(name).casefold() for name in names)
    for index, (path, name) in enumerate(zip(paths, names, strict=True)):
        if name != path and uses[str(name).casefold()] > 1:
            longer = path.with_name(path.name + name.suffix)
            while uses[str(longer).casefold()]:
                longer = longer.with_name(longer.name + name.suffix)
            uses[str(longer).casefold()] += 1
            names[index] = longer
    return names
