"""The classical restoration that the learned prior starts from.

The network was trained on this start, so the constants below belong to its weights. They must not
follow those of ``prior="frame"``.
"""

import torch
from torch import Tensor

from ppd_torch.core.caching import frozen
from ppd_torch.core.torch_internals import is_readable
from ppd_torch.functions import GroupL1, Observed
from ppd_torch.nn._graph_loop import CircularFilter, repeat_in_graph
from ppd_torch.nn._periodic_observation import PeriodicObservation
from ppd_torch.operators import Blur, HaarDetails, Stack
from ppd_torch.solvers import (
    Coefficients,
    FourierAlpha,
    SaddleProblem,
    Splitting,
    Step,
    fused_step,
    unroll,
)

RELAXATION = 1.7
DATA_PENALTY, PRIOR_PENALTY = 0.3, 20.0  # The prior's penalty is in units of the weight.
# These reach the same start in a third of the updates, since unseen pixels move more freely. The
# layer keeps the first pair, so that stored networks compute exactly what they did.
_QUICK_PENALTIES = 0.1, 10.0
LEVEL_SHARES = [1.0, 0.3]
CHANNEL_GAINS = [1.0, 2.0, 2.0]  # The prior is twice as hard on chrominance.


def warm_start(
    observation: PeriodicObservation,
    kernel: Tensor,
    weight: Tensor,
    updates: int,
    is_quick: bool = False,
) -> Tensor:
    """Run this many ADMM updates on the data term plus `weight` (B,) times the frame."""
    data_penalty, prior_penalty = _QUICK_PENALTIES if is_quick else (DATA_PENALTY, PRIOR_PENALTY)
    b = observation.observed
    gains = b.new_tensor(CHANNEL_GAINS[: b.shape[1]])[:, None, None]
    radii = weight[:, None] * b.new_tensor(LEVEL_SHARES)
    data = Observed(b, observation.mask > 0.1)
    prior = GroupL1(radii[:, None, :, None, None, None], dim=(1, 3))
    is_exporting = torch.compiler.is_exporting()
    blur = (
        CircularFilter(observation.spectrum * (1 / gains), b)
        if is_exporting
        else Blur(kernel / gains)
    )
    stack = Stack([blur, HaarDetails(levels=2)], b.shape[1:])
    problem = frozen(SaddleProblem(stack, g=[data.conjugate(), prior.conjugate()]))
    x, delta = b * gains, (1 / data_penalty, 1 / (prior_penalty * weight))
    c = Coefficients(FourierAlpha(problem, delta, x), delta, 0.0, 2.0, RELAXATION)
    step: Step = Splitting(problem)
    if is_exporting:
        return repeat_in_graph(step, c, x, updates) / gains
    if is_readable(x):
        step = fused_step(step, x, None) or step
    return unroll([(step, c)] * updates, x).x / gains
