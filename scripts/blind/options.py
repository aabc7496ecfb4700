"""The command line of the scripts that train the networks which find a blur."""

import argparse
from pathlib import Path

import torch


def start_training(summary: str, rate: float, weights: Path) -> argparse.Namespace:
    """Read the options, whose defaults are this learning rate and file, and seed the run."""
    parser = argparse.ArgumentParser(description=summary)
    parser.add_argument("photos", type=Path, help="a folder of sharp JPEG photographs")
    parser.add_argument("--steps", type=int, default=6000)
    parser.add_argument("--lr", type=float, default=rate)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--start-from", type=Path, help="weights to go on from")
    parser.add_argument("--out", type=Path, default=weights)
    args = parser.parse_args()
    torch.manual_seed(args.seed)
    torch.set_flush_denormal(True)
    return args
