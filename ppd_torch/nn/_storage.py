"""Weights and checkpoints on disk. Both load with ``torch.load(..., weights_only=True)``."""

from pathlib import Path
from typing import Any, BinaryIO

import torch

FORMAT = 2  # Format 1 is the same, but cannot name the design of a `LearnedDeblur`.


def save(contents: dict[str, Any], file: BinaryIO) -> None:
    torch.save({"format": FORMAT, **contents}, file)


def load(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        try:
            contents = torch.load(file, map_location="cpu", weights_only=True)
            version = contents["format"]
        except Exception as error:  # A damaged archive raises any of a dozen kinds.
            raise ValueError(
                f"{path} is damaged, or was not written by scripts/train.py"
            ) from error
    if version not in range(1, FORMAT + 1):
        raise ValueError(f"{path} has format {version}, not {FORMAT}; upgrade ppd-torch")
    return contents
