"""Which file becomes which. This is settled before any image is read or written."""

import os
import re
from argparse import Namespace
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path

from ppd_torch.cli._console import Remarks, UsageError, explain
from ppd_torch.cli.pipeline._passed_over import earlier_results, without_library
from ppd_torch.cli.pipeline._records import is_own, origin_of
from ppd_torch.datasets import (
    FORMATS,
    NO_IMAGES,
    RESULT_FORMATS,
    format_of_name,
    full_suffix,
    is_zarr,
    list_folder,
    result_format,
    with_format_suffix,
)


@dataclass(frozen=True)
class FileJob:
    """One input and the place of its result."""

    name: str  # The source's path within IN.
    source: Path
    target: Path
    format: str | None = None  # None keeps that of the source, if it can be written.
    obstacle: str | None = None  # Why the job cannot be done.


@dataclass
class JobList:
    jobs: list[FileJob] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)  # The files that cannot be read as images.


def list_jobs(options: Namespace, remarks: Remarks) -> JobList:
    """The jobs for IN and OUT. No result, report or other output may replace an input."""
    source = Path(options.input).expanduser()
    if not source.exists():
        raise UsageError(f"there is no file or folder {source}")
    _check_depth(options.format, options.depth)
    # With only --preview there is no OUT, and the jobs serve to name the images.
    target = None if options.output is None else Path(options.output).expanduser()
    is_folder = source.is_dir() and not is_zarr(source)
    if is_folder and options.command == "merge":
        listed, is_folder = _frame_jobs(source, target, options, remarks), False
    elif is_folder:
        listed = _folder_jobs(source, target, options, remarks)
    else:
        listed = JobList([_file_job(source, target, options)])

    is_chunked = any(format_of_name(job.target) == "zarr" for job in listed.jobs)
    if options.scheduler and not (is_chunked and options.command != "degrade"):
        raise UsageError("--scheduler restores the chunks of an OME-Zarr; end OUT in .zarr")

    inputs = {_real(job.source) for job in listed.jobs}
    inputs |= {_real(path) for path in (options.psf, options.mask) if path}
    targets = [_real(job.target) for job in listed.jobs] if target else []
    taken = {*inputs, *targets}
    for name in ("report", "preview", "gallery"):
        if path := getattr(options, name):
            if not taken.isdisjoint(_with_parents(_real(path))):
                raise UsageError(f"{path} is an input or a result; give the {name} another name")
            taken.add(_real(path))
    # An OME-Zarr is a folder, so a result could also lie within an input, or hold one.
    holding_inputs = {folder for path in inputs for folder in _with_parents(path)}
    for index, (job, place) in enumerate(zip(listed.jobs, targets, strict=False)):
        if place in holding_inputs or not inputs.isdisjoint(_with_parents(place)):
            obstacle = f"its result would replace the input {job.target}; choose another OUT"
            if not is_folder:
                raise UsageError(f"{job.source}: {obstacle}")
            listed.jobs[index] = replace(job, obstacle=obstacle)
    return listed


def _real(path: Path) -> str:
    return os.path.normcase(os.path.realpath(path))


def _with_parents(path: str) -> list[str]:
    return [path, *map(str, Path(path).parents)]


def _check_depth(wanted: str | None, depth: str | None) -> None:
    if wanted and depth not in (None, *FORMATS[wanted].depths):
        raise UsageError(f"{wanted.upper()} cannot hold depth {depth}; choose TIFF")


def _file_job(source: Path, target: Path | None, options: Namespace) -> FileJob:
    if target is None:
        return FileJob(source.name, source, source)
    is_folder = target.is_dir() or options.output.endswith(("/", os.sep))
    if is_folder and format_of_name(target) != "zarr":
        target /= _result_name(
            Path(source.name), options.format or ("zarr" if is_zarr(source) else None)
        )
    wanted = format_of_name(target)
    if wanted not in RESULT_FORMATS and (wanted or target.name != source.name):
        suffixes = ", ".join(FORMATS[name].suffixes[0] for name in RESULT_FORMATS)
        raise UsageError(f"end OUT ({target}) in one of {suffixes}, or in / to make it a folder")
    if options.format not in (None, wanted):
        raise UsageError(f"--format {options.format} contradicts the name {target}")
    _check_depth(wanted, options.depth)
    if target.exists() and target.samefile(source):
        raise UsageError(f"OUT is the same file as IN ({source}); choose another name")
    is_renamed = full_suffix(target).lower() != full_suffix(source).lower()
    return FileJob(source.name, source, target, wanted if is_renamed else options.format)


