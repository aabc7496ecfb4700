"""What each back end provides. All tensors are contiguous, and none carries a gradient."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from torch import Tensor

from ppd_torch.backends._tables import Balls, Bands, FilterTable, Misfit


class WaveletRule(NamedTuple):
    """The weights of one wavelet pass. With s = Gx + shift and W the wavelet transform:

        u   = W(u_x x + u_s s)
        y⁺  = y_clip clip(clip_y y + clip_u u) + y_y y
        out = out_x x + out_s s + W*(back_new y⁺ + back_old y)

    The defaults leave y as it is.
    """

    u_x: float | Tensor = 0.0
    u_s: float | Tensor = 0.0
    out_x: float | Tensor = 0.0
    out_s: float | Tensor = 0.0
    clip_y: float | Tensor = 0.0
    clip_u: float | Tensor = 0.0
    y_clip: float | Tensor = 0.0
    y_y: float | Tensor = 1.0
    back_new: float | Tensor = 0.0
    back_old: float | Tensor = 0.0


Rules = WaveletRule | Tensor  # A rule of plain numbers, or a table with a rule for each plane.


class WaveletPass(Protocol):
    """Applies a `WaveletRule` to tensors shaped as `like`, a stack of H × W planes.

    `low` is the wavelet's low-pass filter, `bounds` (planes or 1, H or 1, W) is where to clip,
    and `gram` is G, or None for zero.
    """

    def __init__(
        self, like: Tensor, low: Sequence[float], levels: int, bounds: Tensor, gram: Bands | None
    ) -> None: ...

    def __call__(
        self, out: Tensor, x: Tensor, y: Tensor, shift: Tensor, rules: Rules, gram: bool
    ) -> None:
        """Write `out` and update y in place; with G = 0 unless `gram`."""

    def repeat(
        self, out: Tensor, x: Tensor, y: Tensor, shift: Tensor, rules: Sequence[WaveletRule]
    ) -> None:
        """Apply each rule in turn, with G. After each, x and `out` change places."""

    def gradient(self, out: Tensor, x: Tensor, shift: Tensor) -> None:
        """Write Gx + shift."""


class SplitPass(Protocol):
    """One block of ADMM on (B, C, H, W) tensors, in the variable u = δy - Ax.

    A is `bank`, and P is `prox`. With z = Ax, the next dual iterate is P(u + 2z) / δ.
    Each method is told if this is the `start`, where y = 0 and `u` has yet to be written.
    """

    u: Tensor  # (B, C, bands, H, W)

    def __init__(
        self,
        like: Tensor,
        bank: FilterTable,
        prox: Balls | Misfit,
        delta: Tensor,
        relaxation: float,
    ) -> None: ...

    def advance(self, x: Tensor, start: bool, out: Tensor | None, add: bool) -> None:
        """u += relaxation (P(u + 2z) - z - u); then write -A*u / δ to `out`, or add it."""

    def measure(self, x: Tensor, start: bool) -> Tensor:
        """(B, 3): the sums of the squares of P(u + 2z) - z - u, of P(u + 2z) and of z."""

    def dual(self, x: Tensor, start: bool) -> Tensor:
        """P(u + 2z) / δ."""


class PhotonPasses(Protocol):
    """The arithmetic of `MultiplicativeUpdates`, on a (B, C, ...) scene shaped as `like`.

    `strides` and `limits` are that class's `flat_strides` and `StepLimits`.
    """

    def __init__(self, like: Tensor, strides: Sequence[int], limits: Sequence[float]) -> None: ...

    def slope(self, light: Tensor, excess: Tensor, background: Tensor, ceiling: Tensor) -> None:
        """Replace the light Ay by the derivative of the data term with respect to it."""

    def update(
        self,
        ahead: Tensor,
        x: Tensor,
        y: Tensor,
        gradient: Tensor,
        curvature: Tensor,
        weights: Tensor | None,
        momentum: float,
    ) -> None:
        """Given the data term's gradient at y, update x in place and write y⁺ to `ahead`."""


class FourierTransform(Protocol):
    """Fourier multipliers along the last `ndim` axes of tensors shaped as `like`.

    How a transform is laid out in memory is the back end's own affair.
    """

    def __init__(self, like: Tensor, ndim: int) -> None: ...

    def transform(self, x: Tensor) -> Tensor: ...

    def invert(self, z: Tensor) -> Tensor: ...

    def multiply(self, out: Tensor, z: Tensor, spectrum: Tensor, add: bool = False) -> None:
        """Write z times `spectrum` to `out`, which is another transform, or add it.

        The spectrum is on the grid of `rfftn`. There is one for each image of z, or one for all.
        """


class Backend(NamedTuple):
    wavelet_pass: type[WaveletPass]
    split_pass: type[SplitPass]
    photon_passes: type[PhotonPasses]
    fourier: Callable[[Tensor, int], FourierTransform]
    is_cheap: Callable[[FilterTable], bool]  # Whether filtering in space beats two more FFTs.
    is_proven: bool  # If false, each step is compared with the plain one before its first use.
