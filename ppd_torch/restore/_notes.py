"""What `deblur` says about its choices and about how it ended."""

from ppd_torch.core.notes import Note
from ppd_torch.estimate import Assessment, PixelKinds
from ppd_torch.restore._model import ImageModel
from ppd_torch.restore._options import DeblurOptions
from ppd_torch.solvers import Status

DOUBT = 0.25  # The probability of harm from which a warning is given.
_FAILURES = (Status.DIVERGED, Status.INFEASIBLE, Status.UNBOUNDED)


def photograph_notes(
    model: ImageModel,
    pixels: PixelKinds,
    verdict: Assessment,
    options: DeblurOptions,
    is_estimated: bool,
) -> tuple[Note, ...]:
    """One sentence for each treatment that the user did not ask for."""
    notes = []
    untouched = {
        "in bars, borders or boxes": pixels.bars,
        "that are hot or dead": pixels.spikes,
        "in or beside captions or other sharp marks": 0 if pixels.is_too_sharp else pixels.overlays,
    }
    if places := [f"{count} {where}" for where, count in untouched.items() if count]:
        notes.append(
            Note(f"Pixels that the blur never touched were kept as they were: {', '.join(places)}.")
        )
    if model.linear_light and options.linear_light is None:
        notes.append(
            Note("The blur seems to have acted on light, so it was undone in linear light.")
        )
    if model.has_lights:
        notes.append(Note("Lights brighter than white were restored apart from the rest."))

    blames_kernel = verdict.wrong_kernel > 0.5 or pixels.is_too_sharp
    if verdict.doubt > DOUBT or model.share < 0.6 or pixels.is_too_sharp:
        cause = (
            "The image contradicts the kernel"
            if blames_kernel
            else "Noise or errors outweigh what can be restored"
        )
        is_gentle = verdict.noise_factor > 1 or model.share < 1
        done = "it was restored gently, and " if is_gentle else ""
        remedy = (
            "try a smaller or another kernel, or leave it out to have the blur estimated"
            if blames_kernel and not is_estimated
            else "compare the two"
        )
        notes.append(
            Note(
                f"{cause}, so {done}the result may be no better than the input; {remedy}.",
                is_warning=True,
            )
        )
    elif verdict.noise_factor > 2 and blames_kernel:
        notes.append(
            Note("The kernel does not quite fit the image, so it was restored more gently.")
        )
    elif verdict.noise_factor > 2:
        notes.append(Note("The noise is not white, so the image was restored more gently."))
    return tuple(notes)


def outcome_notes(status: Status, lost: float, options: DeblurOptions) -> list[Note]:
    """Notes on the solve, and on the share of the light that the result's dtype has `lost`."""
    notes = []
    if status in _FAILURES:
        text = f"The solver failed ({status.name}) on all or part of the image: {status.message}."
        notes.append(Note(text, is_warning=True))
    elif status == Status.MAX_ITER and not (options.iterations or options.method):
        notes.append(Note("The solver stopped short of its tolerance; iterations=300 goes on."))
    if lost:
        text = (
            f"Restored peaks do not fit the image's integer type, and {100 * lost:.2g}% of the "
            "light was cut off; restore the image as floats to keep it."
        )
        notes.append(Note(text, is_warning=True, topic="cut"))
    return notes