def _folder_jobs(
    source: Path, target: Path | None, options: Namespace, remarks: Remarks
) -> JobList:
    if target and target.exists():
        if not target.is_dir():
            raise UsageError(f"IN is a folder, so OUT ({target}) must be one too")
        if target.samefile(source):
            raise UsageError(f"OUT is the same folder as IN ({source}); choose another")
    results = target if target and target.exists() else None
    listing = list_folder(source, lambda folder: bool(results and folder.samefile(results)))
    unsupported = without_library(source, listing.images, remarks)
    left_out = unsupported | earlier_results(source, listing.images, remarks)
    images = [
        path
        for path in listing.images
        if path not in left_out and not _is_preview(source / path, options.preview)
    ]
    if not (images or listing.unreadable or unsupported):
        raise UsageError(f"{source} {NO_IMAGES}")

    target = target or source
    wanted = options.format or ("zarr" if format_of_name(target) == "zarr" else None)
    names = distinct_names(images, [_result_name(path, wanted) for path in images])
    jobs = [
        FileJob(path.as_posix(), source / path, target / name, wanted)
        for path, name in zip(images, names, strict=True)
    ]
    for path, error in listing.unreadable:
        jobs.append(FileJob(path.as_posix(), source / path, target / path, obstacle=explain(error)))
    return JobList(jobs, [path.as_posix() for path in sorted({*listing.others, *unsupported})])


def _frame_jobs(source: Path, target: Path | None, options: Namespace, remarks: Remarks) -> JobList:
    """A job for each image that lies directly in the folder. All have the first one's target."""
    listing = list_folder(source, lambda folder: format_of_name(folder) != "zarr")
    unsupported = without_library(source, listing.images, remarks)
    frames = [source / path for path in listing.images if path not in unsupported]
    # An earlier result would count twice what it was merged from.
    frames = [path for path in frames if not _is_merged(path)]
    if not frames:
        raise UsageError(f"{source} {NO_IMAGES}")
    frames.sort(key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), path.name))
    first = _file_job(frames[0], target, options)
    jobs = [replace(first, name=path.name, source=path) for path in frames]
    return JobList(jobs, [path.as_posix() for path in sorted({*listing.others, *unsupported})])


def _is_merged(path: Path) -> bool:
    origin = origin_of(path)
    return bool(origin and origin.settings.get("command") == "merge" and is_own(path))


def _is_preview(path: Path, preview: Path | None) -> bool:
    is_named = preview and path.name == preview.name and _real(path) == _real(preview)
    return bool(is_named) and is_own(path)


def _result_name(path: Path, wanted: str | None) -> Path:
    own = format_of_name(path)
    wanted = wanted or (own and result_format(own))
    return path if wanted in (None, own) else with_format_suffix(path, wanted)


def distinct_names(paths: list[Path], renamed: list[Path]) -> list[Path]:
    """Where a new suffix would make two names one, append it: a.jpg becomes a.jpg.png."""
    names = list(renamed)
    uses = Counter(str(name).casefold() for name in names)
    for index, (path, name) in enumerate(zip(paths, renamed, strict=True)):
        if name != path and uses[str(name).casefold()] > 1:
            longer = path.with_name(
                path.name + ".ome" * (".ome" in name.suffixes[-2:-1]) + name.suffix
            )
            while uses[str(longer).casefold()]:
                longer = longer.with_name(longer.name + name.suffix)
            uses[str(longer).casefold()] += 1
            names[index] = longer
    return names
