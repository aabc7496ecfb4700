"""Experiment 1: min ‖Bx - c‖²/2 subject to Ax = b, by PPD with conjugate gradients."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from paper.output import arguments, reference, traced, write_curves, write_table
from paper.problems import CONJUGATE_GRADIENTS, constrained_least_squares

import ppd_torch as ppd

GRIDS = {"coarse": ((1, 5.25), (1, 15)), "fine": ((0.1, 0.15), (1, 5))}  # α, then δ.
MEASURES = "objective", "feasibility", "gap"
METHODS = {
    "PPD, α = 1, δ = 1": ppd.PPD(schedule=ppd.LinearBeta(beta=1.0, alpha=1.0, delta=1.0)),
    "PPD, α = 0.1, δ = 3": ppd.PPD(schedule=ppd.LinearBeta(beta=1.0, alpha=0.1, delta=3.0)),
    "Chambolle-Pock": ppd.ChambollePock(),
}


def heat_maps(problem: ppd.SaddleProblem, updates: int, points: int, folder: Path) -> None:
    """The last gap over grids of (α, δ). Each pair is one item of a batch."""
    solution, rows = reference(problem, 1e-9), []
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    for axes, (name, ranges) in zip(figure.subplots(1, 2), GRIDS.items(), strict=True):
        ticks = [torch.linspace(*limits, points, dtype=torch.float64) for limits in ranges]
        alpha, delta = torch.cartesian_prod(*ticks).T
        method = ppd.PPD(schedule=lambda k, alpha=alpha, delta=delta: (alpha, 1.0 + k, delta))
        start = torch.zeros_like(solution.x).expand(len(alpha), -1)
        end = ppd.solve(problem, method, start, max_iter=updates, tol=0, **CONJUGATE_GRADIENTS)
        gap = problem.lagrangian(end.x, solution.y) - problem.lagrangian(solution.x, end.y)
        rows += [[name, *row] for row in torch.stack([alpha, delta, gap], dim=1).tolist()]
        table = gap.reshape(points, points).T
        figure.colorbar(axes.pcolormesh(*map(torch.Tensor.numpy, [*ticks, table])))
        axes.set(xlabel="α", ylabel="δ", title=f"gap after {updates} updates")
        best = gap.argmin()
        print(f"{name} grid: least gap {gap[best]:.2e} at α = {alpha[best]:g}, δ = {delta[best]:g}")
    figure.savefig(folder / "heat-maps.png", dpi=100)
    write_table(folder / "heat-maps.csv", ["grid", "alpha", "delta", "gap"], rows)


def curves(problem: ppd.SaddleProblem, updates: int) -> dict[str, ppd.Result]:
    solution, runs = reference(problem, 1e-9), {}
    start = torch.zeros_like(solution.x), torch.zeros_like(solution.y)
    for label, method in METHODS.items():
        inner = CONJUGATE_GRADIENTS if isinstance(method, ppd.PPD) else {}
        runs[label], iterates = traced(
            problem, method, start, updates, record=MEASURES, solution=solution, **inner
        )
        slopes = [problem.f.gradient(x) + problem.A.adjoint(y) for x, y in iterates]
        runs[label].history["optimality"] = torch.stack(slopes).norm(dim=-1)
    return runs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grid", type=int, default=9, help="points on each side of a heat map")
    args = arguments(parser, "experiment1")
    problem = constrained_least_squares()
    write_curves(curves(problem, args.iterations), args.out, "curves")
    tall = constrained_least_squares(rows=600)
    write_curves(curves(tall, args.iterations), args.out, "curves-non-zero-optimum")
    heat_maps(problem, args.iterations, args.grid, args.out)


if __name__ == "__main__":
    main()
