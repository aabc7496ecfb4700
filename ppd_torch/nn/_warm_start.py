"""The classical restoration that the learned prior starts from.

The weights were trained on this start, so its constants belong to them, and do not
follow those of ``prior="frame"``.
"""

from torch import Tensor

from ppd_torch.core.caching import frozen
from ppd_torch.core.torch_internals import is_readable
from ppd_torch.functions import GroupL1, Observed
from ppd_torch.nn._periodic_observation import Canvas
from ppd_torch.operators import Blur, HaarDetails, Stack
from ppd_torch.solvers import Coefficients, FourierAlpha, SaddleProblem, Splitting, Step, fused_step

# The later updates change little but the border, so training saves itself the time.
UPDATES, TRAINING_UPDATES = 60, 8
RELAXATION = 1.7
DATA_PENALTY, PRIOR_PENALTY = 0.3, 20.0  # The latter in units of the weight.
LEVEL_SHARES = [1.0, 0.3]
CHANNEL_GAINS = [1.0, 2.0, 2.0]  # Chrominance counts twice.


def warm_start(canvas: Canvas, kernel: Tensor, weight: Tensor, training: bool) -> Tensor:
    """A few ADMM updates on the data term plus `weight` (B,) times the frame prior."""
    b = canvas.observed
    gains = b.new_tensor(CHANNEL_GAINS[: b.shape[1]])[:, None, None]
    radii = weight[:, None] * b.new_tensor(LEVEL_SHARES)
    data = Observed(b, canvas.mask > 0)
    prior = GroupL1(radii[:, None, :, None, None, None], dim=(1, 3))
    stack = Stack([Blur(kernel / gains), HaarDetails(levels=2)], b.shape[1:])
    problem = frozen(SaddleProblem(stack, g=[data.conjugate(), prior.conjugate()]))
    x, delta = b * gains, (1 / DATA_PENALTY, 1 / (PRIOR_PENALTY * weight))
    c = Coefficients(FourierAlpha(problem, delta, x), delta, 0.0, 2.0, RELAXATION)
    step: Step = Splitting(problem)
    if is_readable(x):
        step = fused_step(step, x, None) or step
    state = step.start(x, None)
    # `solve` reads values to decide when to stop, which torch.compile and torch.export cannot.
    for _ in range(TRAINING_UPDATES if training else UPDATES):
        state = step.advance(state, c)
    return step.primal(state) / gains
