"""Train both sets of weights of prior="learned" from random ones.

    python scripts/train_prior.py [--share S] PHOTOS OUT [options of train.py, such as --bfloat16]

OUT receives learned.pt and learned_light.pt, and a folder for each run of train.py. The same
command continues after an interruption.
"""

import argparse
import math
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from training.run import on_request_to_stop

from ppd_torch.nn._storage import load


class Leg(NamedTuple):
    """One run of train.py. `start` is the earlier one whose weights it continues."""

    name: str
    values: str
    steps: int
    lr: float
    start: str | None = None


LEGS = (
    Leg("first", "stored", 26000, 0.003),
    Leg("learned", "stored", 8000, 0.001, start="first"),
    Leg("learned_light", "light", 11700, 0.002, start="first"),
)


def run_to_its_end(command: list[str]) -> int:
    """Pass on a request to stop, and wait, so that train.py can finish its step and save."""
    child = subprocess.Popen(command)
    with on_request_to_stop(child.terminate):
        return child.wait()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("photos", type=Path, help="a folder of sharp photographs")
    parser.add_argument("out", type=Path)
    parser.add_argument("--share", type=float, default=1.0, help="of the steps, for a trial (1)")
    parser.add_argument("options", nargs=argparse.REMAINDER, help="passed on to train.py")
    args = parser.parse_args()
    if {"--steps", "--minutes", "--share"} & {option.split("=")[0] for option in args.options}:
        parser.error("set the length of the runs with --share, before the folders")
    for seed, leg in enumerate(LEGS):
        folder, steps = args.out / leg.name, math.ceil(args.share * leg.steps)
        command = [sys.executable, Path(__file__).with_name("train.py"), args.photos, folder]
        command += ["--values", leg.values, "--steps", steps, "--lr", leg.lr, "--seed", seed]
        command += ["--start-from", args.out / leg.start / "weights.pt"] if leg.start else []
        if status := run_to_its_end([*map(str, command), "--patch", "96", *args.options]):
            sys.exit(status)
        # A run that was told to stop ends without an error, but the next must not start from it.
        if len(load(folder / "checkpoint.pt")["history"]["losses"]) < steps:
            sys.exit(f"{folder} is not finished; the same command continues it")
        if leg.start:
            shutil.copy(folder / "weights.pt", args.out / f"{leg.name}.pt")


if __name__ == "__main__":
    main()
