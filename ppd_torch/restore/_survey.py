"""Everything that is decided about the images of a call before any of them is restored."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ppd_torch.estimate import Camera
from ppd_torch.estimate.blur import BlurEstimate
from ppd_torch.restore._blurs import known_blurs
from ppd_torch.restore._calls import plain_torch
from ppd_torch.restore._choice import choose_model
from ppd_torch.restore._model import ImageModel
from ppd_torch.restore._options import checked_options, given_numbers
from ppd_torch.restore._photons import CameraSettings


class Survey(NamedTuple):
    """The model of one image, and where its blur came from if that was not given."""

    model: ImageModel
    estimate: BlurEstimate | None


class Surveys(list[Survey]):
    """One survey for each image of a batch. `deblur` takes this in the place of `psf`.

    A survey runs on the CPU, so a caller that feeds a GPU makes them ahead, in other threads.
    """


def survey(
    pixels: Tensor,
    usable: Tensor | None,
    psf: Any,
    *,
    noise: Any = None,
    weight: Any = None,
    strength: Any = 1.0,
    scale: int = 1,
    **arguments: Any,
) -> Surveys:
    """Survey (B, C, ...) pixels with a (B, 1, ...) mask. The rest are arguments of `deblur`."""
    camera = CameraSettings(*(arguments.pop(name, None) for name in Camera._fields))
    options = checked_options(**arguments)
    numbers = given_numbers(len(pixels), noise, weight, strength)
    with plain_torch(pixels.device):
        blurs = known_blurs(psf, pixels, _each(usable, len(pixels)), options, scale)
        # One copy of the batch spares a device the many small reads that the estimates would make.
        images = pixels.detach().cpu()
        masks = _each(None if usable is None else usable.cpu(), len(pixels))
        work = images, masks, blurs, [options] * len(images), numbers, [camera] * len(images)
        if pixels.is_cpu or len(pixels) == 1:
            models = list(map(choose_model, *work))
        else:
            with ThreadPoolExecutor(torch.get_num_threads(), "survey") as threads:
                models = list(threads.map(choose_model, *work))
    return Surveys(map(Survey, models, (blur.estimate for blur in blurs)))


def _each(masks: Tensor | None, count: int) -> list[Tensor | None]:
    return [None] * count if masks is None else list(masks)
