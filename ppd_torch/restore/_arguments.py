"""The arguments of `deblur`, checked before any image is looked at."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ppd_torch.core.checks import (
    check_choice,
    check_count,
    check_ndim,
    check_positive,
    non_negative_tensor,
    real_tensor,
)
from ppd_torch.core.choices import AUTO, BOUNDARIES, LIKELIHOODS, PRIORS, instantiate
from ppd_torch.estimate import NoiseMap
from ppd_torch.imaging import BuiltInPrior, Prior, UserPrior
from ppd_torch.restore._blurs import check_psf
from ppd_torch.restore._model import Solver
from ppd_torch.restore._settings import CAMERA, Settings
from ppd_torch.restore.solvers._denoiser import DenoiserPrior
from ppd_torch.solvers import as_method

_PER_IMAGE = ("noise", "weight", "strength", "amount")


def checked_settings(arguments: Mapping[str, Any], count: int = 1) -> list[Settings]:
    """The settings of each of `count` images. An argument that is absent has its default.

    Raises:
        ValueError: If no image could be restored with these arguments.
    """
    given = {name: value for name, value in arguments.items() if not is_left_open(value)}
    checked = {name: _CHECKS[name](given[name], name) for name in _CHECKS.keys() & given.keys()}
    common = Settings(**checked)
    each = [replace(common, **own) for own in per_image(given, count)]
    check_psf(psf := arguments.get("psf", AUTO), common)
    for settings in each:
        _check_combination(settings, psf)
    return each


def is_left_open(value: Any) -> bool:
    """Whether an argument leaves its choice to us."""
    return (
        value is None or isinstance(value, NoiseMap) or (isinstance(value, str) and value == AUTO)
    )


def per_image(given: Mapping[str, Any], count: int) -> list[dict[str, Any]]:
    """For each image, its own value of each given argument that may differ within a batch."""
    rows: list[dict[str, Any]] = [{} for _ in range(count)]
    for name in given.keys() & _PER_IMAGE:
        values = non_negative_tensor(given[name], name).detach().flatten()
        if len(values) not in (1, count):
            raise ValueError(
                f"{name} takes one number, or one for each of {count} image(s), not {len(values)}"
            )
        for row, value in zip(rows, values.expand(count).tolist(), strict=True):
            row[name] = value
    return rows


def _check_combination(settings: Settings, psf: Any) -> None:
    if settings.amount > 1:
        raise ValueError(
            f"amount must lie between 0 and 1, not {settings.amount:g}; for a sharper result, "
            "lower strength"
        )
    if isinstance(settings.prior, Solver):
        settings.prior.check(settings, psf)
    if not settings.asks_for_camera:
        return
    if settings.likelihood and not settings.likelihood.counts_photons:
        raise ValueError(
            'gain, offset, read_noise, background and prior="adaptive" describe photon noise; '
            f'leave them out, or leave out likelihood="{settings.likelihood.name}"'
        )
    if settings.linear_light:
        raise ValueError("photon counts are linear in the light already; leave linear_light out")
    if settings.scale > 1:
        raise ValueError(
            "the photon model restores an image at its own scale; leave out scale, or "
            'subtract the offset and use likelihood="poisson"'
        )


def as_prior(prior: Any, name: str = "prior") -> BuiltInPrior:
    """The prior that a name, a `Prior` or a denoiser stands for."""
    if isinstance(prior, Prior):
        return prior if isinstance(prior, BuiltInPrior) else UserPrior(prior)
    if isinstance(prior, type) and issubclass(prior, Prior):
        raise TypeError(f"{name} must be an instance; write {prior.__name__}()")
    if callable(prior) and not isinstance(prior, type):
        return DenoiserPrior(prior)
    return _named(prior, name, PRIORS)


def _named(value: Any, name: str, table: dict[str, str]) -> Any:
    check_choice(value, [AUTO, *table], name)
    return instantiate(table, value)


def _switch(value: Any, name: str) -> bool:
    if isinstance(value, str):
        raise ValueError(f'{name} must be True, False or "auto", not {value!r}')
    return bool(value)


def _boundary(value: Any, name: str) -> str:
    check_choice(value, BOUNDARIES, name)
    return value


def _count(value: Any, name: str, least: int = 1) -> int:
    check_count(value, name, least=least)
    return value


def _per_channel(value: Any, name: str) -> tuple[float, ...]:
    return tuple(real_tensor(value, name).detach().cpu().double().flatten().tolist())


def _width(value: Any, name: str) -> float:
    check_positive(value, name)
    return float(value)


def _gain(value: Any, name: str) -> tuple[float, ...]:
    check_positive(real_tensor(value, name), name)
    return _per_channel(value, name)


# How each argument that holds for a whole batch becomes its field of `Settings`.
_CHECKS: dict[str, Any] = {
    "prior": as_prior,
    "likelihood": lambda value, name: _named(value, name, LIKELIHOODS),
    "method": lambda value, _: as_method(value),
    "linear_light": _switch,
    "boundary": _boundary,
    "iterations": _count,
    "scale": _count,
    "resolution": _width,
    "tile": lambda value, name: _count(value, name, least=0),
    "ndim": lambda value, _: check_ndim(value),
    **dict.fromkeys(CAMERA, _per_channel),
    "gain": _gain,
    "read_noise": lambda value, name: _per_channel(non_negative_tensor(value, name), name),
}
