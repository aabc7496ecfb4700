"""The command that repeats what a run did to one file, as a user would type it."""

import os
import shlex
import subprocess
from argparse import Namespace
from typing import Any

from ppd_torch.cli._combinations import spelled
from ppd_torch.cli.pipeline._jobs import FileJob
from ppd_torch.datasets import Limits

# The settings describe a kernel's file by these. The amount is what the user is about to choose.
_NO_FLAGS = ("command", "psf_layout", "psf_voxel_size", "amount")
_LIMITS = {"max_megapixels": Limits.megapixels, "max_pages": Limits.pages}


def command_for(job: FileJob, options: Namespace, settings: dict[str, Any]) -> str:
    """Its paths are absolute, so that it can be run in any folder."""
    words = ["ppd-torch", options.command, str(job.source.absolute()), str(job.target.absolute())]
    names = [name for name in settings if name not in _NO_FLAGS]
    names += [name for name, usual in _LIMITS.items() if getattr(options, name) != usual]
    for name in names:
        words += spelled(name, getattr(options, name))
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
