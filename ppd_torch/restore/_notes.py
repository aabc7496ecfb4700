"""What a plan says about its choices."""

from collections.abc import Iterable, Iterator, Sequence

import torch

from ppd_torch.core.notes import Note
from ppd_torch.core.pixels import full_scale
from ppd_torch.estimate import Doubts, Faults, PhotonSensor
from ppd_torch.restore._measurements import Measurements
from ppd_torch.restore._model import ImageModel
from ppd_torch.restore._settings import CAMERA, Settings
from ppd_torch.restore.solvers._unchanged import Unchanged

HARM = 0.25  # The probability of harm from which a warning is given.


def fault_notes(faults: Faults) -> Iterator[Note]:
    """On the pixels that were given no weight."""
    untouched = {
        "in bars, borders or boxes": faults.bars,
        "that are hot or dead": faults.spikes,
        "in or beside captions or other sharp marks": faults.overlays * (not faults.is_too_sharp),
        "that look like cosmic rays, defects or padding": faults.strays,
    }
    if places := [f"{count} {where}" for where, count in untouched.items() if count]:
        yield Note(
            f"Pixels that the blur never touched were kept as they were: {', '.join(places)}.",
            topic="faults",
        )


def light_notes(model: ImageModel) -> Iterator[Note]:
    if model.linear_light and not model.settings.given("linear_light"):
        yield Note("The blur seems to have acted on light, so it was undone in linear light.")


def photon_notes(channels: Sequence[PhotonSensor], dtype: torch.dtype) -> Iterator[Note]:
    def listed(values: Iterable[float]) -> str:
        return ", ".join(f"{full_scale(dtype) * value:.4g}" for value in values)

    yield Note(
        f"Restored as photon counts, with a gain of {listed(c.law.gain for c in channels)} and "
        f"nothing below a background of about {listed(float(c.floor.mean()) for c in channels)}."
    )
    if any(channel.trust is not None for channel in channels):
        yield Note("The noise of each pixel was taken from the file's errors or weights.")
    if any(channel.saturation == channel.limits.high for channel in channels):
        yield Note("Some pixels are saturated, so the brightest sources may be too faint.")


def star_notes(image: Measurements, settings: Settings) -> Iterator[Note]:
    estimate = image.blur.estimate
    if estimate and estimate.kind == "stars" and not settings.resolution:
        yield Note(
            "Stars shrink to points, and can get dark rings; with "
            f"resolution={max(0.6 * estimate.size, 1.2):.1f} they stay round and have none.",
            topic="advice",
        )


def doubt_notes(image: Measurements, doubts: Doubts) -> Iterator[Note]:
    """On how far the image obeys its model, as far as that shows before the solve."""
    is_too_sharp = image.faults.is_too_sharp
    if doubts.wrong_kernel > 0.5 or is_too_sharp:
        grave, slight = (
            "The image contradicts the kernel",
            "The kernel does not quite fit the image",
        )
        remedy, topic = image.blur.remedy, "misfit"
    else:
        grave, slight = "Noise or errors outweigh what can be restored", "The noise is not white"
        remedy, topic = "compare the two", "noise"
    # Holding back for a wrong kernel is graver than holding back for noise.
    least_share = 0.7 if topic == "misfit" else 0.6
    if doubts.harm > HARM or doubts.share < least_share or is_too_sharp:
        done = "it was restored gently, and " if doubts.noise_factor > 1 or doubts.share < 1 else ""
        yield Note(
            f"{grave}, so {done}the result may be no better than the input; {remedy}.", True, topic
        )
    elif doubts.noise_factor > 2:
        yield Note(f"{slight}, so it was restored more gently.")


def unused_notes(model: ImageModel, size: Sequence[int]) -> Iterator[Note]:
    """A warning for each argument that the plan cannot honour."""
    settings = model.settings
    if isinstance(model.solver, Unchanged):
        # The other arguments say how to undo a blur, and so are met by undoing none.
        if unused := settings.given("noise", "weight", "resolution", *CAMERA):
            yield Note(
                f"With no blur to undo, {' and '.join(unused)} had no effect; "
                "to remove noise alone, ask for denoising with psf=None.",
                is_warning=True,
            )
        return
    is_whole = [[span.read for span in axis] for axis in model.solver.tiles(size, model)] == [
        [range(side)] for side in size
    ]
    if is_whole and not model.solver.knows(settings.boundary, size):
        cause = f'prior="{model.prior.name}" cannot use it here; choose another prior'
    elif not is_whole and settings.boundary not in ("unknown", "circular"):
        cause = "the image is restored in tiles; tile=0 keeps it in one piece"
    else:
        return
    yield Note(f'boundary="{settings.boundary}" was taken as unknown, because {cause}.', True)
