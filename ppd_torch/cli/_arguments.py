"""The command line. Nothing here may import torch or NumPy."""

import math
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from ppd_torch import __version__
from ppd_torch.cli._console import UsageError
from ppd_torch.datasets import DEPTHS, FORMATS, Limits

KERNEL_SIDE = 1024
KERNELS = ("gaussian", "disk", "motion", "psf")
PRIORS = ("frame", "tv", "wavelet", "learned")
BOUNDARIES = ("circular", "symmetric", "reflect", "replicate", "zeros")
METHODS = ("admm", "ppd", "ppd-a", "ppd-b", "luo", "chambolle-pock", "condat-vu", "arrow-hurwicz")
_COMMANDS = {
    "demo": "blur and restore a built-in image",
    "deblur": "undo a known blur in an image or a folder",
    "denoise": "remove noise from an image or a folder",
    "degrade": "blur an image or a folder and add noise, to make test data",
}
_OVERWRITE = "also replace files that this command did not write"
_FORMAT_ALIASES = {"jpg": "jpeg", "tif": "tiff"}


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def parse(argv: Sequence[str]) -> Namespace:
    top, commands = build_parsers()
    if not argv or argv[0] not in commands:
        top.parse_args(argv[:1])  # Ends in help, the version or an error.
    # Unlike the parser above it, this one lets OUT come after the flags.
    parser = commands[argv[0]]
    options = parser.parse_intermixed_args(argv[1:])
    if options.command != "demo":
        _check_together(options, parser)
    return options


def build_parsers() -> tuple[ArgumentParser, dict[str, ArgumentParser]]:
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
        if name == "demo":
            text = "where to write the images (default: %(default)s)"
            parser.add_argument(
                "folder", metavar="FOLDER", nargs="?", type=_path, default="ppd-demo", help=text
            )
            parser.add_argument("--overwrite", action="store_true", help=_OVERWRITE)
            continue
        parser.set_defaults(**dict.fromkeys((*KERNELS, "size", "mask", "preview", "tile")))
        parser.add_argument("input", metavar="IN", help="an image, or a folder of them")
        parser.add_argument("output", metavar="OUT", nargs="?", help="the result, or their folder")
        if name != "denoise":
            _add_kernel(parser)
        (_add_degradation if name == "degrade" else _add_restoration)(parser)
        _add_files(parser)
        _add_resources(parser)
    return top, commands


def _group(parser: ArgumentParser, title: str) -> Callable[..., None]:
    group = parser.add_argument_group(title)

    def add(flag: str, value: str | Sequence[str] | None, text: str, **more: Any) -> None:
        """Add a flag with the name of its value, its choices, or None for a switch."""
        if value is None:
            group.add_argument(flag, help=text, action="store_true")
        elif isinstance(value, str):
            group.add_argument(flag, help=text, metavar=value, **more)
        else:
            group.add_argument(flag, help=text, choices=value, **more)

    return add


def _add_kernel(parser: ArgumentParser) -> None:
    add = _group(parser, "the blur, in pixels (give one)")
    add("--gaussian", "SD", "a Gaussian with this standard deviation", type=_positive)
    add("--size", "N", "the Gaussian's side (default: 3 SD each way)", type=_count)
    add("--disk", "RADIUS", "defocus", type=_positive)
    add("--motion", "LENGTH,ANGLE", "straight motion; degrees anticlockwise", type=_motion)
    add("--psf", "FILE", "a kernel as an image, .npy or text", type=_path)


def _add_restoration(parser: ArgumentParser) -> None:
    add = _group(parser, "restoration")
    add("--strength", "K", "smooth K times as much as is automatic (try 0.5 or 2)", type=_positive)
    add("--preview", "FILE", "write a sheet of blurs and strengths; OUT may be omitted", type=_path)
    add("--noise", "S", "standard deviation, with white at 1 (default: estimated)", type=_level)
    add("--weight", "W", "weight of the prior (default: from the noise)", type=_level)
    add("--prior", PRIORS, "default: frame")
    add("--boundary", ("unknown", *BOUNDARIES), "what lies past the edge (default: unknown)")
    add("--method", METHODS, "ppd, ppd-a and ppd-b are the published ones (default: the fastest)")
    add("--iterations", "N", "default: as many as are needed", type=_count)
    add("--likelihood", ("gaussian", "poisson"), "the kind of noise (default: gaussian)")
    add("--linear-light", None, "undo the sRGB curve while restoring")
    add("--mask", "FILE", "an image that is black where pixels are dead or missing", type=_path)
    add("--tile", "N", "side of the tiles, or 0 for none (default: automatic)", type=_whole)


