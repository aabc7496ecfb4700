"""The one call for measurements made by any linear operator."""

from typing import Any

from ppd_torch.restore._operator_plan import OperatorPlan
from ppd_torch.restore._plan import deliver


def reconstruct(
    measurements: Any,
    operator: Any,
    noise: Any = None,
    weight: Any = None,
    prior: Any = "auto",
    *,
    strength: Any = 1.0,
    iterations: int | None = None,
    return_info: bool = False,
    ndim: int = 2,
    method: Any = None,
    likelihood: str = "auto",
    mask: Any = None,
    nonnegative: bool = False,
) -> Any:
    """Recover an image from linear measurements, by minimising ‖Ax - y‖² / 2 + weight R(x).

    This covers inpainting, demosaicing, MRI, CT and whatever else an operator can describe. The
    weight is found by cross-validation, for each image of a batch by itself. The result carries
    no gradient.

    Args:
        measurements: y, a real or complex tensor or array, shaped as the operator's output.
        operator: A, a `LinearOperator` or a linear physics of deepinv. It takes an image (H, W),
            (C, H, W) or (B, C, H, W). Three real channels are taken for RGB.
        noise: The standard deviation of the white noise in y (in each of its parts, if it is
            complex), or one for each image. Knowing it makes the choice of the weight surer.
        weight: The weight of the prior, or one for each image. Giving it saves the search.
        prior: "frame", "curvature", "tv", "wavelet", a `Prior`, or a callable
            `denoiser(image, sigma)`. The default is "frame". If the operator leaves pixels out and
            no weight is given, "curvature" is tried too, and the one that predicts better is taken.
        strength: Multiplies the weight.
        iterations: Run at most this many updates once the weight is chosen.
        return_info: Return `(result, DeblurInfo)`. If a weight is given without the noise, this
            takes a search after all, to measure the noise and the misfit.
        ndim: 3 if the operator takes volumes, with Z, Y and X as their last axes.
        method: A method of `solve`, or its name, for the solve once the weight is chosen.
        likelihood: "gaussian" (the default), or "poisson" for counts in any unit. The
            Kullback-Leibler divergence then replaces ‖Ax - y‖² / 2, and x is not negative.
        mask: Broadcasts to y, and is False for measurements to ignore. Those may be NaN.
        nonnegative: Require that x is real and not negative.

    Returns:
        An image shaped as `operator.adjoint(measurements)`, and complex if that is. It is an
        array if the measurements are.

    Examples:
        >>> import torch
        >>> import ppd_torch as ppd
        >>> from ppd_torch.operators import Fourier, Mask
        >>> scanner = Mask(torch.rand(32, 32) < 0.5) @ Fourier()
        >>> ppd.reconstruct(scanner(torch.rand(32, 32)), scanner).abs().shape
        torch.Size([32, 32])

    References:
        G. Golub, M. Heath and G. Wahba, "Generalized cross-validation as a method for choosing a
        good ridge parameter", Technometrics 21(2), 1979.
    """
    arguments = dict(locals())
    del arguments["measurements"], arguments["return_info"]
    return deliver(OperatorPlan(measurements, arguments, return_info), return_info)
