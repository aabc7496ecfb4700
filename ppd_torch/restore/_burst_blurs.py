"""Fit the blurs of a burst's frames against the scene that they share."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import product

from torch import Tensor
from torch.nn.functional import pad

from ppd_torch.core.pixels import as_floats
from ppd_torch.estimate import without_intruders
from ppd_torch.estimate.blur import RestoredScene
from ppd_torch.imaging import Exposure, Pool, pooled_kernel, pooled_noise
from ppd_torch.restore._frames import Frame
from ppd_torch.restore._tiles import cut

Restore = Callable[[Tensor, Tensor], Tensor]  # From a (C, H, W) image and its kernel to a scene.

_ROUNDS = 8
_LEAST_WINDOW, _KERNELS_PER_WINDOW = 400, 6
_MOST_ANCHORS = 4
_NO_DOUBT = 0.01
_POINTED = 0.55  # The share of a kernel in one tap that still counts as no blur.
_ROOM, _LEAST_REACH = 2, 7  # taps on each side, for a kernel to grow and to move


def refitted(frames: Sequence[Frame], restore: Restore) -> list[Frame]:
    """The frames with kernels that agree with each other.

    Each kernel was found in its own frame, and some may be wrong. So the first scene is that of the
    single frame that best explains the others, and later ones come from all frames.
    """
    reach = [
        min(max(_LEAST_REACH, *(own.kernel.shape[dim] // 2 + _ROOM for own in frames)), side // 3)
        for dim, side in enumerate(frames[0].pixels.shape[1:], 1)
    ]
    window = _busiest(frames[0], max(_LEAST_WINDOW, 2 * _KERNELS_PER_WINDOW * max(reach)))
    planes, masks = zip(*(own.read(window) for own in frames), strict=True)
    greys = [plane.mean(0, keepdim=True).float() for plane in planes]

    def fitted(
        exposures: list[Exposure], numbers: Iterable[int], doubt: float = 1.0
    ) -> tuple[list[Exposure], float]:
        """All the exposures and their error, fitted to the scene that some frames give."""
        seen = {number: masks[number] for number in numbers}
        chosen = [exposures[number] for number in seen]
        pool = Pool([greys[number] for number in seen], [*seen.values()], chosen, 1)
        without_intruders(pool)
        seen, blur = dict(zip(seen, pool.seen, strict=True)), pooled_kernel(chosen)
        scene = RestoredScene(restore(pool.image(), blur)[0], blur[0], doubt * pooled_noise(chosen))
        fits = [
            scene.refitted(greys[n][0], seen.get(n, masks[n])[0], _on_support(own, reach))
            for n, own in enumerate(exposures)
        ]
        each = zip(exposures, fits, strict=True)
        kept = [old if _stays_sharp(old, new) else new for old, (new, _) in each]
        return kept, sum(error for _, error in fits)

    exposures = [replace(own, kernel=own.kernel.mean(0)[None]).exposure(1) for own in frames]
    blurred = [n for n, own in enumerate(exposures) if not _is_sharp(own)]
    if 0 < len(blurred) < len(frames):
        # A slight blur passes for none in one frame, but shows against a scene from the others.
        tried = fitted(exposures, blurred, _NO_DOUBT)[0]
        exposures = [
            new if _is_sharp(old) else old for old, new in zip(exposures, tried, strict=True)
        ]
    anchors = sorted(range(len(frames)), key=lambda n: -_detail(greys[n]))[:_MOST_ANCHORS]
    exposures, _ = min((fitted(exposures, [n]) for n in anchors), key=lambda trial: trial[1])
    for _ in range(_ROUNDS):
        exposures, _ = fitted(exposures, range(len(frames)))
    return [replace(own, kernel=new.kernel) for own, new in zip(frames, exposures, strict=True)]


def _is_sharp(exposure: Exposure) -> bool:
    return bool(exposure.kernel.max() > 0.99)


def _stays_sharp(old: Exposure, new: Exposure) -> bool:
    """No tap may be negative, so the errors of a fit can only widen a point, and would add up."""
    return _is_sharp(old) and bool(new.kernel.max() > _POINTED)


def _busiest(frame: Frame, side: int) -> list[range]:
    """Among the windows of this side on a coarse grid, the one with the most detail."""

    def spans(length: int) -> list[range]:
        starts = {round(max(length - side, 0) * step / 3) for step in range(4)}
        return [range(start, min(start + side, length)) for start in sorted(starts)]

    windows = map(list, product(*map(spans, frame.pixels.shape[1:])))
    return max(windows, key=lambda own: _detail(as_floats(cut(frame.pixels, own)[:, ::8, ::8])))


def _detail(image: Tensor) -> float:
    """The mean step between neighbours, along the axis that has less of it."""
    return min(float(image.nan_to_num(0, 0, 0).diff(dim=dim).abs().mean()) for dim in (1, 2))


def _on_support(exposure: Exposure, reach: Sequence[int]) -> Exposure:
    kernel = exposure.kernel
    rows, columns = (r - side // 2 for r, side in zip(reach, kernel.shape[1:], strict=True))
    return exposure._replace(kernel=pad(kernel, (columns, columns, rows, rows)))