def _add_degradation(parser: ArgumentParser) -> None:
    add = _group(parser, "degradation")
    add("--noise", "S", "standard deviation, with white at 1 (default: 0)", type=_level)
    add("--boundary", (*BOUNDARIES, "valid"), "what lies past the edge (default: symmetric)")
    add("--seed", "N", "chooses the noise, with each file's name (default: 0)", type=_whole)


def _add_files(parser: ArgumentParser) -> None:
    add = _group(parser, "files")
    add("--format", tuple(FORMATS), "default: that of the input, or of OUT's suffix", type=_format)
    add("--depth", tuple(DEPTHS), "bits per sample (default: those of the input)")
    add("--overwrite", None, _OVERWRITE)
    add("--report", "FILE", "write each file's outcome as JSON", type=_path)


def _add_resources(parser: ArgumentParser) -> None:
    add = _group(parser, "resources")
    default = "(default: %(default)s)"
    add("--device", "D", f"cpu, cuda or cuda:N; auto takes a GPU if it can {default}", type=_device)
    add("--memory", "GB", f"budget for images in the pipeline {default}", type=_positive)
    add("--max-megapixels", "N", f"refuse a file with more {default}", type=_positive)
    add("--max-pages", "N", f"refuse a file with more {default}", type=_count)
    parser.set_defaults(
        device="auto", memory=1.0, max_megapixels=Limits.megapixels, max_pages=Limits.pages
    )


def _check_together(options: Namespace, parser: ArgumentParser) -> None:
    if options.output is None and options.preview is None:
        parser.error("the following arguments are required: OUT")
    if "" in (options.input, options.output):
        parser.error("IN and OUT must not be empty")
    kernels = sum(getattr(options, name) is not None for name in KERNELS)
    if kernels > 1 or (kernels == 0 and options.command == "deblur"):
        parser.error("give the blur by exactly one of --gaussian, --disk, --motion and --psf")
    if kernels == 0 and options.command == "degrade" and options.noise is None:
        parser.error("give a blur (--gaussian, --disk, --motion or --psf), --noise, or both")
    if options.size and not options.gaussian:
        parser.error("--size belongs to --gaussian")
    width = 6 * (options.gaussian or 0) + 2 * (options.disk or 0) + (options.motion or [0])[0]
    if (options.size or width) > KERNEL_SIDE:
        parser.error(f"the kernel would exceed the limit of {KERNEL_SIDE} pixels a side")


def _number(kind: type, wanted: str, accept: Callable[[float], bool]) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            if math.isfinite(value := kind(text)) and accept(value):
                return value
        except (ValueError, OverflowError):
            pass
        raise ArgumentTypeError(f"needs {wanted}, not {text!r}")

    return convert


_positive = _number(float, "a number above zero, such as 1.5", lambda value: value > 0)
_level = _number(float, "a number that is not negative, such as 0.01", lambda value: value >= 0)
_angle = _number(float, "an angle in degrees", lambda value: True)
_count = _number(int, "a whole number above zero", lambda value: value > 0)
_whole = _number(int, "a whole number that is not negative", lambda value: value >= 0)


def _motion(text: str) -> list[float]:
    if text.count(",") != 1:
        raise ArgumentTypeError(f"needs a length and an angle, such as 15,30, not {text!r}")
    length, angle = text.split(",")
    return [_positive(length), _angle(angle)]


def _device(text: str) -> str:
    kind, colon, index = text.lower().partition(":")
    if text != "auto" and (kind not in ("cpu", "cuda", "mps") or (colon and not index.isdecimal())):
        raise ArgumentTypeError(f"needs auto, cpu, cuda, cuda:N or mps, not {text!r}")
    return text.lower()


def _format(text: str) -> str:
    name = text.lower().lstrip(".")
    return _FORMAT_ALIASES.get(name, name)


def _path(text: str) -> Path:
    return Path(text).expanduser()
