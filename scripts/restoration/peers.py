"""scikit-image and deepinv, each given a padded picture and its best setting."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from restoration.scenes import Case

Restorer = Callable[[Tensor, Tensor, float], Tensor]


class Peer(NamedTuple):
    restore: Restorer  # (picture, kernel, setting) -> picture
    guess: Callable[[float], float] | None  # from the noise to a first setting, if it has one


def with_padding(restore: Restorer, case: Case, setting: float) -> Tensor:
    """Mirror the picture, and fade each margin into the opposite one so that it wraps smoothly."""
    margin = 2 * max(case.kernel.shape)
    padded = np.pad(
        case.observed.numpy(), [(0, 0), (margin, margin), (margin, margin)], "symmetric"
    )
    picture = torch.from_numpy(padded)
    for dim in (1, 2):
        length = picture.shape[dim]
        distance = torch.minimum(torch.arange(length), torch.arange(length).flip(0)) + 0.5
        own = 0.5 + 0.5 * torch.sin(math.pi / 2 * (distance / margin).clamp(max=1))
        picture = torch.lerp(picture.flip(dim), picture, own[:, None] if dim == 1 else own)
    return restore(picture, case.kernel.float(), setting)[:, margin:-margin, margin:-margin]


def _by_channel(restore: Callable[[np.ndarray], np.ndarray], picture: Tensor) -> Tensor:
    return torch.from_numpy(np.stack([restore(plane) for plane in picture.numpy()]))


def wiener(picture: Tensor, kernel: Tensor, balance: float) -> Tensor:
    from skimage.restoration import wiener

    return _by_channel(lambda plane: wiener(plane, kernel.numpy(), balance), picture)


def unsupervised_wiener(picture: Tensor, kernel: Tensor, _: float) -> Tensor:
    from skimage.restoration import unsupervised_wiener

    return _by_channel(lambda plane: unsupervised_wiener(plane, kernel.numpy(), rng=0)[0], picture)


def richardson_lucy(picture: Tensor, kernel: Tensor, iterations: float) -> Tensor:
    from skimage.restoration import richardson_lucy

    count = min(max(round(iterations), 1), 200)
    return _by_channel(lambda plane: richardson_lucy(plane, kernel.numpy(), count), picture)


def _deepinv(picture: Tensor, kernel: Tensor, prior: object, weight: float, step: float) -> Tensor:
    from deepinv.optim import ADMM, L2
    from deepinv.physics import BlurFFT

    physics = BlurFFT(tuple(picture.shape), kernel[None, None])
    model = ADMM(L2(), prior, lambda_reg=weight, stepsize=step, max_iter=20)
    with torch.no_grad():
        return model(picture[None], physics)[0]


def total_variation(picture: Tensor, kernel: Tensor, weight: float) -> Tensor:
    from deepinv.optim import TVPrior

    prior = TVPrior(n_it_max=3)
    # Each prox starts where the last ended; with the default step it would need far longer.
    prior.TVModel.tau, prior.TVModel.rho = 0.3, 1.5
    return _deepinv(picture, kernel, prior, weight, step=0.03 / weight)


def wavelets(picture: Tensor, kernel: Tensor, weight: float) -> Tensor:
    from deepinv.optim import WaveletPrior

    # This prior thresholds at a tenth of the weight that it is given.
    return _deepinv(picture, kernel, WaveletPrior(wv="db4"), 10 * weight, step=0.02 / weight)


PEERS = {
    "scikit-image Wiener": Peer(wiener, lambda noise: 20 * noise**1.7),
    "scikit-image unsupervised Wiener": Peer(unsupervised_wiener, None),
    "scikit-image Richardson-Lucy": Peer(richardson_lucy, lambda noise: 0.3 / noise),
    "deepinv total variation": Peer(total_variation, lambda noise: 0.7 * noise**1.5),
    "deepinv wavelets (db4)": Peer(wavelets, lambda noise: 1.5 * noise**1.5),
}
