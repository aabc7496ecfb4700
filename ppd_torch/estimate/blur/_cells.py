"""A picture as the local score reads it: one window around each node of a grid."""

import math

import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

from ppd_torch.core.batching import on_device
from ppd_torch.core.caching import cached_property
from ppd_torch.core.constants import fitted
from ppd_torch.estimate.blur._dictionary import LEAST_SPREAD, TAPS, Dictionary, simple_blurs
from ppd_torch.estimate.blur._picture import Picture
from ppd_torch.estimate.blur._score import WINDOW, trained_score

_SPACING = 32  # pixels between nodes, unless there would be too many
_MOST_NODES, FEW = 1200, 40  # A few are enough for a first look.
_AT_ONCE = 32  # windows, which then fit the cache
_LEAST_REFUSAL = 2.0
_KEPT_PRIOR = 0.3  # The rest of the prior is what the picture as a whole suggests.


class Cells:
    """What the windows of a picture say about its blur, as (rows, columns, ...) on the CPU.

    The nodes are those of `VaryingBlur`: the outermost lie on the picture's first and last pixels.

    Attributes:
        corners: Of the windows, as (rows × columns, 2).
        readings: Their product with a kernel's signature is its score.
        light: The log odds that the blur acted on light, before a tone curve.
        detail: The root mean square of the gradient, with white at 1.
        noise: That of the finest diagonal detail in the plainer windows, as one number.
    """

    def __init__(self, picture: Picture, most: int = _MOST_NODES) -> None:
        spacing = max(_SPACING, math.sqrt(math.prod(picture.shape) / most))
        tops, lefts = map(_corners, picture.shape, picture.inside, [spacing] * 2)
        # The windows of the outermost nodes are moved inside, where they meet those of the next.
        (rows, down), (columns, across) = (own.unique(return_inverse=True) for own in (tops, lefts))
        corners = [(top, left) for top in rows.tolist() for left in columns.tolist()]
        parts = [
            _read(picture, corners[at : at + _AT_ONCE]) for at in range(0, len(corners), _AT_ONCE)
        ]
        order = down[:, None] * len(columns) + across
        rows, self.detail, grain = (torch.cat(own)[order] for own in zip(*parts, strict=True))
        self.readings, self.light = rows[..., :-1], rows[..., -1]
        self.noise = float(grain.quantile(0.2))
        self.picture, self.corners = picture, torch.cartesian_prod(tops, lefts)

    @cached_property
    def weights(self) -> Tensor:
        """How much each cell counts. They sum to 1, and all cells with clear detail count alike."""
        energy = self.detail.square()
        weights = energy / (energy + 0.25 * energy.quantile(0.9) + 1e-12) + 1e-9
        return weights / weights.sum()

    def mean(self, values: Tensor) -> Tensor:
        """Of (rows, columns, ...) values over the picture."""
        return torch.tensordot(self.weights, values, 2)

    def scores(self, blurs: Dictionary) -> Tensor:
        """The log likelihood of each blur in each window, up to a constant for the window."""
        return self.readings @ blurs.signatures.T

    @cached_property
    def alone(self) -> Tensor:
        """The log chance of each simple blur and each window by itself, up to a constant."""
        return self.scores(simple_blurs()) + simple_blurs().chances.log()

    @cached_property
    def sharpness(self) -> Tensor:
        """The chance that each window is sharp, given that window alone."""
        return self.alone.softmax(-1) @ (simple_blurs().spreads < LEAST_SPREAD).float()

    @cached_property
    def halved(self) -> "Cells":
        return Cells(self.picture.halved, self.detail.numel() // 4 + FEW)

    def holding(self, size: float) -> "Cells":
        """Those of the largest copy in which a blur of this size in the original fits a window."""
        return self if size / self.picture.factor <= TAPS - 4 else self.halved.holding(size)

    def chances(self, blurs: Dictionary, penalty: Tensor | float = 0.0) -> Tensor:
        """The chance of each blur at each node, given its window and those around it.

        A `penalty` is taken from the score of each blur. The first blur must be none.
        """
        constants, scores = fitted("blur field"), self.scores(blurs) - penalty
        # Undoing too wide a blur does more harm than undoing too narrow a one.
        scores = scores - constants["caution"] * blurs.spreads
        first = prior = blurs.chances / blurs.chances.sum()
        reach = (constants["pooled_cells"],) * 2 + (0,)
        # Its neighbours cannot talk a window that is plainly sharp into a blur.
        refusal = (scores - scores[..., :1] + _LEAST_REFUSAL).clamp(max=0)
        for _ in range(2):
            votes = scores - (scores + prior.log()).logsumexp(-1, keepdim=True)
            votes = votes.clamp(min=-constants["strongest_veto"])
            votes = (
                torch.from_numpy(gaussian_filter(votes.numpy(), reach, mode="nearest")) + refusal
            )
            chances = (constants["votes"] * votes + prior.log()).softmax(-1)
            prior = self.mean(chances).lerp(first, _KEPT_PRIOR)
        return chances


def _read(picture: Picture, corners: list[tuple[int, int]]) -> tuple[Tensor, Tensor, Tensor]:
    planes, present = picture.windows(corners)
    windows = planes.mean(1)
    trust = (2 * present - 1).relu()  # What was filled in looks blurred.
    readings = on_device(_scored, windows)[0] * trust[:, None]
    down, across = (
        windows[:, 2:, 2:] - windows[:, :-2, 2:],
        windows[:, 2:, 2:] - windows[:, 2:, :-2],
    )
    detail = (down.square() + across.square()).mean((1, 2)).sqrt() * trust
    grain = planes.diff(2, 2).diff(2, 3).square().mean((1, 2, 3)).sqrt() / 6
    return readings, detail, grain


def _scored(windows: Tensor) -> tuple[Tensor]:
    return (trained_score(windows.device)(windows),)


def _corners(side: int, inside: slice, spacing: float) -> Tensor:
    middles = torch.linspace(0, side - 1, math.ceil((side - 1) / spacing) + 1, device="cpu")
    return (
        (middles.round().long() - WINDOW // 2)
        .clamp(max=inside.stop - WINDOW)
        .clamp(min=inside.start)
    )
