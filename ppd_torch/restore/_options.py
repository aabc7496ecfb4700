"""The arguments of `deblur`, checked before any work is done."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ppd_torch.core.checks import check_broadcast, check_choice, check_count, non_negative_tensor
from ppd_torch.core.choices import AUTO, BOUNDARIES, LIKELIHOODS, PRIORS, instantiate
from ppd_torch.imaging import BuiltInPrior, Likelihood, Prior, UserPrior
from ppd_torch.restore._inputs import as_batch
from ppd_torch.solvers import Method, as_method


@dataclass(frozen=True)
class DeblurOptions:
    """What holds for every image of a call. None stands for a choice that is left to us."""

    prior: BuiltInPrior | None = None
    likelihood: Likelihood | None = None
    boundary: str = "unknown"
    method: Method | None = None
    iterations: int | None = None
    linear_light: bool | None = None
    tile: int | None = None

    def __post_init__(self) -> None:
        check_choice(self.boundary, BOUNDARIES, "boundary")
        if self.iterations is not None:
            check_count(self.iterations, "iterations")
        if self.tile is not None:
            check_count(self.tile, "tile", least=0)


class GivenNumbers(NamedTuple):
    """The arguments that may differ between the images of a batch, for one of them."""

    noise: float | None = None
    weight: float | None = None
    strength: float = 1.0


def checked_options(
    prior: Any = AUTO,
    likelihood: Any = AUTO,
    boundary: str = "unknown",
    method: Method | str | None = None,
    iterations: int | None = None,
    linear_light: Any = AUTO,
    tile: int | None = None,
) -> DeblurOptions:
    """The options that these arguments of `deblur` stand for."""
    return DeblurOptions(
        as_prior(prior),
        as_likelihood(likelihood),
        boundary,
        None if method is None else as_method(method),
        iterations,
        as_switch(linear_light, "linear_light"),
        tile,
    )


def as_prior(prior: Any) -> BuiltInPrior | None:
    """The prior that the argument of that name stands for, or None for "auto"."""
    if isinstance(prior, Prior):
        return prior if isinstance(prior, BuiltInPrior) else UserPrior(prior)
    if isinstance(prior, type) and issubclass(prior, Prior):
        raise TypeError(f"prior must be an instance; write {prior.__name__}()")
    if callable(prior) and not isinstance(prior, type):
        from ppd_torch.restore._denoiser import DenoiserPrior  # It imports this module.

        return DenoiserPrior(prior)
    check_choice(prior, [AUTO, *PRIORS], "prior")
    return None if prior == AUTO else instantiate(PRIORS, prior)


def as_likelihood(likelihood: Any) -> Likelihood | None:
    """The likelihood that the argument of that name stands for, or None for "auto"."""
    check_choice(likelihood, [AUTO, *LIKELIHOODS], "likelihood")
    return None if likelihood == AUTO else instantiate(LIKELIHOODS, likelihood)


def as_switch(value: Any, name: str) -> bool | None:
    """True or False, or None for "auto"."""
    if isinstance(value, str):
        if value != AUTO:
            raise ValueError(f'{name} must be True, False or "auto", not {value!r}')
        return None
    return bool(value)


def given_numbers(count: int, noise: Any, weight: Any, strength: Any) -> list[GivenNumbers]:
    """Hand each of `count` images its own numbers."""
    given = {"noise": noise, "weight": weight, "strength": 1.0 if strength is None else strength}
    columns = [_per_image(values, name, count) for name, values in given.items()]
    return [GivenNumbers(*row) for row in zip(*columns, strict=True)]


def _per_image(values: Any, name: str, count: int) -> list[Any]:
    if values is None:
        return [None] * count
    tensor = non_negative_tensor(values, name).detach().flatten()
    if len(tensor) not in (1, count):
        raise ValueError(
            f"{name} takes one number, or one for each of {count} image(s), not {len(tensor)}"
        )
    return tensor.expand(count).tolist()


def usable_pixels(mask: Any, pixels: Tensor) -> Tensor | None:
    """The mask as (B, 1, ...) booleans. A pixel counts only if all its channels do."""
    if mask is None:
        return None
    usable = as_batch(mask, pixels.ndim - 2).pixels
    check_broadcast(
        usable.shape,
        pixels.shape,
        f"a mask of shape {tuple(usable.shape)} does not fit images of shape "
        f"{tuple(pixels.shape)}; give (H, W), or the shape of the image",
    )
    usable = usable.to(pixels.device, torch.bool).all(1, keepdim=True)
    if not usable.flatten(1).any(1).all():
        raise ValueError("the mask hides a whole image; it must be True or non-zero on good pixels")
    return usable.expand(len(pixels), 1, *pixels.shape[2:])
