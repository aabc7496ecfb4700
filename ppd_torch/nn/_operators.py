"""A user's operator, as the layers see it: checked, and acting on real batches of channels."""

import sys
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from ppd_torch.core.caching import frozen
from ppd_torch.core.complex import CHANNELS, PAIRS, UNCHANGED
from ppd_torch.core.items import flat, uploaded
from ppd_torch.core.torch_internals import is_readable, is_transformed
from ppd_torch.estimate import check_linear_pair, white_noise
from ppd_torch.nn._arguments import without_autocast
from ppd_torch.nn._line_gram import LineGram, find_line_gram
from ppd_torch.operators import LinearOperator, check_operator
from ppd_torch.solvers import RealOperator

MANY_MEASUREMENTS = 4  # For each pixel. Only then is the operator dearer than a `LineGram`.


@dataclass
class _Trial:
    """An operator that gave this response passed the checks, and had these norms."""

    response: Tensor
    norms: list[float]
    uses: int = 0
    line_gram: LineGram | None = None


# The checks and the norm can cost more than a whole pass through a layer. They are remembered
# for as long as the operator answers a fixed probe in the same way, so they never go stale.
_TRIALS: WeakKeyDictionary[object, _Trial] = WeakKeyDictionary()


def is_operator(given: Any) -> bool:
    """Whether it is one of our operators or a physics of deepinv, and so no kernel."""
    deepinv = sys.modules.get("deepinv")  # Whoever has a physics has imported it.
    is_physics = deepinv is not None and isinstance(given, deepinv.physics.Physics)
    return is_physics or isinstance(given, LinearOperator)


def as_operator(given: Any) -> LinearOperator:
    """Wrap a physics of deepinv, and refuse anything else that is no operator."""
    if isinstance(given, LinearOperator) or not is_operator(given):
        return check_operator(given, "the operator")
    from ppd_torch.nn._deepinv import PhysicsOperator

    return PhysicsOperator(given)


def back_projection(A: LinearOperator, y: Tensor, name: str) -> tuple[Tensor, Tensor, Tensor]:
    """Check that y fits A, and return it, complex if the operator's output is.

    Then come A*y, and the operator's response to a fixed image.
    """
    shape = tuple(y.shape)
    try:
        x = A.adjoint(y)
        output = A(white_noise(x, 0) if is_readable(x) else x)
        if output.is_complex() and not y.is_complex():
            y = y.to(output.dtype)
            x = A.adjoint(y)
    except (NotImplementedError, torch.OutOfMemoryError):
        raise
    except (RuntimeError, ValueError, IndexError, AssertionError) as error:
        raise ValueError(
            f"measurements of shape {shape} do not fit {name}; they must have the shape, dtype and "
            f"device of its output ({error})"
        ) from error
    if output.shape != y.shape:
        raise ValueError(
            f"measurements of shape {shape} do not fit {name}: its adjoint makes an image of shape "
            f"{tuple(x.shape)} from them, for which it gives {tuple(output.shape)}"
        )
    return y, x, output


