"""Find out before any work is spent whether the outputs can be written."""

import os
import tempfile
from argparse import Namespace
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from ppd_torch.cli._console import explain
from ppd_torch.cli.pipeline._jobs import FileJob, JobList
from ppd_torch.cli.pipeline._records import FOLDER, finished


def check_access(listed: JobList, options: Namespace, settings: dict[str, Any]) -> None:
    """Raise one error if nothing can be written. Otherwise mark the jobs that cannot be."""
    refusal = cache(_refusal)
    files = (options.report, options.preview, options.gallery)
    # A report that exists may be a device, such as /dev/stdout.
    folders = [path.parent for path in files if path and not os.path.lexists(path)]
    for folder in (*folders, options.save_psf, options.save_residual):
        if folder and (error := refusal(folder)):
            raise error
    refused = {}
    for index, job in enumerate(listed.jobs if options.output else ()):
        error = refusal(job.target.parent) or refusal(job.target.parent / FOLDER)
        if error and not _is_finished(job, settings):
            refused[index] = error
    if refused and len(refused) == len(listed.jobs):
        raise refused[0]
    for index, error in refused.items():
        obstacle = f"{error.filename}: {explain(error)}"
        listed.jobs[index] = replace(listed.jobs[index], obstacle=obstacle)


def _refusal(folder: Path) -> OSError | None:
    """Try to make a file, since permissions tell neither of quotas nor of what a server allows."""
    nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        return OSError(error.errno, f"it cannot be written to ({error.strerror})", str(nearest))
    return None


def _is_finished(job: FileJob, settings: dict[str, Any]) -> bool:
    with suppress(OSError):
        return finished(job.source, job.target, settings) is not None
    return False
