"""Operators and phantoms for inpainting, demosaicing, MRI, CT and a lens, and a denoiser."""

import math

import torch
from torch import Tensor

from ppd_torch.operators import Fourier, LinearOperator, Mask, UndecimatedWavelet, gaussian_kernel


def inpainting(side: int, kept: float = 0.5) -> Mask:
    """Keep a random share of the pixels."""
    return Mask(torch.rand(side, side) < kept)


def bayer(side: int) -> Mask:
    """Keep one colour at each pixel, in the pattern RGGB."""
    colour = torch.tensor([[0, 1], [1, 2]]).repeat(side // 2, side // 2)
    return Mask(colour == torch.arange(3)[:, None, None])


def mri_mask(side: int, acceleration: int = 4) -> Tensor:
    """Whole columns of centred k-space: the central 8%, and others at random."""
    order = torch.rand(side) - ((torch.arange(side) - side // 2).abs() <= 0.04 * side).float()
    return (order <= order.kthvalue(side // acceleration).values).expand(side, side)


def mri(side: int, acceleration: int = 4) -> LinearOperator:
    return Mask(mri_mask(side, acceleration)) @ Fourier(centred=True)


class Radon(LinearOperator):
    """Parallel projections of a square image, each pixel shared between two detector cells."""

    trailing_axes = 2

    def __init__(self, side: int, views: int) -> None:
        super().__init__()
        self.side, self.views, self.cells = side, views, math.ceil(side * 2**0.5) + 2
        axis = torch.arange(side) - (side - 1) / 2
        angles = torch.arange(views)[:, None, None] * math.pi / views
        place = angles.cos() * axis + angles.sin() * axis[:, None] + (self.cells - 1) / 2
        rows = place.floor().long() + self.cells * torch.arange(views)[:, None, None]
        columns = torch.arange(side**2).repeat(2 * views)
        indices = torch.stack([torch.cat([rows, rows + 1]).flatten(), columns])
        shares = torch.cat([1 - place.frac(), place.frac()]).flatten() / (side * views) ** 0.5
        size = views * self.cells, side**2
        matrix = torch.sparse_coo_tensor(indices, shares, size, check_invariants=False)
        self.matrix, self.transpose = matrix.to_sparse_csr(), matrix.t().to_sparse_csr()

    def forward(self, x: Tensor) -> Tensor:
        return _product(self.matrix, x).reshape(*x.shape[:-2], self.views, self.cells)

    def adjoint(self, y: Tensor) -> Tensor:
        return _product(self.transpose, y).reshape(*y.shape[:-2], self.side, self.side)


def _product(matrix: Tensor, planes: Tensor) -> Tensor:
    return (matrix @ planes.reshape(-1, matrix.shape[1]).T.float()).T.to(planes.dtype)


def phantom(side: int, channels: int = 1) -> Tensor:
    """A body of random ellipses with constant values, as (channels, side, side) in [0, 1]."""
    axis = torch.linspace(-1, 1, side)
    points = torch.stack(torch.meshgrid(axis, axis, indexing="ij"), -1)
    image = torch.zeros(channels, side, side)
    for count in range(12):
        size = 0.7 + 0.2 * torch.rand(2) if count == 0 else 0.04 + 0.3 * torch.rand(2)
        centre, angle = (torch.rand(2) - 0.5) * (count > 0), math.pi * float(torch.rand(()))
        cosine, sine = math.cos(angle), math.sin(angle)
        inside = ((points - centre) @ torch.tensor([[cosine, -sine], [sine, cosine]]) / size).norm(
            dim=-1
        )
        image[:, inside < 1] = (0.8 * torch.rand(()) + 0.2 * torch.rand(channels))[:, None]
    return image


def lens_kernels(centre: float, corner: float, nodes: int = 5) -> Tensor:
    """A grid of Gaussians whose width grows with the distance from the middle."""
    axis, size = torch.linspace(-1, 1, nodes), 2 * math.ceil(3 * max(centre, corner)) + 1
    sigmas = centre + (corner - centre) * torch.hypot(axis[:, None], axis) / 2**0.5
    kernels = [gaussian_kernel(sigma, size) for sigma in sigmas.flatten().tolist()]
    return torch.stack(kernels).unflatten(0, (nodes, nodes)).float()


def shrink_wavelets(image: Tensor, sigma: float) -> Tensor:
    """A simple denoiser: drop the small details of an undecimated wavelet transform."""
    frame = UndecimatedWavelet("db2", 2)
    bands = frame(image)
    deviations = sigma * image.new_tensor([1 / 2] * 3 + [1 / 4] * 3 + [0])[:, None, None]
    return frame.adjoint(bands * (bands.abs() > 2.7 * deviations))
