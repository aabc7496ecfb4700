"""Arguments, tables and curves."""

import argparse
import csv
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import ppd_torch as ppd

Point = tuple[Tensor, Tensor]


def arguments(parser: argparse.ArgumentParser, name: str) -> argparse.Namespace:
    """Parse the command line, make the output folder and set the seed."""
    parser.add_argument("--out", type=Path, default=Path("results") / name)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--iterations", type=int, default=100)
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(args.seed)
    return args


def reference(problem: ppd.SaddleProblem, tol: float, **options: Any) -> ppd.Result:
    solution = ppd.solve(problem, tol=tol, **options)
    if not solution.converged.all():
        raise SystemExit(f"no reference solution: {solution.messages[0]}")
    return solution


def traced(
    problem: ppd.SaddleProblem, method: Any, start: Point, updates: int, **options: Any
) -> tuple[ppd.Result, list[Point]]:
    """A run and all its iterates."""
    iterates = [start]
    run = ppd.solve(
        problem, method, *start, updates, 0, lambda _, x, y: iterates.append((x, y)), **options
    )
    return run, iterates


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *rows])


def write_curves(runs: Mapping[str, ppd.Result], folder: Path, name: str) -> None:
    """Write the histories as a figure and as CSV, and print their last row."""
    ppd.plot_history(runs, folder / f"{name}.png")
    quantities = list(next(iter(runs.values())).history)
    rows = []
    print(f"{name:28}", *(f"{quantity[:12]:>12}" for quantity in quantities))
    for label, run in runs.items():
        table = torch.cat([run.history[quantity] for quantity in quantities], dim=1).tolist()
        rows += [[label, k, *values] for k, values in enumerate(table)]
        print(f"  {label:26}", *(f"{value:12.2e}" for value in table[-1]))
    write_table(folder / f"{name}.csv", ["method", "k", *quantities], rows)
