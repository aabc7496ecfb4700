"""Sequences of (α, β, δ)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from itertools import count
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.checks import check_positive
from ppd_torch.core.items import Scalar

Parameters = tuple[Scalar, Scalar, Any]  # α, β and δ, which may be one for each block.


class Schedule:
    def __post_init__(self) -> None:
        for field in fields(self):  # type: ignore[arg-type]
            if (value := getattr(self, field.name)) is not None:
                check_positive(value, field.name)

    def _parameters(self, L_F: Scalar, L_G: Scalar, lead: int) -> Iterator[Parameters]:
        """For a method with q = β + lead."""
        raise NotImplementedError


AnySchedule = Schedule | Callable[[int], Parameters]


def parameters(schedule: AnySchedule, L_F: Scalar, L_G: Scalar, lead: int) -> Iterator[Parameters]:
    if isinstance(schedule, Schedule):
        return schedule._parameters(L_F, L_G, lead)
    return map(_checked, map(schedule, count()))


@dataclass(frozen=True)
class LinearBeta(Schedule):
    """β grows by one a step and δ is constant, so the gap falls as 1/k.

    Args:
        beta: β in the first update.
        alpha: A constant α. By default α = q L_F / (2q - 1), the least that the method
            allows, or 1 when L_F = 0.
        delta: By default max(1, L_G).

    Examples:
        >>> import ppd_torch as ppd
        >>> len(ppd.check_assumption(ppd.LinearBeta(), L_F=1.0))
        0
        >>> method = ppd.PPD(schedule=ppd.LinearBeta())
    """

    beta: float = 2.0
    alpha: float | None = None
    delta: float | None = None

    def _parameters(self, L_F: Scalar, L_G: Scalar, lead: int) -> Iterator[Parameters]:
        delta = self.delta or at_least(L_G, 1.0)
        for beta in count(self.beta):
            yield self.alpha or _least_alpha(L_F, beta + lead), beta, delta


@dataclass(frozen=True)
class ConstantBeta(Schedule):
    """α and δ shrink by β/(1 + β) a step, so the gap falls linearly. Needs L_F = L_G = 0.

    Args:
        beta, alpha, delta: The values in the first update.
        floor: α and δ stop at this share of them, before rounding spoils the step.

    Examples:
        >>> import ppd_torch as ppd
        >>> method = ppd.PPD(schedule=ppd.ConstantBeta(beta=2.0))
    """

    beta: float = 1.0
    alpha: float = 1.0
    delta: float = 1.0
    floor: float = 1e-5

    def _parameters(self, L_F: Scalar, L_G: Scalar, lead: int) -> Iterator[Parameters]:
        if bool(torch.as_tensor(L_F + L_G).any()):
            raise ValueError(
                "ConstantBeta needs L_F = L_G = 0; pass the smooth terms as f and g, "
                "or use LinearBeta"
            )
        share = 1.0
        while True:
            yield share * self.alpha, self.beta, share * self.delta
            share = max(self.floor, share * self.beta / (1 + self.beta))


@dataclass(frozen=True)
class GrowingSteps(Schedule):
    """α = δ grows by one a step, and β⁺ = (β + 1) α⁺/α.

    Args:
        beta: β in the first update.
        alpha: α and δ in the first update; by default max(1, L_F, L_G).

    Examples:
        >>> import ppd_torch as ppd
        >>> len(ppd.check_assumption(ppd.GrowingSteps(), L_F=1.0))
        0
        >>> method = ppd.PPD(schedule=ppd.GrowingSteps())
    """

    beta: float = 1.0
    alpha: float | None = None

    def _parameters(self, L_F: Scalar, L_G: Scalar, lead: int) -> Iterator[Parameters]:
        alpha: Scalar = self.alpha or at_least(at_least(L_F, L_G), 1.0)
        beta: Scalar = self.beta
        while True:
            yield alpha, beta, alpha
            alpha, beta = alpha + 1, (beta + 1) * (alpha + 1) / alpha


@dataclass(frozen=True)
class TightBeta(Schedule):
    """α = (β + 1) L_F / (2β + 1) and β⁺ = (β + √(β² + 4β + 2)) / 2, with δ constant.

    Both conditions on α then hold with equality. The one on β/δ narrowly fails.

    Args:
        beta: β in the first update.
        delta: By default max(1, L_G).

    Examples:
        >>> import ppd_torch as ppd
        >>> len(ppd.check_assumption(ppd.TightBeta(), L_F=1.0))
        1
        >>> method = ppd.PPD(schedule=ppd.TightBeta())
    """

    beta: float = 1.1
    delta: float | None = None

    def _parameters(self, L_F: Scalar, L_G: Scalar, lead: int) -> Iterator[Parameters]:
        beta, delta = self.beta, self.delta or at_least(L_G, 1.0)
        while True:
            yield _least_alpha(L_F, beta + 1), beta, delta
            beta = (beta + (beta**2 + 4 * beta + 2) ** 0.5) / 2


def at_least(value: Scalar, bound: Scalar) -> Scalar:
    if isinstance(value, Tensor):
        return value.clamp(min=bound)  # type: ignore[arg-type]
    return bound.clamp(min=value) if isinstance(bound, Tensor) else max(value, bound)


def _least_alpha(L_F: Scalar, q: float) -> Scalar:
    if q <= 0.5:
        raise ValueError("this method has no default alpha for beta ≤ 1/2; give alpha too")
    return L_F * (q / (2 * q - 1)) + (L_F == 0)


def _checked(values: Any) -> Parameters:
    if not isinstance(values, tuple | list) or len(values) != 3:
        raise ValueError(f"a schedule must return (alpha, beta, delta), not {values!r}")
    alpha, beta, delta = values
    check_positive(alpha, "a schedule's alpha")
    check_positive(beta, "a schedule's beta")
    for value in delta if isinstance(delta, tuple) else [delta]:
        check_positive(value, "a schedule's delta")
    return alpha, beta, delta