class ChannelOperator(LinearOperator):
    """The user's operator on real batches (B, C, ...), in full precision also under autocast.

    A complex image has its real parts as the first half of the channels, and its imaginary parts
    as the second. An image without a channel axis gets one.

    Attributes:
        measurements: y, complex if the operator's output is.
        pull: A*y, as such a batch.
        is_constant: Whether it is known that no derivative with respect to the operator is needed.
    """

    def __init__(self, given: Any, y: Tensor, ndim: int) -> None:
        super().__init__()
        self.operator, self.fourier_ndim = frozen(as_operator(given)), ndim
        self.name = type(given).__name__
        with without_autocast(y):
            self.measurements, x, response = back_projection(self.operator, y, self.name)
        self.shape, self.is_complex = x.shape, x.is_complex()
        if x.ndim not in (1 + ndim, 2 + ndim) or len(x) != len(y):
            axes = "H, W" if ndim == 2 else "Z, H, W"
            raise ValueError(
                f"{self.name} makes images of shape {tuple(x.shape)} from measurements of shape "
                f"{tuple(y.shape)}, but the layer needs a batch (B, C, {axes}) or (B, {axes}). "
                "Give the measurements a batch axis; for flat vectors use `operator @ "
                "Reshape(image_shape, (n,))`, and for volumes ndim=3"
            )
        self.pull = self.channels(x)
        self._known_norms: Tensor | None = None
        self._line_gram: LineGram | None = None
        self.is_constant = False
        if is_readable(x) and not is_transformed():
            self._examine(given, response)

    def channels(self, image: Tensor) -> Tensor:
        batch = image if image.ndim == 2 + self.fourier_ndim else image[:, None]
        return CHANNELS.to_real(batch) if self.is_complex else batch

    def image(self, batch: Tensor) -> Tensor:
        """The inverse of `channels`."""
        image = CHANNELS.from_real(batch) if self.is_complex else batch
        return image if image.ndim == len(self.shape) else image[:, 0]

    def forward(self, x: Tensor) -> Tensor:
        with without_autocast(x):
            return self.operator(self.image(x))

    def adjoint(self, y: Tensor) -> Tensor:
        with without_autocast(y):
            return self.channels(self.operator.adjoint(y.to(self.measurements.dtype)))

    def gram(self, x: Tensor) -> Tensor:
        if self._line_gram is not None:
            return self._line_gram(x)
        with without_autocast(x):
            return self.channels(self.operator.gram(self.image(x)))

    def output_shape_for(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(self.measurements.shape[1:])

    def norm_bounds(self, like: Tensor) -> Tensor:
        if self._known_norms is not None:
            return self._known_norms
        with without_autocast(like):
            return self.operator.item_norms(self.image(like).real)

    def gram_spectrum(self, like: Tensor) -> Tensor | None:
        if self.operator.fourier_ndim != self.fourier_ndim:
            return None
        spectrum = self.operator.gram_spectrum(self.image(like).real)
        if spectrum is None or spectrum.ndim == 0:
            return spectrum
        spectrum = spectrum[(None,) * (len(self.shape) - spectrum.ndim)]
        spectrum = spectrum if spectrum.ndim == like.ndim else spectrum[:, None]
        is_shared = spectrum.shape[1] in (1, like.shape[1])
        return spectrum if is_shared else torch.cat([spectrum, spectrum], dim=1)

    def _examine(self, given: Any, response: Tensor) -> None:
        """Check the adjoint and find the norms, unless that was done for the same operator."""
        like = self.pull.detach()
        self.is_constant = not response.requires_grad and unpack_dual(response).tangent is None
        response, trial = response.detach(), _TRIALS.get(given)
        if trial is None or not _are_alike(response, trial.response):
            output = PAIRS if self.measurements.is_complex() else UNCHANGED
            with torch.no_grad():
                check_linear_pair(RealOperator(self, UNCHANGED, output), like, self.name)
            trial = _TRIALS[given] = _Trial(response, self.norm_bounds(like).tolist())
        if not self.is_constant:
            return
        trial.uses += 1
        # An operator that has come twice is likely to come often, and so to repay the search.
        if trial.uses == 2 and response.numel() >= MANY_MEASUREMENTS * self.shape.numel():
            with torch.inference_mode(False), torch.no_grad():
                trial.line_gram = find_line_gram(self.gram, white_noise(like, 0))
        self._known_norms, self._line_gram = uploaded(trial.norms, like), trial.line_gram


def _are_alike(first: Tensor, second: Tensor) -> bool:
    """Up to the rounding of sums that an accelerator takes in any order."""
    if (first.shape, first.dtype, first.device) != (second.shape, second.dtype, second.device):
        return False
    slack = 4 * torch.finfo(first.dtype).eps * flat(first).abs().amax(1)
    return bool((flat(first - second).abs().amax(1) <= slack).all())
