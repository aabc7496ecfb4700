"""A plot of a run's history."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from ppd_torch.solvers._result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_COLUMNS = 4


def plot_history(
    results: Result | Mapping[str, Result], path: str | Path | None = None, *, item: int = 0
) -> "Figure":
    """Plot each recorded quantity against the iteration, on a logarithmic axis where it can be.

    Args:
        results: One result of `solve(..., record=...)`, or several by their labels.
        path: Where to save the figure too.
        item: Which item of the batch to show.

    Returns:
        A matplotlib `Figure`. That library comes with the extra `plot`.

    Examples:
        >>> import torch
        >>> import ppd_torch as ppd
        >>> from ppd_torch.functions import L1, LeastSquares
        >>> problem = ppd.SaddleProblem(None, L1(), LeastSquares(None, torch.randn(1, 9)))
        >>> figure = ppd.plot_history(ppd.solve(problem, record=["objective"]), "history.png")
    """
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("plot_history needs matplotlib; pip install matplotlib") from error
    runs = {"": results} if isinstance(results, Result) else results
    names = list(dict.fromkeys(name for result in runs.values() for name in result.history))
    if not names:
        raise ValueError('nothing was recorded; call solve with record=["objective", "residual"]')
    columns = min(len(names), MOST_COLUMNS)
    rows = math.ceil(len(names) / columns)
    figure = Figure(figsize=(3.4 * columns, 3.0 * rows), layout="constrained")
    for index, name in enumerate(names, start=1):
        axes = figure.add_subplot(rows, columns, index, title=name, xlabel="iteration")
        curves = {
            label: result.history[name][:, item].double().cpu().numpy()
            for label, result in runs.items()
            if name in result.history
        }
        for label, curve in curves.items():
            axes.plot(curve, label=label, color=f"C{list(runs).index(label)}")
        highest = max(curve[curve == curve].max(initial=0) for curve in curves.values())
        if highest > 0 and not any((curve < -1e-6 * highest).any() for curve in curves.values()):
            axes.set_yscale("log", nonpositive="mask")
        axes.grid(alpha=0.3)
    if any(runs):
        figure.axes[0].legend()
    if path is not None:
        figure.savefig(path, dpi=100)
    return figure
