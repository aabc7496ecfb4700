"""The plan for images under a blur."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from ppd_torch.core.notes import Note
from ppd_torch.core.pixels import as_bits, mask_in, masked
from ppd_torch.estimate import NoiseMap
from ppd_torch.estimate.blur import keep_sharp_parts
from ppd_torch.restore._arguments import checked_settings, is_left_open
from ppd_torch.restore._blurs import KnownBlur, known_blurs
from ppd_torch.restore._calls import plain_torch
from ppd_torch.restore._choice import choose_model
from ppd_torch.restore._info import DeblurInfo
from ppd_torch.restore._inputs import as_batch, each_mask, layout_notes, usable_pixels
from ppd_torch.restore._kernel import stacked_kernels
from ppd_torch.restore._measurements import Measurements
from ppd_torch.restore._model import ImageModel
from ppd_torch.restore._plan import Choice, Outcome, Plan
from ppd_torch.restore._run import Ending, Progress, run_models
from ppd_torch.restore._settings import CAMERA, Settings

_T = TypeVar("_T")
# Nothing that was measured holds any longer if one of these changes.
_MEASURED_UNDER = {"psf", "mask", "scale", "ndim"}


class ImagePlan(Plan):
    """A model for each image of a batch.

    Args:
        arguments: All those of `ppd.plan` but the image.
        measured: What an earlier plan measured of the same image under the same blur.

    Attributes:
        pixels, mask: The images as (B, C, ...), and their usable pixels as (B, 1, ...).
    """

    def __init__(
        self, image: Any, arguments: Mapping[str, Any], measured: dict[Hashable, Any] | None = None
    ) -> None:
        self._image, self._arguments, self._measured = image, arguments, dict(measured or {})
        self.pixels, self._rebuild = as_batch(image, arguments["ndim"])
        each = checked_settings(arguments, len(self.pixels))
        self.mask = usable_pixels(arguments["mask"], self.pixels)
        with plain_torch(self.pixels.device):
            images = self._measurements(each[0])
            if self.pixels.is_cpu or len(images) == 1:
                models = list(map(choose_model, images, each))
            else:  # The host's cores would otherwise idle while the device waits for them.
                with ThreadPoolExecutor(torch.get_num_threads(), "plan") as threads:
                    models = list(threads.map(choose_model, images, each))
        self.models = models
        self.add_notes([*layout_notes(image, each[0].ndim)])

    @classmethod
    def joined(cls, plans: Sequence["ImagePlan"], images: Tensor, mask: Tensor | None) -> "Plan":
        """One plan to run for images that were planned apart, and now form a batch on a device."""
        plan = copy(plans[0])
        plan.pixels, plan.mask, plan._rebuild = images, mask, lambda restored: restored
        plan.models = [model for own in plans for model in own.models]
        return plan

    @classmethod
    def under(
        cls,
        blur: KnownBlur,
        image: Tensor,
        arguments: Mapping[str, Any],
        rebuild: Callable[[Tensor], Any],
    ) -> "ImagePlan":
        """The plan for one image whose blur needs no check, and stands in for `psf`.

        Args:
            rebuild: Makes the result from the restored batch.
        """
        plan = cls(
            image, arguments, {("blur", is_verbatim): [blur] for is_verbatim in (False, True)}
        )
        plan._rebuild = rebuild
        return plan

    def add_notes(self, notes: Sequence[Note]) -> None:
        """Put notes on the input before those of each image."""
        self.models = [replace(model, notes=(*notes, *model.notes)) for model in self.models]

    def _measurements(self, settings: Settings) -> list[Measurements]:
        psf, count = self._arguments["psf"], len(self.pixels)
        # The paper's model takes a given kernel as it is, but an estimate is the same for all.
        blur_key = "blur", settings.is_verbatim and not isinstance(psf, str)
        blurs = self._once(blur_key, lambda: known_blurs(psf, self.pixels, self.mask, settings))
        noise = self._arguments["noise"]
        noises = noise.of_each() if isinstance(noise, NoiseMap) else [None] * count

        def measure() -> list[Measurements]:
            # One copy of the batch spares a device the many small reads of the estimates.
            images = self.pixels.cpu(), each_mask(self.mask, count, "cpu"), blurs, noises
            return [Measurements(*image, settings) for image in zip(*images, strict=True)]

        return self._once((blur_key, Measurements.depends_on(settings)), measure)

    def _once(self, key: Hashable, measure: Callable[[], _T]) -> _T:
        if key not in self._measured:
            self._measured[key] = measure()
        return self._measured[key]

    def _replaced(self, changes: Mapping[str, Any]) -> Plan:
        measured = {} if changes.keys() & _MEASURED_UNDER else self._measured
        return ImagePlan(self._image, {**self._arguments, **changes}, measured)

    def _execute(self, progress: Progress, keeps_residuals: bool) -> Outcome:
        pixels, models = self.pixels, self.models
        residuals = torch.empty_like(pixels, dtype=torch.float32) if keeps_residuals else None
        with plain_torch(pixels.device):
            restored, endings = run_models(pixels, self.mask, models, progress, residuals)
            for item, model in enumerate(models):
                given = partial(
                    _filled_from, pixels[item], restored[item], mask_in(self.mask, item)
                )
                if model.changes_nothing:  # Not even by rounding.
                    restored[item] = given()
                elif model.estimate and model.estimate.kind not in ("stars", "field"):
                    keep_sharp_parts(given(), restored[item], model.estimate)
            info = _info(models, endings)
        return Outcome(self._rebuild(restored), info, residuals)

    def _is_given(self, name: str) -> bool:
        value = self._arguments.get(name)
        if name == "psf":  # Here None is a choice: that of no blur.
            return not isinstance(value, str)
        default = getattr(Settings, name, None)
        return not (
            is_left_open(value) or (isinstance(value, str | int | float) and value == default)
        )

    def _choices(self) -> list[tuple[list[Choice], list[str]]]:
        return [(_choices(model, self.pixels.shape[2:]), [*model.notes]) for model in self.models]


def _filled_from(given: Tensor, restored: Tensor, mask: Tensor | None) -> Tensor:
    """An image with its missing pixels taken from the result, in a way that suits any dtype."""
    return masked(as_bits(given), mask, as_bits(restored)).view(given.dtype)


def _info(models: Sequence[ImageModel], endings: Sequence[Ending]) -> DeblurInfo:
    used = [(model.sensor.noise, model.parameters.weight) for model in models]
    noise, weight = torch.tensor(used, dtype=torch.float64).T
    iterations, status, fits, notes = zip(*endings, strict=True)
    return DeblurInfo(
        noise=noise,
        weight=weight,
        iterations=torch.tensor(iterations),
        status=torch.tensor(status),
        notes=[[*model.notes, *own] for model, own in zip(models, notes, strict=True)],
        psf=stacked_kernels([model.forward.psf for model in models]),
        prior=[model.prior.name for model in models],
        likelihood=[model.likelihood.name for model in models],
        linear_light=[model.linear_light for model in models],
        blur=[model.estimate for model in models],
        misfit=torch.tensor([fit.misfit for fit in fits], dtype=torch.float64),
    )


def _choices(model: ImageModel, size: Sequence[int]) -> list[Choice]:
    settings, taps = model.settings, " × ".join(map(str, model.forward.psf.shape[2:]))
    kind = model.estimate and model.estimate.kind
    tiles = " × ".join(str(len(axis)) for axis in model.solver.tiles(size, model))
    return [
        Choice("psf", f"{kind or 'kernel'} of {taps} taps"),
        Choice("likelihood", model.likelihood.name),
        Choice("noise", f"{model.sensor.noise:.3g}"),
        *(Choice(name, getattr(settings, name)) for name in settings.given(*CAMERA)),
        Choice("linear_light", model.linear_light),
        Choice("prior", model.prior.name),
        Choice("weight", f"{model.parameters.weight:.3g}"),
        Choice("method", settings.method or model.solver.method, "default"),
        Choice("iterations", settings.iterations or "as needed", "default"),
        Choice("tile", f"{tiles} tiles", "default"),
        *(
            Choice(n, getattr(settings, n), "default")
            for n in ("boundary", "strength", "amount", "scale", "resolution")
        ),
    ]
