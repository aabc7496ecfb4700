"""Time to high accuracy: the automatic choice against other methods and other libraries.

Parts 1 to 3 are the paper's experiments. Part 4 is inpainting, zooming and tomography.
Part 5 is sparse linear and quadratic programs.

python scripts/benchmark_solvers.py [--limit SECONDS] [--only 1 2 3 4 5]
"""

import argparse
import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import skimage.data
import torch
from deepinv import models, optim
from paper import problems
from timing import programs, total_variation
from timing.clock import Clock
from timing.deepinv_peers import circular_blur
from torch import Tensor

import ppd_torch as ppd
from ppd_torch.functions import Function

KKT_RESIDUAL, OBJECTIVE_ERROR = 1e-6, 1e-5
WAVELET_CASES = (0.1, 10 / 255), (0.1, 1 / 255), (0.01, 3e-3)  # Noise and weight, for [0, 1].
MOST_PEER_ITERATIONS = 250

Solver = Callable[..., ppd.Result]


class ElasticNet(Function):
    """Both terms of experiment 2 as one prox, which Chambolle-Pock needs."""

    def prox(self, v: Tensor, step: Any) -> Tensor:
        return (v - v.clamp(-step, step)) / (1 + step * problems.RIDGE)


def constrained(name: str, solvers: dict[str, Solver], limit: float, clock: Clock) -> None:
    print(f"{name}, to a KKT residual of {KKT_RESIDUAL:g}")
    automatic, *_ = solvers.values()
    [quickest] = clock.medians(partial(automatic, tol=KKT_RESIDUAL), rounds=3)
    for label, solver in solvers.items():
        result, seconds = within(limit, partial(solver, tol=KKT_RESIDUAL), clock)
        seconds = quickest if solver is automatic else seconds
        line = f"  {label:24} {int(result.iterations):7} updates {seconds:8.3f} s"
        if result.converged.all():
            print(f"{line}   {seconds / quickest:.0f} x")
        else:
            end = solver(x0=result.x, y0=result.y, max_iter=0, record="residual")
            reached = float(end.history["residual"])
            print(f"{line}   > {seconds / quickest:.0f} x: stopped at {reached:.1e}")


def within(limit: float, solver: Solver, clock: Clock) -> tuple[ppd.Result, float]:
    """The first run that converges or takes over `limit` seconds, as the budget grows."""
    updates = 50
    while True:
        start = clock.now()
        result = solver(max_iter=updates)
        seconds = clock.now() - start
        if seconds > limit or result.status != ppd.Status.MAX_ITER:
            return result, seconds
        updates = math.ceil(updates * min(8, max(1.5, 1.2 * limit / seconds)))


def first_experiment() -> dict[str, Solver]:
    solve = partial(ppd.solve, problems.constrained_least_squares())
    published = ppd.PPD(schedule=ppd.LinearBeta(1.0, 0.1, 3.0))
    return {
        "automatic": solve,
        "published (0.1, 3)": partial(solve, published, **problems.CONJUGATE_GRADIENTS),
        "Chambolle-Pock": partial(solve, ppd.ChambollePock()),
    }


def second_experiment() -> dict[str, Solver]:
    problem = problems.sparse_recovery()
    merged = ppd.SaddleProblem(problem.A, f=ElasticNet(), G=problem.G)
    return {
        "automatic": partial(ppd.solve, problem),
        "published": partial(ppd.solve, problem, ppd.PPD(schedule=problems.TIGHT)),
        "Chambolle-Pock": partial(ppd.solve, merged, ppd.ChambollePock()),
    }


class EveryBand(optim.Prior):
    """deepinv's transform with the paper's penalty. Its own prior spares the coarse band."""

    def __init__(self) -> None:
        super().__init__()
        self.transform = models.WaveletDenoiser(level=3, wv="haar")

    def prox(self, x: Tensor, *_: Any, gamma: float = 1.0, **__: Any) -> Tensor:
        shrink = partial(torch.nn.functional.softshrink, lambd=float(gamma))
        coarse, *details = self.transform.dwt(x)
        return self.transform.iwt([shrink(coarse), *(tuple(map(shrink, d)) for d in details)])


