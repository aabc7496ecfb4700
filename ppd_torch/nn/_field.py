"""The learned prior under a field of kernels, with a data step that goes patch by patch."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ppd_torch.core.items import squared_modulus
from ppd_torch.functions import GroupL1, mix
from ppd_torch.nn import _stages
from ppd_torch.nn._evidence import Evidence
from ppd_torch.nn._learned import LearnedDeblur
from ppd_torch.nn._periodic_observation import MULTIPLE, conditions_under
from ppd_torch.nn._warm_start import LEVEL_SHARES, PRIOR_PENALTY
from ppd_torch.operators import HaarDetails, Patches, transfer_function


class Field(NamedTuple):
    """(rows, columns, [C,] h, w) kernels, and the (pixels, nodes) weights along each axis.

    Attributes:
        typical: The (h, w) kernel that the network is set for. It is the same in every tile of an
            image, or their seams would show.
    """

    kernels: Tensor
    rows: Tensor
    columns: Tensor
    typical: Tensor


class VaryingObservation:
    """The data term ‖mask (A x - observed)‖² / 2, where A is a field of kernels.

    It stands in for `PeriodicObservation`. The scene x has margins for all that the blur saw.

    Args:
        basis: The colours in which x and `observed` are given.
        clipped: True in each stored channel where the light may have been any amount brighter.
    """

    def __init__(
        self, observed: Tensor, mask: Tensor, field: Field, basis: Tensor, clipped: Tensor
    ) -> None:
        height, width = field.kernels.shape[-2:]
        self.patches = Patches(field.rows, field.columns, (height, width), observed)
        self.spectra = self.patches.spectra(field.kernels.to(observed))
        self.typical = squared_modulus(
            transfer_function(field.typical.to(observed), self.patches.grid)
        )
        self.spare = (
            0,
            -(len(field.columns) + width - 1) % MULTIPLE,
            0,
            -(len(field.rows) + height - 1) % MULTIPLE,
        )
        self.margins = (
            (width - 1) // 2,
            width // 2 + self.spare[1],
            (height - 1) // 2,
            height // 2 + self.spare[3],
        )
        self.observed, self.mask = observed, mask
        self.basis, self.floor = basis, torch.where(clipped, 0, -torch.inf).to(observed)
        # A patch's residual also comes from its neighbours' kernels. Dividing by their power too
        # keeps a step from overshooting where a sharp part meets a blurred one.
        self.power = _with_neighbours(_with_neighbours(squared_modulus(self.spectra), 0), 1)

    def blurred(self, x: Tensor) -> Tensor:
        return self.patches.blur(x, self.spectra)

    def data_step(self, x: Tensor, penalty: Tensor) -> Tensor:
        """Return about prox(x) - x. It is exact where the kernel does not change."""
        residual = mix(self.basis.T, self.observed - self.blurred(x)).maximum(self.floor)
        gains = (
            spectra * (power + penalty[..., None]).reciprocal()
            for spectra, power in zip(self.spectra, self.power, strict=True)
        )
        return pad(self.patches.adjoint(self.mask * mix(self.basis, residual), gains), self.spare)

    def unseen(self) -> Tensor:
        return 1 - pad(self.patches.adjoint(self.mask, self.spectra), self.spare)

    def conditions(self, noise: Tensor) -> list[Tensor]:
        return conditions_under(self.typical[None, None], noise, self.observed.shape[1])

    def crop(self, x: Tensor) -> Tensor:
        return pad(x, [-margin for margin in self.margins])

    def under_frame_prior(self, weight: Tensor, updates: int) -> Tensor:
        """Chambolle and Pock's iteration for the data term plus `weight` (B,) times the frame."""
        details, penalty = HaarDetails(levels=2), PRIOR_PENALTY * weight.view(-1, 1, 1, 1)
        radii = weight.new_tensor(LEVEL_SHARES) / PRIOR_PENALTY
        ball = GroupL1(radii[None, None, :, None, None, None], dim=(1, 3)).conjugate()
        x = pad(self.observed, self.margins, "replicate")
        dual = x.new_zeros(())
        for _ in range(updates):
            before, dual = dual, ball.prox(dual + details(x), 1.0)
            x = x - details.adjoint(2 * dual - before)
            x = x + self.data_step(x, penalty)
        return x


def restore_under_field(
    network: LearnedDeblur | None, evidence: Evidence, field: Field, clipped: Tensor, updates: int
) -> tuple[Tensor, Tensor]:
    """The restored images, and those blurred again.

    The frame prior takes this many updates, and the network goes on from there if there is one.
    """
    channels = evidence.observed.shape[1]
    if channels != 1 and (channels != 3 or field.kernels.ndim == 5):
        kernels = field.kernels.view(*field.kernels.shape[:2], -1, *field.kernels.shape[-2:])
        planes = zip(
            evidence.observed.split(1, 1),
            clipped.split(1, 1),
            kernels.expand(-1, -1, channels, -1, -1).unbind(2),
            strict=True,
        )
        each = [
            restore_under_field(
                network,
                evidence._replace(observed=plane),
                field._replace(kernels=own),
                bounds,
                updates,
            )
            for plane, bounds, own in planes
        ]
        return torch.cat([own[0] for own in each], 1), torch.cat([own[1] for own in each], 1)

    coordinates, centred, weights, noise = _stages.prepared(evidence)
    data = VaryingObservation(centred, weights, field, coordinates.basis, clipped)
    scene = data.under_frame_prior(_stages.start_weight(noise, channels), updates)
    if network is not None:
        scene = _stages.refined(
            network.prox, network.settings, evidence, data, coordinates, scene, noise
        )
    return coordinates.image(data.crop(scene)), coordinates.image(data.blurred(scene))


def _with_neighbours(values: Tensor, dim: int) -> Tensor:
    """Weighted by how much the bilinear shares of the nodes along one axis overlap."""
    index = torch.arange(values.shape[dim], device=values.device)
    before, after = (
        values.index_select(dim, (index + n).clamp(0, len(index) - 1)) for n in (-1, 1)
    )
    return (before + after).add_(values, alpha=4).div_(6)
