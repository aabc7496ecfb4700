"""Several frames, one sharp picture."""

from typing import Any

from ppd_torch.restore._burst import merge_plan
from ppd_torch.restore._plan import deliver
from ppd_torch.restore._run import Progress


def merge(
    frames: Any,
    psf: Any = "auto",
    scale: int = 1,
    return_info: bool = False,
    *,
    strength: float = 1.0,
    prior: Any = "auto",
    likelihood: str = "auto",
    linear_light: bool | str = "auto",
    mask: Any = None,
    progress: Progress | None = None,
) -> Any:
    """Restore one scene from several frames, such as a burst or dithered exposures.

    The frames are aligned and brought to the first one's exposure. Each has its own blur, so what
    one has lost another may have kept. What only some of them show is left out, and so is a frame
    of another scene, with a note. One frame gives what `deblur` gives.

    Args:
        frames: A sequence of images as `deblur` takes them, of one size and type, or a tensor or
            an array with the frames along its first axis.
        psf: "auto" finds each frame's blur, and None takes all to be sharp. Otherwise one kernel
            for all, or a list with one for each frame.
        scale: 2, 3 or 4 gives a result that many times as large, with the finer detail that the
            shifts between the frames reveal. Its grid and a given `psf` are as for `deblur`.
        return_info: Return `(result, DeblurInfo)`, which describes the pooled frames.
        strength, prior, likelihood, linear_light, progress: As for `deblur`.
        mask: As for `deblur`, or a list with one for each frame.

    Returns:
        An image of the first frame's type, on its grid and in its units.

    Examples:
        >>> import torch
        >>> import ppd_torch as ppd
        >>> from ppd_torch.operators import Blur, motion_kernel
        >>> squares = torch.rand(8, 8).kron(torch.ones(8, 8))
        >>> kernels = [motion_kernel(7, angle) for angle in (0, 60, 120)]
        >>> frames = [Blur(kernel, "symmetric")(squares) for kernel in kernels]
        >>> ppd.merge(frames, kernels).shape
        torch.Size([64, 64])
    """
    arguments = dict(locals())
    del arguments["frames"], arguments["return_info"], arguments["progress"]
    return deliver(merge_plan(frames, arguments)[0], return_info, progress)
