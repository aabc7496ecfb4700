"""The commands and their flags. Nothing here may import torch or NumPy, so help comes at once."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from ppd_torch import __version__
from ppd_torch.cli import _values as values
from ppd_torch.cli._combinations import check_combination
from ppd_torch.cli._console import UsageError
from ppd_torch.core.choices import AUTO, BOUNDARIES, LIKELIHOODS, PRIORS
from ppd_torch.datasets import DEPTHS, RESULT_FORMATS, Limits

METHODS = ("admm", "ppd", "ppd-a", "ppd-b", "luo", "chambolle-pock", "condat-vu", "arrow-hurwicz")
BLUR_KINDS = ("shake", "motion", "defocus", "gaussian")
_COMMANDS = {
    "demo": "blur a built-in image, find the blur and undo it",
    "deblur": "undo a known or unknown blur in an image or a folder",
    "merge": "make one sharp picture of a burst or of dithered exposures",
    "denoise": "remove noise from an image or a folder",
    "degrade": "blur an image or a folder and add noise, to make test data",
}
# Giving one of these values is the same as leaving the flag out, so it redoes no finished file.
_DEFAULTS = {"prior": AUTO, "likelihood": AUTO, "blur": AUTO, "scale": 1, "amount": 1}
_OVERWRITE = "also replace files that this command did not write"
# The help lists these first, whichever group they belong to.
_MOST_NEEDED = ("--blur", "--strength", "--amount", "--preview", "--gallery")


class _Parser(ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.most_needed = self.add_argument_group("what most people need; no flag is required")
        self.synopsis = ""

    def format_help(self) -> str:
        text, brief = super().format_help(), f"usage: {self.prog} {self.synopsis}\n"
        return text.replace(self.format_usage(), brief) if self.synopsis else text

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def parse(argv: Sequence[str]) -> Namespace:
    """The options. Each that was not given is None, even if it belongs to another command."""
    top, commands = build_parsers()
    if not argv or argv[0] not in commands:
        top.parse_args(argv[:1])  # This ends in the help, the version or an error.
    # Unlike the parser above it, a command's own parser lets OUT come after the flags.
    parser = commands[argv[0]]
    given = vars(parser.parse_intermixed_args(_without_separator(argv[1:])))
    known = {action.dest: None for each in commands.values() for action in each._actions}
    chosen = {name: value for name, value in given.items() if value != _DEFAULTS.get(name)}
    options = Namespace(**known | chosen)
    if options.command != "demo":
        check_combination(options, parser.error)
    return options


def _without_separator(words: Sequence[str]) -> list[str]:
    """Spell the paths after `--` so that they need no `--`, which intermixed parsing drops."""
    if "--" not in words:
        return list(words)
    index = words.index("--")
    paths = [f"./{word}" if word.startswith("-") else word for word in words[index + 1 :]]
    return [*words[:index], *paths]


def build_parsers() -> tuple[ArgumentParser, dict[str, ArgumentParser]]:
    """The parser of `ppd-torch` itself, and that of each command."""
    top = _Parser(
        prog="ppd-torch",
        description="Restore blurred and noisy images.",
        epilog="Exit status: 0 when all is done, 1 when some file failed, 2 for wrong usage.",
    )
    top.add_argument("--version", action="version", version=f"ppd-torch {__version__}")
    choice = top.add_subparsers(required=True, metavar="COMMAND")
    commands: dict[str, ArgumentParser] = {}
    for name, summary in _COMMANDS.items():
        # Abbreviations would stop working whenever a flag is added.
        parser = commands[name] = choice.add_parser(
            name, help=summary, description=f"{summary.capitalize()}.", allow_abbrev=False
        )
        parser.set_defaults(command=name)
        for add_flags in _FLAG_GROUPS[name]:
            add_flags(parser)
    return top, commands


def _group(parser: _Parser, title: str) -> Callable[..., None]:
    own = parser.add_argument_group(title)

    def add(flag: str, value: str | Sequence[str] | None, text: str, **more: Any) -> None:
        """Add a flag with the name of its value, its choices, or None for a switch."""
        group = parser.most_needed if flag in _MOST_NEEDED else own
        if value is None:
            group.add_argument(flag, help=text, default=None, **{"action": "store_true", **more})
        elif isinstance(value, str):
            group.add_argument(flag, help=text, metavar=value, **more)
        else:
            group.add_argument(flag, help=text, choices=value, **more)

    return add


def _demo(parser: _Parser) -> None:
    text = "where to write the images (default: %(default)s)"
    parser.add_argument(
        "folder", metavar="FOLDER", nargs="?", type=values.path, default="ppd-demo", help=text
    )
    parser.add_argument("--overwrite", action="store_true", help=_OVERWRITE)


def _paths(parser: _Parser) -> None:
    parser.synopsis = "IN OUT [flags]"  # Listing them all would fill the first screen.
    parser.add_argument("input", metavar="IN", help="an image, or a folder of them")
    parser.add_argument("output", metavar="OUT", nargs="?", help="the result, or their folder")


def _unknown_blur(parser: _Parser) -> None:
    add = _group(parser, "an unknown blur, which is estimated for each image (the default)")
    add(
        "--blur",
        (AUTO, *BLUR_KINDS, "field", "stars"),
        "the kind to look for; field also sharpens a defocused background",
    )
    add("--max-blur", "PIXELS", "the widest blur to look for", type=values.count)
    add("--same-blur", None, "estimate one blur for all the images")
    add("--save-psf", "FOLDER", "write each image's kernel, for --psf to read", type=values.path)


def _known_blur(parser: _Parser) -> None:
    add = _group(parser, "a known blur, in pixels (give one)")
    add("--gaussian", "SD", "a Gaussian with this standard deviation", type=values.length)
    add("--size", "N", "the Gaussian's side (default: 3 SD each way)", type=values.count)
    add("--disk", "RADIUS", "defocus", type=values.length)
    add("--motion", "LENGTH,ANGLE", "straight motion; degrees anticlockwise", type=values.motion)
    add("--moffat", "FWHM,BETA", "a star's profile through the atmosphere", type=values.moffat)
    add("--psf", "FILE", "a kernel as an image, a stack, .npy or text", type=values.path)

    add = _group(parser, "the blur of a microscope, in micrometres; stacks become volumes")
    optics = "NA,WAVELENGTH[,...]"
    add("--widefield", optics, "with one wavelength, or one for each channel", type=values.optics)
    add("--confocal", optics, "the same, for a confocal microscope", type=values.optics)
    text = "a confocal pinhole's diameter (default: from the file, or 1)"
    add("--pinhole", "AIRY_UNITS", text, type=values.pinhole)
    add("--no-optics", None, "ignore the optics that a microscope's file states")
    add("--voxel", "Z,Y,X", "the size of a voxel (default: from the file)", type=values.voxel)
    index = values.refractive_index
    add("--immersion-index", "N", "default: from the file, or as the NA allows", type=index)
    add("--sample-index", "N", "default: that of the immersion", type=index)


def _restoration(parser: _Parser) -> None:
    add = _group(parser, "restoration")
    add(
        "--strength",
        "K",
        "0.5 is sharper and noisier, 2 is smoother (default: 1)",
        type=values.factor,
    )
    add("--amount", "A", "make this share of the change, from 0 to 1", type=values.share)
    add(
        "--resolution",
        "FWHM",
        "sharpen until stars are this many pixels wide",
        type=values.positive,
    )
    add("--noise", "S", "standard deviation, white being 1 (default: estimated)", type=values.level)
    add("--weight", "W", "weight of the prior (default: from the noise)", type=values.level)
    add("--prior", (AUTO, *PRIORS), "what scenes look like (default: auto)")
    add("--boundary", BOUNDARIES, "what lies past the edge (default: unknown)")
    add("--method", METHODS, "ppd, ppd-a and ppd-b are the published ones (default: the fastest)")
    add("--iterations", "N", "default: as many as are needed", type=values.iterations)
    add("--likelihood", (AUTO, *LIKELIHOODS), "the kind of noise (default: auto)")
    text = "undo the sRGB curve while restoring, or do not (default: as the image suggests)"
    add("--linear-light", None, text, action=BooleanOptionalAction)
    add("--mask", "FILE", "an image that is black where pixels are dead", type=values.path)
    add("--scale", "N", "enlarge N times; a kernel is in the result's pixels", type=values.scale)
    add("--tile", "N", "side of the tiles, or 0 for none (default: automatic)", type=values.whole)

    add = _group(parser, "a camera that counts photons, in the file's units (default: estimated)")
    add("--gain", "G", "what one photon adds to a pixel", type=values.gain)
    add("--offset", "O", "a pixel's value without light", type=values.offset)
    add("--read-noise", "R", "standard deviation of a pixel without light", type=values.level)

    add = _group(parser, "looking at results")
    text = "write a sheet of blurs and strengths; OUT may be omitted"
    add("--preview", "FILE", text, type=values.path)
    add("--gallery", "FILE.html", "write a page with each image before and after", type=values.path)
    text = "write what each result leaves unexplained, over the noise"
    add("--save-residual", "FOLDER", text, type=values.path)


def _merging(parser: _Parser) -> None:
    parser.add_argument("input", metavar="IN", help="a folder of frames, or a file of several")
    parser.add_argument("output", metavar="OUT", help="the result, on the first frame's grid")
    add = _group(parser, "restoration")
    add("--scale", "N", "enlarge N times, with the detail that shifts reveal", type=values.scale)
    add("--strength", "K", "smooth K times as much as is automatic", type=values.factor)
    add("--mask", "FILE", "an image that is black where pixels are dead", type=values.path)
    add("--psf", "FILE", "the kernel of all frames (default: each is found)", type=values.path)
    parser.set_defaults(device="auto", max_megapixels=Limits.megapixels, max_pages=Limits.pages)
    add = _group(parser, "resources")
    add("--device", "D", "cpu, cuda or cuda:N (default: a GPU if there is one)", type=values.device)
    add("--max-megapixels", "N", "refuse a file with more", type=values.positive)
    add("--max-pages", "N", "refuse a file with more", type=values.count)


def _degradation(parser: _Parser) -> None:
    add = _group(parser, "degradation")
    known = (*(name for name in BOUNDARIES if name != "unknown"), "valid")
    add("--noise", "S", "standard deviation, white being 1 (default: 0)", type=values.level)
    add("--boundary", known, "what lies past the edge (default: symmetric)")
    add("--seed", "N", "chooses the noise, with each file's name (default: 0)", type=values.whole)


def _files(parser: _Parser) -> None:
    add = _group(parser, "files")
    text = "default: that of the input, or of OUT's suffix"
    add("--format", RESULT_FORMATS, text, type=values.file_format)
    add("--depth", tuple(DEPTHS), "bits per sample (default: those of the input)")
    add("--overwrite", None, _OVERWRITE)
    add("--report", "FILE", "write each file's outcome as JSON", type=values.path)
    add("--verbose", None, "print every note on each file, not only what to act on")


def _resources(parser: _Parser) -> None:
    add = _group(parser, "resources")
    default = "(default: %(default)s)"
    text = f"cpu, cuda or cuda:N; auto takes a GPU if it can {default}"
    add("--device", "D", text, type=values.device)
    add("--memory", "GB", f"budget for images in the pipeline {default}", type=values.positive)
    add("--scheduler", "ADDRESS", "a Dask cluster, for the chunks of a result that ends in .zarr")
    add("--max-megapixels", "N", f"refuse a file with more {default}", type=values.positive)
    add("--max-pages", "N", f"refuse a file with more {default}", type=values.count)
    parser.set_defaults(
        device="auto", memory=1.0, max_megapixels=Limits.megapixels, max_pages=Limits.pages
    )


_FLAG_GROUPS = {
    "demo": [_demo],
    "deblur": [_paths, _unknown_blur, _known_blur, _restoration, _files, _resources],
    "merge": [_merging, _files],
    "denoise": [_paths, _restoration, _files, _resources],
    "degrade": [_paths, _known_blur, _degradation, _files, _resources],
}
