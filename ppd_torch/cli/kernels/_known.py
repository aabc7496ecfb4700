"""The blur that the flags give, as `deblur` takes it for each kind of item."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import torch
from torch import Tensor

from ppd_torch import operators, restore
from ppd_torch.cli._console import Remarks, UsageError, blaming
from ppd_torch.cli.kernels._files import KernelFile
from ppd_torch.cli.pipeline._items import Traits, VoxelSize
from ppd_torch.datasets import Channel

# Gives the argument `psf` of `deblur` for the items with these traits.
PsfSource = Callable[[Traits], Any]

_MOST_RESAMPLING = 30
_QUICK_SIDE = 128  # A kernel up to this size is quickly solved for, however small the image is.


def known_blur(options: Namespace, file: KernelFile | None, remarks: Remarks) -> PsfSource:
    """The source of kernels for these flags. With no kernel flag, it gives None."""
    source: PsfSource
    if options.widefield or options.confocal:
        source = partial(_microscope_kernel, options)
    elif file and file.layout == "grid":
        source = partial(_varying_blur, file)
    elif file:
        source = partial(_measured_kernel, _distilled(file, options, remarks), options, remarks)
    else:
        kernel = formula_kernel(options)
        return lambda traits: kernel
    return lru_cache(maxsize=8)(source)


def with_stated_optics(options: Namespace, otherwise: PsfSource) -> PsfSource:
    """Give the items whose files state their optics the kernel of those."""
    stated = lru_cache(maxsize=8)(partial(_microscope_kernel, options))
    return lambda traits: (stated if traits.optics else otherwise)(traits)


def formula_kernel(options: Namespace) -> Tensor | None:
    if options.gaussian:
        return operators.gaussian_kernel(options.gaussian, options.size)
    if options.disk:
        return operators.disk_kernel(options.disk)
    if options.motion:
        return operators.motion_kernel(*options.motion)
    return operators.moffat_kernel(*options.moffat) if options.moffat else None


def _pick_channels(kernels: Tensor, traits: Traits) -> Tensor:
    """Of the kernels along the first axis, those for an item's channels."""
    if len(kernels) == traits.channel_count:
        return kernels[list(traits.channels)]
    if len(kernels) == 1 or traits.channel_count == 1:
        return kernels.mean(0, keepdim=True)
    raise ValueError(
        f"it has {traits.channel_count} channels and the kernel {len(kernels)}; give a grey kernel"
    )


def _varying_blur(file: KernelFile, traits: Traits) -> Any:
    taps = torch.from_numpy(file.taps)
    if taps.ndim == 5:
        taps = _pick_channels(taps.movedim(2, 0), traits).movedim(0, 2).squeeze(2)
    return operators.VaryingBlur(taps)


def _voxel_size(options: Namespace, traits: Traits) -> VoxelSize:
    """The voxels on which the kernel is wanted: those of the result."""
    z, *lateral = options.voxel or traits.voxel_size
    return z, *(size and size / (options.scale or 1) for size in lateral)


def _microscope_kernel(options: Namespace, traits: Traits) -> Tensor:
    own = traits.optics or Channel(modality="widefield" if options.widefield else "confocal")
    aperture, *wavelengths = options.widefield or options.confocal or (own.na, own.emission)
    if len(wavelengths) not in (1, traits.channel_count):
        raise ValueError(
            f"it has {traits.channel_count} channel(s), and there are {len(wavelengths)} "
            "wavelengths; give one, or one for each channel"
        )
    sizes = _voxel_size(options, traits)[-len(traits.shape) :]
    voxel = [size for size in sizes if size]
    if len(voxel) < len(sizes):
        raise ValueError("it does not state the size of its voxels; give it with --voxel Z,Y,X")
    # A mismatch of indices blurs more with depth. The stack is taken to start at the cover slip.
    is_stack = len(voxel) == 3
    depth = voxel[0] * traits.shape[0] / 2 if is_stack and options.sample_index else 0.0
    wavelength = wavelengths[traits.channels[0] if len(wavelengths) > 1 else 0]
    index = options.immersion_index or own.immersion_index
    optics: Any = aperture, wavelength, voxel, index, options.sample_index
    try:
        if own.modality == "widefield":
            shape = operators.haze_shape(traits.shape, *optics, depth=depth)
            return operators.widefield_kernel(*optics, depth=depth, shape=shape)
        pinhole = options.pinhole or own.pinhole or 1.0
        return operators.confocal_kernel(
            *optics, excitation=own.excitation, pinhole=pinhole, depth=depth
        )
    except ValueError as error:
        is_flagged = options.widefield or options.confocal
        if is_flagged and (options.voxel or "voxel_size" not in str(error)):
            raise UsageError(str(error).replace("voxel_size", "--voxel")) from None
        raise ValueError(f"{error}, or give the true size with --voxel Z,Y,X") from None


