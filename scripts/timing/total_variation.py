"""Reconstructions with total variation: `solve` against Clarabel and pyproximal's `PrimalDual`."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pylops
import pyproximal
import skimage
import torch
from scipy import sparse

import ppd_torch as ppd
from ppd_torch.functions import GroupL1, LeastSquares
from ppd_torch.operators import GaussianBlur, Gradient, Mask, Matrix, Reshape, Subsample
from timing.clock import Clock

ERROR = 1e-6  # Of the objective, relative.
STEP_RATIOS = (1.0, 3.0, 10.0, 30.0, 0.3, 0.1)  # Tried for the peer, at no charge.


class Case(NamedTuple):
    """Minimise ‖Mx - b‖² / 2 + weight TV(x). The peers get M as a matrix."""

    name: str
    operator: Any
    matrix: sparse.csr_array
    side: int
    weight: float


def cases() -> Iterator[Case]:
    kept = np.random.default_rng(1).random((128, 128)) < 0.5
    yield Case("inpainting", Mask(kept), sparse.diags_array(1.0 * kept.ravel()).tocsr(), 128, 0.02)

    camera = Subsample(2) @ GaussianBlur(7, 1.0, "circular")
    entries = camera(torch.eye(32**2).double().view(-1, 32, 32)).flatten(1).T.numpy()
    matrix = sparse.csr_array(entries.round(14))
    yield Case("zoom", Matrix(matrix) @ Reshape((32, 32)), matrix, 32, 0.002)

    for side, views in (24, 12), (48, 16):
        angles = np.linspace(0, 180, views, endpoint=False)
        points = np.eye(side**2).reshape(-1, side, side)
        shadows = [skimage.transform.radon(point, angles, circle=False).ravel() for point in points]
        matrix = sparse.csr_array(np.array(shadows).T)
        yield Case("tomography", Matrix(matrix) @ Reshape((side, side)), matrix, side, 0.05)


def compare(case: Case, limit: float, clock: Clock) -> None:
    side, M = case.side, case.matrix
    scene = skimage.transform.resize(skimage.data.camera() / 255, (side, side))
    b = M @ scene.ravel() + 0.02 * np.random.default_rng(2).normal(size=M.shape[0])
    b *= M.sum(1) != 0
    line = sparse.eye_array(side, k=1) - sparse.diags_array(np.arange(side) < side - 1, dtype=float)
    same = sparse.eye_array(side)
    D = sparse.vstack([sparse.kron(line, same), sparse.kron(same, line)]).tocsr()

    def objective(x: np.ndarray) -> float:
        return np.sum((M @ x - b) ** 2) / 2 + case.weight * np.hypot(*(D @ x).reshape(2, -1)).sum()

    def clarabel() -> float:
        x = cp.Variable(side**2)
        variation = cp.sum(cp.norm(cp.reshape(D @ x, (2, side**2), order="C"), axis=0))
        total = cp.sum_squares(M @ x - b) / 2 + case.weight * variation
        return cp.Problem(cp.Minimize(total)).solve("CLARABEL")

    def ours(**options: Any) -> ppd.Result:
        target = torch.from_numpy(b).view(1, *case.operator.output_shape_for((side, side)))
        fit, prior = LeastSquares(case.operator, target), GroupL1(case.weight)
        return ppd.solve(ppd.SaddleProblem(Gradient(), F=fit, g=prior.conjugate()), **options)

    best, reached = clarabel(), []
    result = ours(callback=lambda _, x, __: reached.append(objective(x.numpy().ravel())))
    needed = 1 + sum(np.minimum.accumulate(reached) > (1 + ERROR) * best)
    error = objective(result.x.numpy().ravel()) / best - 1
    peer = _tuned_primal_dual(
        case, D, b, lambda x: objective(x) <= (1 + ERROR) * best, limit, clock
    )
    times = clock.medians(
        ours, clarabel, partial(ours, max_iter=int(needed)), *([peer] if peer else []), rounds=1
    )
    print(f"{case.name} at {side} x {side}")
    print(f"  Defaults: automatic {times[0]:.2f} s (error {error:.0e}), Clarabel {times[1]:.2f} s")
    theirs = f"{times[3]:.2f} s" if peer else f"not within {limit:g} s"
    print(f"  To an error of {ERROR:g}: automatic {times[2]:.2f} s, tuned PrimalDual {theirs}")


class _Finished(Exception):
    pass


def _tuned_primal_dual(
    case: Case,
    D: Any,
    b: np.ndarray,
    is_done: Callable[[np.ndarray], bool],
    limit: float,
    clock: Clock,
) -> Callable[[], object] | None:
    """The peer's shortest run that reaches the error, or None if none does within the limit."""
    K = sparse.vstack([case.matrix, D]).tocsr()
    norm = sparse.linalg.svds(K, 1, return_singular_vectors=False, random_state=0)[0] / 0.99
    terms = [pyproximal.L2(b=b), pyproximal.L21(2, case.weight)]
    g = pyproximal.VStack(terms, nn=[len(b), D.shape[0]])
    run = partial(
        pyproximal.optimization.primaldual.PrimalDual,
        *(pyproximal.Box(), g, pylops.MatrixMult(K), np.zeros(K.shape[1])),
    )
    fewest, best = 10**6, None
    for ratio in STEP_RATIOS:
        count, deadline = 0, clock.now() + limit

        def watch(x: np.ndarray, deadline: float = deadline) -> None:
            nonlocal count
            count += 1
            if count % 50 == 0 and (is_done(x) or clock.now() > deadline):
                raise _Finished

        try:
            run(ratio / norm, 1 / (ratio * norm), niter=fewest, callback=watch)
        except _Finished:
            if clock.now() < deadline:
                fewest, best = count, partial(run, ratio / norm, 1 / (ratio * norm), niter=count)
    return best
