"""The sentences that a FITS result records about how it was made."""

from itertools import groupby

from ppd_torch.cli.pipeline._items import WorkItem


def record_history(items: list[WorkItem], command: str) -> None:
    """Give the pages of each image or cube the command, the PSF's width and the misfit."""
    for _, group in groupby(items, lambda item: item.pages[0].place and item.pages[0].place.series):
        own = list(group)
        lines = [command]
        if widths := [item.result.psf_width for item in own if item.result.psf_width]:
            kinds = {item.result.facts.get("blur", {}).get("kind", "given") for item in own}
            lines.append(f"PSF ({', '.join(sorted(kinds))}): FWHM {_span(widths)} pixels")
        if misfits := [i.result.facts["misfit"] for i in own if "misfit" in i.result.facts]:
            lines.append(f"Misfit: the residual is {_span(misfits)} times the noise")
        warnings = (note for item in own for note in item.result.notes if note.is_warning)
        lines += [f"Warning: {note}" for note in list(dict.fromkeys(warnings))[:3]]
        for page in (page for item in own for page in item.pages):
            page.history = tuple(lines)


def _span(values: list[float]) -> str:
    return " to ".join(dict.fromkeys(f"{value:.2f}" for value in (min(values), max(values))))