def peer_settings() -> Iterator[tuple[str, dict[str, float]]]:
    """Tried on the problem itself, at no charge, and the best splitting method is kept."""
    for step in (30.0, 100.0, 10.0, 300.0):
        yield "DRS", {"stepsize": step, "beta": 1.6}
    for step in (30.0, 100.0):
        yield "ADMM", {"stepsize": step}
    yield "FISTA", {"stepsize": 1.0}


def wavelets(sharp: Tensor, noise: float, weight: float, clock: Clock) -> None:
    b = problems.observed(sharp, noise)
    precise = problems.wavelet_restoration(b.double(), weight)

    def objective(x: Tensor) -> float:
        return float(precise.F(x.double()) + precise.g.conjugate()(precise.A(x.double())))

    goal = (1 + OBJECTIVE_ERROR) * objective(ppd.solve(precise, x0=b.double(), tol=1e-6).x)

    def ours(updates: int, **options: Any) -> None:
        ppd.solve(problems.wavelet_restoration(b, weight), None, b, None, updates, 0, **options)

    def peer(name: str, settings: dict[str, float], updates: int, callback: Any = None) -> None:
        model = getattr(optim, name)(
            data_fidelity=optim.L2(),
            prior=EveryBand(),
            lambda_reg=weight,
            max_iter=updates,
            custom_init=lambda *_: {"est": (b, b)},
            **settings,
        )
        if callback is not None:
            iterator = model.fixed_point.iterator
            iterator.register_forward_hook(lambda *call: callback(0, call[-1]["est"][0], None))
        model(b, circular_blur(b))

    def updates_needed(run: Callable[..., None], most: int) -> int | None:
        count = 0

        def watch(_k: int, x: Tensor, _y: Tensor) -> None:
            nonlocal count
            count += 1
            if objective(x) <= goal:
                raise _Arrived

        try:
            run(most, callback=watch)
        except _Arrived:
            return count
        return None

    print(f"Experiment 3, noise {noise:g}, weight {weight:.2g}, to an error of {OBJECTIVE_ERROR:g}")
    entries = {"automatic": (ours, updates_needed(ours, MOST_PEER_ITERATIONS))}
    fewest, best = MOST_PEER_ITERATIONS, "DRS"
    for name, settings in peer_settings():
        most = MOST_PEER_ITERATIONS if name == "FISTA" else min(fewest - 1, 60)
        run = partial(peer, name, settings)
        if count := updates_needed(run, most):
            if name != "FISTA":
                entries.pop(best, None)
                fewest, best = count, f"deepinv {name} {settings}"
            entries[f"deepinv {name} {settings}"] = run, count
    times = clock.medians(*(partial(run, count) for run, count in entries.values()), rounds=2)
    for (label, (_, count)), seconds in zip(entries.items(), times, strict=True):
        print(f"  {label:46} {count:4} updates {seconds:7.3f} s   {seconds / times[0]:.1f} x")
    if not any("FISTA" in label for label in entries):
        print(f"  deepinv FISTA did not get there in {MOST_PEER_ITERATIONS} updates")


class _Arrived(Exception):
    pass


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=(__doc__ or "").splitlines()[0])
    parser.add_argument("--only", type=int, nargs="+", choices=range(1, 6), default=range(1, 6))
    parser.add_argument("--limit", type=float, default=10, help="seconds allowed to each method")
    parser.add_argument("--cpu-time", action="store_true", help="for one thread on a busy machine")
    args = parser.parse_args()
    clock = Clock(torch.device("cpu"), time.process_time if args.cpu_time else time.perf_counter)
    print(f"torch {torch.__version__}, {torch.get_num_threads()} thread(s)")
    for number, solvers in [(1, first_experiment), (2, second_experiment)]:
        if number in args.only:
            torch.manual_seed(0)
            constrained(f"Experiment {number}", solvers(), args.limit, clock)
    if 3 in args.only:
        torch.manual_seed(0)
        sharp = torch.from_numpy(skimage.data.astronaut()).permute(2, 0, 1)[None].contiguous() / 255
        for noise, weight in WAVELET_CASES:
            wavelets(sharp, noise, weight, clock)
    if 4 in args.only:
        for case in total_variation.cases():
            total_variation.compare(case, args.limit, clock)
    if 5 in args.only:
        for program in programs.cases():
            programs.compare(program, clock)


if __name__ == "__main__":
    main()
