"""Experiment 2: min λ‖x‖²/2 + ‖x‖₁ subject to Ax = b, by PPD with semismooth Newton."""

import argparse
from itertools import cycle, pairwise

import torch
from paper.output import arguments, reference, traced, write_curves
from paper.problems import RIDGE, TIGHT, gaussian, sparse_recovery
from torch import Tensor

import ppd_torch as ppd

MEASURES = "objective", "residual", "feasibility", "gap", "inner_iterations"
METHODS = {
    "PPD": ppd.PPD(schedule=TIGHT),
    "Luo": ppd.Luo(schedule=TIGHT),
    "PPD, restart every 3": ppd.PPD(schedule=TIGHT, restart=3),
}


def printed_residuals(
    problem: ppd.SaddleProblem, iterates: list[tuple[Tensor, Tensor]], period: int | None
) -> dict[str, Tensor]:
    """The paper's Res(x) and Res(y). The first looks one update ahead, so it ends in NaN."""
    A, b = problem.A, problem.G.gradient(iterates[0][1])
    betas = [TIGHT.beta]
    while len(betas) < (period or len(iterates)):
        betas.append((betas[-1] + (betas[-1] ** 2 + 4 * betas[-1] + 2) ** 0.5) / 2)
    primal = []
    for ((x, y), (_, y_next)), beta in zip(pairwise(iterates), cycle(betas)):
        moved = problem.f.prox((1 - RIDGE) * x - A.adjoint(y + beta * (y_next - y)), 1.0)
        primal.append((x - moved).norm() / (1 + x.norm()))
    dual = [(A(x) - b).norm() / (1 + b.norm()) for x, _ in iterates]
    primal.append(primal[-1] * torch.nan)
    return {"Res(x)": torch.stack(primal)[:, None], "Res(y)": torch.stack(dual)[:, None]}


def main() -> None:
    args = arguments(argparse.ArgumentParser(description=__doc__), "experiment2")
    problem = sparse_recovery()
    solution, start = reference(problem, 1e-11), (gaussian(1, 500), gaussian(1, 100))
    best = problem.f(solution.x) + problem.F(solution.x)
    runs = {}
    for label, method in METHODS.items():
        run, iterates = traced(
            problem, method, start, args.iterations, record=MEASURES, solution=solution
        )
        runs[label] = run
        run.history["error"] = (run.history["objective"] - best).abs()
        run.history |= printed_residuals(problem, iterates, method.restart)
    write_curves(runs, args.out, "curves")
    print("The schedule breaks:", *ppd.check_assumption(TIGHT, L_F=RIDGE), sep="\n  ")


if __name__ == "__main__":
    main()
