"""Which flags go together, as far as the command line alone can tell."""

from argparse import Namespace
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any, NoReturn

KERNEL_SIDE = 1024
_OPTICS = ("widefield", "confocal")
_KERNELS = ("gaussian", "disk", "motion", "moffat", "psf", *_OPTICS)
_ESTIMATION = ("blur", "max_blur", "same_blur")
_NEED_OUT = ("gallery", "save_psf", "save_residual")
# Each of these options means something only beside one of those after it.
_BELONGS_TO = {
    "size": ("gaussian",),
    "voxel": (*_OPTICS, "psf"),
    "immersion_index": _OPTICS,
    "sample_index": _OPTICS,
    "pinhole": ("confocal",),
}
_OVERRIDES = ("voxel", "immersion_index", "sample_index", "pinhole")  # Of the optics in a file.
# The width of each kernel, as a multiple of the first number after its flag.
_WIDTHS = {"gaussian": 6, "disk": 2, "motion": 1, "moffat": 16}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def spelled(name: str, value: Any) -> list[str]:
    """The words that give an option this value."""
    if isinstance(value, bool):
        return [flag(name if value else f"no_{name}")]
    if isinstance(value, Path):
        value = value.absolute()
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    return [f"{flag(name)}={text}"] if text.startswith("-") else [flag(name), text]


def estimates_blur(options: Namespace) -> bool:
    """With --scale and no kernel, the blur is taken to be that of reducing an image."""
    return options.command == "deblur" and not _given(options, (*_KERNELS, "scale"))


def takes_optics_from_files(options: Namespace) -> bool:
    return estimates_blur(options) and not _given(options, (*_ESTIMATION, "no_optics"))


def check_combination(options: Namespace, refuse: Callable[[str], NoReturn]) -> None:
    if options.output is None and not (options.preview and not _given(options, _NEED_OUT)):
        refuse("the following arguments are required: OUT")
    if "" in (options.input, options.output):
        refuse("IN and OUT must not be empty")

    kernels = _given(options, _KERNELS)
    if len(kernels) > 1:
        refuse(f"give the blur by exactly one of {' and '.join(map(flag, kernels))}")
    if not kernels and options.command == "degrade" and options.noise is None:
        refuse("give a blur (such as --gaussian, --disk, --motion or --psf), --noise, or both")
    for name, other in product(_given(options, _ESTIMATION), kernels + _given(options, ("scale",))):
        refuse(f"{flag(name)} is for an unknown blur; leave out either it or {flag(other)}")
    if options.blur == "field" and options.same_blur:
        refuse("--blur field belongs to each image by itself; leave out --same-blur")
    for name in _given(options, tuple(_BELONGS_TO)):
        is_override = name in _OVERRIDES and takes_optics_from_files(options)
        if not (is_override or _given(options, _BELONGS_TO[name])):
            refuse(f"{flag(name)} belongs to {' or '.join(map(flag, _BELONGS_TO[name]))}")

    for name in _given(options, tuple(_WIDTHS)):
        value = getattr(options, name)
        width = _WIDTHS[name] * (value[0] if isinstance(value, list) else value)
        if (options.size or width) > KERNEL_SIDE:
            refuse(
                f"{flag(name)}: the kernel would exceed the limit of {KERNEL_SIDE} pixels a side"
            )


def _given(options: Namespace, names: tuple[str, ...]) -> list[str]:
    return [name for name in names if getattr(options, name) is not None]
