"""The hypothesis of the convergence theorem."""

from itertools import islice, pairwise

from ppd_torch.core.checks import check_count
from ppd_torch.solvers.methods._schedules import AnySchedule, parameters

ROUNDING = 1e-12


def check_assumption(
    schedule: AnySchedule,
    L_F: float = 0.0,
    L_G: float = 0.0,
    *,
    theta: float = 0.0,
    iterations: int = 1000,
) -> list[str]:
    """Say which of the theorem's four inequalities a schedule breaks, and where it first does.

        (1 - θ) α_k ≥ (β_k + 1) L_F / (2β_k + 1)        β_{k+1}/α_{k+1} ≥ (1 + β_k)/α_k

    and the same two with δ and L_G. The list is empty if all hold.

    Args:
        schedule: Whatever `PPD` takes.
        L_F, L_G: The Lipschitz constants of ∇F and ∇G.
        theta: 0 for exact steps, and in (0, 1) for inexact ones.
        iterations: How many updates to examine.

    Returns:
        One sentence for each inequality that is broken.

    Examples:
        >>> import ppd_torch as ppd
        >>> ppd.check_assumption(ppd.LinearBeta(), L_F=1.0)
        []

    References:
        H. Guo, J. J. Maulén and J. Peypouquet, "Preconditioned primal-dual algorithms for saddle
        point problems: non-ergodic convergence rates".
    """
    check_count(iterations, "iterations")
    if not 0 <= theta < 1:
        raise ValueError(f"theta must lie in [0, 1), not {theta}")
    sequence = islice(parameters(schedule, float(L_F), float(L_G), lead=1), iterations + 1)
    failures: dict[str, str] = {}
    for k, (now, then) in enumerate(pairwise(sequence)):
        beta, next_beta = float(now[1]), float(then[1])
        for name, index, constant, L in (("alpha", 0, "L_F", L_F), ("delta", 2, "L_G", L_G)):
            value, next_value = float(now[index]), float(then[index])
            inequalities = {
                f"(1 - theta) {name}[k] >= (beta[k] + 1) {constant} / (2 beta[k] + 1)": (
                    (1 - theta) * value,
                    (beta + 1) * float(L) / (2 * beta + 1),
                ),
                f"beta[k+1] / {name}[k+1] >= (1 + beta[k]) / {name}[k]": (
                    next_beta / next_value,
                    (1 + beta) / value,
                ),
            }
            for text, (left, right) in inequalities.items():
                if left < right * (1 - ROUNDING):
                    failures.setdefault(text, f"{text} fails at k = {k}: {left:g} < {right:g}")
    return list(failures.values())
