"""The kernels that finished results were made with, and --save-psf."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from torch import Tensor

from ppd_torch.cli._console import explain, say
from ppd_torch.cli.kernels._known import PsfSource
from ppd_torch.cli.kernels._unknown import from_record
from ppd_torch.cli.pipeline._items import WorkItem
from ppd_torch.cli.pipeline._jobs import FileJob, distinct_names
from ppd_torch.cli.pipeline._open_files import FileOptions, read_items
from ppd_torch.cli.pipeline._records import origin_of, publish, sweep
from ppd_torch.cli.pipeline._report import Outcome
from ppd_torch.operators import VaryingBlur


def used_kernels(
    job: FileJob, psf_for: PsfSource, items: Callable[[], list[WorkItem]]
) -> dict[str, np.ndarray]:
    """A result's kernels, by the label of the first item that each was used for.

    Estimates come from the result's record, so they are also there for the files of an earlier
    run. A known blur is made again, from the traits of the input's items.
    """
    if (origin := origin_of(job.target)) and origin.estimates:
        return {label: from_record(kept).psf.numpy() for label, kept in origin.estimates.items()}
    kernels: dict[str, np.ndarray] = {}
    for item in items():
        psf = psf_for(item.traits)
        if isinstance(psf, VaryingBlur):
            return {item.label: psf.kernels.cpu().numpy()}
        if isinstance(psf, Tensor):
            taps = (psf[0] if psf.ndim > len(item.traits.shape) and len(psf) == 1 else psf).numpy()
            if not any(np.array_equal(taps, other) for other in kernels.values()):
                kernels[item.label] = taps
    return kernels


def save_kernels(
    folder: Path, outcomes: list[Outcome], psf_for: PsfSource, options: FileOptions
) -> bool:
    """Write the kernel of a.jpg as a.npy, or several as a.jpg/page-1.npy and so on.

    Returns:
        Whether all could be written.
    """
    inputs = [Path(outcome.job.name) for outcome in outcomes]
    names = distinct_names(inputs, [path.with_suffix(".npy") for path in inputs])
    sweep(folder / name for name in names)
    is_complete = True
    for outcome, name in zip(outcomes, names, strict=True):
        job = outcome.job
        try:
            items = partial(read_items, job.source, options)
            kernels = used_kernels(job, psf_for, items) if outcome.has_result else {}
            for label, taps in kernels.items():
                own = Path(job.name, f"{label.replace(' ', '-')}.npy") if len(kernels) > 1 else name
                publish(folder / own, partial(np.save, arr=taps), options.overwrite)
        except (OSError, ValueError) as error:
            say(f"{job.source}: its kernel was not saved: {explain(error)}")
            is_complete = False
    return is_complete