def _distilled(file: KernelFile, options: Namespace, remarks: Remarks) -> KernelFile:
    """The kernel that a field of beads shows. This comes before its voxels are resampled."""
    taps = torch.from_numpy(file.taps)
    recordings = taps[(None,) * (1 + (taps.ndim == 2))]
    if not restore.shows_beads(recordings):
        return file
    with blaming("--psf", options.psf):
        kernels, (note,) = restore.from_beads(recordings)
    remarks.note(note.rstrip("."))
    return replace(file, taps=kernels[0].numpy())


def _measured_kernel(
    file: KernelFile, options: Namespace, remarks: Remarks, traits: Traits
) -> Tensor:
    """The kernel of a file, on the voxels of the image where the sizes of both are known."""
    taps = torch.from_numpy(file.taps)
    if {file.is_bottom_up, traits.is_bottom_up} == {True, False}:
        remarks.note("the kernel was flipped, since its ROWORDER is the opposite of the image's")
        taps = taps.flip(-2)
    if file.is_cube and len(traits.shape) == 2 and taps.shape[1] == traits.channel_count:
        taps = taps[0] / taps[0].sum((1, 2), keepdim=True)
    kernel = _pick_channels(taps if taps.ndim > 2 else taps[None], traits)
    if kernel.ndim == 4 and len(traits.shape) == 2:
        remarks.note("images without a Z axis take the plane of the kernel that is in focus")
        kernel = kernel[:, int(kernel.amax((0, 2, 3)).argmax())]
        kernel = kernel / kernel.sum((1, 2), keepdim=True)
    if options.voxel and not any(file.voxel_size):
        remarks.note("the kernel's file states no voxel size, so it is taken to be that of --voxel")

    own, wanted = (v[-len(traits.shape) :] for v in (file.voxel_size, _voxel_size(options, traits)))
    # An axis whose spacing is unknown on either side is left as it is.
    steps = [b / a if a and b else 1.0 for a, b in zip(own, wanted, strict=True)]
    if all(abs(step - 1) < 0.01 for step in steps):
        return kernel
    change = f"from voxels of {_spelled(own)} to {_spelled(wanted)} micrometres"
    if not all(1 / _MOST_RESAMPLING < step < _MOST_RESAMPLING for step in steps):
        raise ValueError(f"the kernel cannot be resampled {change}; one of these must be wrong")
    remarks.note(f"the kernel was resampled {change}")
    return operators.resample_kernel(kernel, [1.0] * len(steps), to=steps)


def _spelled(voxel_size: VoxelSize) -> str:
    return " x ".join(f"{size:.3g}" if size else "?" for size in voxel_size)


def centred_on_pixels(psf: Any, scale: int) -> Any:
    """Shift a kernel so that a result `scale` times as large covers the same area as its input.

    `deblur` puts input pixel i at result pixel `scale * i`. The middle of its area, where alpha
    and the georeferencing take it to be, lies (scale - 1) / 2 pixels further on.
    """
    if scale == 1 or psf is None:
        return psf
    if isinstance(psf, operators.VaryingBlur):
        return operators.VaryingBlur(centred_on_pixels(psf.kernels, scale))
    # A measured kernel keeps its background up to the new rim, where `deblur` looks for it.
    background = psf.min() if psf.min() < psf.max() / 2 else 0
    kernel = torch.nn.functional.pad(psf - background, [scale] * 4)
    for axis in (-2, -1):
        kernel = kernel.roll(-((scale - 1) // 2), axis)
        if scale % 2 == 0:  # This cubic moves the taps by half a pixel without widening them.
            near, far = kernel + kernel.roll(-1, axis), kernel.roll(1, axis) + kernel.roll(-2, axis)
            kernel = (9 * near - far) / 16
    return kernel.clamp(min=0) + background


def within_reason(kernel: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Crop the empty rim of a large kernel, and refuse one that is about as wide as the image.

    Nothing can be recovered from such a blur, and the solver would take minutes to find that out.
    """
    if max(kernel.shape[-2:]) <= _QUICK_SIDE:
        return kernel
    for axis in (-2, -1):
        # The least tap stands for a measured kernel's background, unless all taps are equal.
        light = kernel - kernel.min() if kernel.min() < kernel.max() else kernel
        profile = light.movedim(axis, 0).flatten(1).sum(1) / light.sum()
        share = profile.cumsum(0)
        if ((share > 0.25) & (share <= 0.75)).sum() > max(shape[-2:]) / 2:
            raise ValueError(
                f"the blur is as wide as its {shape[-1]}x{shape[-2]} pixels or wider, so nothing "
                "can be restored; check that the blur is given in pixels"
            )
        centre = len(profile) // 2
        is_lit = kernel.abs().movedim(axis, 0).flatten(1).amax(1) > 1e-12 * kernel.max()
        reach = int((is_lit.nonzero() - centre).abs().max())
        if reach < centre:
            kernel = kernel.narrow(axis, centre - reach, 2 * reach + 1)
    return kernel
