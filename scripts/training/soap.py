"""SOAP: Adam in the eigenbasis of Shampoo's preconditioner (Vyas et al., 2024)."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor


def _rotate(tensor: Tensor, bases: list[Tensor]) -> Tensor:
    """Multiply each axis by its basis. An axis goes last when done, so the order comes back."""
    shape = tensor.shape
    for basis in bases:
        tensor = tensor.reshape(len(basis), -1).T @ basis
    return tensor.reshape(shape)


class Soap(torch.optim.Optimizer):
    """Keeps one basis per axis of a weight, renewed every `period` steps; plain Adam on vectors.

    A group of parameters may have a `pace`, which multiplies the rate, and a weight `decay`.
    """

    def __init__(
        self, parameters: Iterable[Tensor | dict[str, Any]], lr: float, period: int = 20
    ) -> None:
        super().__init__(parameters, {"lr": lr, "betas": (0.95, 0.99), "period": period})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            rate = group["lr"] * group.get("pace", 1.0)
            for parameter in group["params"]:
                if parameter.grad is not None:
                    direction = self._direction(parameter.grad, self.state[parameter], group)
                    parameter.mul_(1 - rate * group.get("decay", 0.0))
                    parameter.sub_(direction.reshape(parameter.shape), alpha=rate)

    @staticmethod
    def _direction(gradient: Tensor, state: dict[str, Any], group: dict[str, Any]) -> Tensor:
        gradient = (gradient.flatten(2) if gradient.ndim > 3 else gradient).contiguous()
        if not state:
            sides = gradient.shape if gradient.ndim > 1 else ()
            state["count"] = 0
            state["mean"], state["square"] = torch.zeros_like(gradient), torch.zeros_like(gradient)
            state["covariances"] = [gradient.new_zeros(side, side) for side in sides]
            state["bases"] = [torch.eye(side).to(gradient) for side in sides]
        count = state["count"] = state["count"] + 1
        first, second = group["betas"]

        rotated = _rotate(gradient, state["bases"])
        state["mean"].lerp_(rotated, 1 - first)
        state["square"].lerp_(rotated.square(), 1 - second)
        spread = (state["square"] / (1 - second**count)).sqrt_().add_(1e-10)
        inverses = [basis.T for basis in state["bases"]]
        direction = _rotate(state["mean"] / spread, inverses) / (1 - first**count)

        for axis, covariance in enumerate(state["covariances"]):
            rows = gradient.movedim(axis, 0).flatten(1)
            covariance.addmm_(rows, rows.T, beta=second, alpha=1 - second)
        if count % group["period"] == 2:
            bases = [torch.linalg.eigh(c.double())[1].to(c) for c in state["covariances"]]
            changes = [old @ new for old, new in zip(inverses, bases, strict=True)]
            state["mean"] = _rotate(state["mean"], changes)
            state["square"] = _rotate(state["square"], [change.square() for change in changes])
            state["bases"] = bases
        return direction
