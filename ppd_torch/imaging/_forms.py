"""Two ways to state min ‖blur(x) - observed‖² / 2 + prior(x) as a saddle point problem."""

from dataclasses import dataclass

from torch import Tensor

from ppd_torch.core.checks import check_choice
from ppd_torch.functions import Function, LeastSquares, NonNegative, Observed, Poisson
from ppd_torch.imaging._colour import Colours
from ppd_torch.imaging._grid import enlarged_grid, extend, fill_holes
from ppd_torch.imaging._priors import COARSE_SHARE, prior_terms
from ppd_torch.imaging._terms import Continued, Corner, InSensorChannels
from ppd_torch.operators import Blur, Identity, LinearOperator, Stack, pad
from ppd_torch.solvers import SaddleProblem

BOUNDARIES = ("unknown", "circular", "symmetric", "reflect", "replicate", "zeros")


@dataclass(frozen=True)
class Formulation:
    """A problem, a point to start from, and the way from its x back to a picture."""

    problem: SaddleProblem
    start: Tensor
    colours: Colours
    origin: tuple[int, int]
    size: tuple[int, ...]

    def picture(self, x: Tensor) -> Tensor:
        (top, left), (height, width) = self.origin, self.size
        return self.colours.undo(x)[..., top : top + height, left : left + width]


def smooth_form(
    observed: Tensor,
    kernel: Tensor,
    weight: Tensor,
    prior: str,
    boundary: str,
    mask: Tensor | None = None,
    *,
    chroma: Tensor | None = None,
    coarse_share: Tensor | float = COARSE_SHARE,
) -> Formulation:
    """The paper's form: the data term is F, and A is the prior's operator.

    Args:
        observed: (B, C, H, W).
        kernel: Used as given, in any shape that `Blur` takes.
        weight, prior, coarse_share: As for `prior_terms`.
        boundary: With "unknown", x holds every pixel that the kernel can see.
        mask: (B or 1, 1, H, W), False where a pixel is missing.
        chroma: As for `Colours`. The kernel must then be the same in every channel.
    """
    check_choice(boundary, BOUNDARIES, "boundary")
    colours = Colours(chroma, observed)
    target = colours.rotate(observed if mask is None else fill_holes(observed, mask))
    start, origin = colours.scale(target), (0, 0)
    if boundary == "unknown":
        rows, columns = kernel.shape[-2:]
        origin = (rows - 1) // 2, (columns - 1) // 2
        start = pad(start, -2, origin[0], rows // 2, "replicate")
        start = pad(start, -1, origin[1], columns // 2, "replicate")
    taps = kernel if colours.basis is None else kernel / colours.gains
    blur = Blur(taps, "valid" if boundary == "unknown" else boundary)
    data = LeastSquares(blur, target, 1.0 if mask is None else mask.to(target.dtype))
    operator, norm = prior_terms(prior, weight, coarse_share, periodic=boundary == "circular")
    problem = SaddleProblem(operator, F=data, g=norm.conjugate())
    return Formulation(problem, start, colours, origin, observed.shape[-2:])


def split_form(
    observed: Tensor,
    kernel: Tensor,
    weight: Tensor,
    prior: str,
    boundary: str,
    mask: Tensor | None = None,
    *,
    chroma: Tensor | None = None,
    coarse_share: Tensor | float = COARSE_SHARE,
    clipped: Tensor | None = None,
    poisson: bool = False,
) -> Formulation:
    """The form for ADMM: A is a stack, and A*A is diagonal in the Fourier basis, block by block.

    The blocks are a circular blur, the prior's operator, and then one for each constraint.
    Arguments are as for `smooth_form`, and:

    Args:
        clipped: (B, C, H, W), True where the true value may be higher than the observed one.
        poisson: Take `observed` as counts, and keep the picture from being negative.
    """
    check_choice(boundary, BOUNDARIES, "boundary")
    colours, size = Colours(chroma, observed), observed.shape[-2:]
    filled = observed if mask is None else fill_holes(observed, mask)
    target = colours.rotate(filled)
    start = colours.scale(
        target if boundary == "circular" else extend(target, enlarged_grid(target, kernel))
    )
    data: Function = Observed(target, mask, clipped, colours.basis)
    constraints: list[tuple[LinearOperator, Function]] = []
    if poisson:
        counts = Poisson(filled, 1.0 if mask is None else mask.to(filled.dtype))
        data = Corner(_sensed(counts, colours), size)
        constraints.append((Blur(1 / colours.gains), _sensed(NonNegative(), colours)))
    if boundary not in ("unknown", "circular"):
        continued = Continued(boundary, size, kernel.shape[-2:])
        constraints.append((Identity(), continued))
    blocks = [
        (Blur(kernel / colours.gains), data),
        prior_terms(prior, weight, coarse_share),
        *constraints,
    ]
    stack = Stack([operator for operator, _ in blocks], start.shape[1:])
    problem = SaddleProblem(stack, g=[function.conjugate() for _, function in blocks])
    return Formulation(problem, start, colours, (0, 0), size)


def _sensed(function: Function, colours: Colours) -> Function:
    return function if colours.basis is None else InSensorChannels(function, colours.basis)
