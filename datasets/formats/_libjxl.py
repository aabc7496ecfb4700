"""The few parts of libjxl's C interface that JPEG XL's colour and timing need.

imagecodecs ships libjxl but passes on only the pixels. That is not enough: a lossy file with a
profile decodes to linear sRGB unless the decoder is asked for the profile's colours. This module
calls the same copy of the library.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from ctypes import byref, c_float, c_size_t, c_uint32, c_void_p
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from ppd_torch.datasets._limits import ImageFileError, Limits, damaged

_OLDEST_VERSION = 9000  # Version 0.9 changed the arguments of the colour functions.
_SUCCESS, _NEED_MORE_OUTPUT, _NEED_PIXEL_BUFFER = 0, 2, 5
_BASIC_INFO, _COLOUR, _FRAME, _FULL_IMAGE = 0x40, 0x100, 0x400, 0x1000
_ORIGINAL, _DECODED = 0, 1  # Whose colour space is asked for.
_DATA_TYPES = {"float32": 0, "uint8": 2, "uint16": 3}
_EFFORT_SETTING, _EFFORT, _DISTANCE = 0, 3, 0.3  # A distance of 1 is just invisible.
_STRUCT_BYTES = 256  # Room for any of the records that are only passed through.


class BasicInfo(ctypes.Structure):
    _NAMES = (
        "have_container xsize ysize bits_per_sample exponent_bits_per_sample intensity_target "
        "min_nits relative_to_max_display linear_below uses_original_profile have_preview "
        "have_animation orientation num_color_channels num_extra_channels alpha_bits "
        "alpha_exponent_bits alpha_premultiplied preview_xsize preview_ysize tps_numerator "
        "tps_denominator num_loops have_timecodes intrinsic_xsize intrinsic_ysize"
    )
    _fields_ = (
        *(
            (
                name,
                c_float if name in ("intensity_target", "min_nits", "linear_below") else c_uint32,
            )
            for name in _NAMES.split()
        ),
        ("padding", ctypes.c_uint8 * 100),
    )


class _PixelFormat(ctypes.Structure):
    _fields_ = (
        ("channels", c_uint32),
        ("type", c_uint32),
        ("order", c_uint32),
        ("align", c_size_t),
    )


class _ColourEngine(ctypes.Structure):
    _fields_ = (("pointers", c_void_p * 8),)


@dataclass
class Codestream:
    """Upright (H, W, C) frames. Their colours are `encoding`, libjxl's own record, or `icc`."""

    info: BasicInfo = field(default_factory=BasicInfo)
    frames: list[np.ndarray] = field(default_factory=list)
    milliseconds: list[float] = field(default_factory=list)
    encoding: bytes | None = None
    icc: bytes | None = None


@cache
def library() -> Any:
    """Return libjxl, or None if this build of imagecodecs hides it, as on Windows."""
    with suppress(ImportError, OSError, AttributeError):
        # A look-up in imagecodecs' extension also searches the libraries that it depends on.
        found = ctypes.CDLL(import_module("imagecodecs._jpegxl").__file__)
        if found.JxlDecoderVersion() >= _OLDEST_VERSION:
            for name in ("DecoderCreate", "EncoderCreate", "EncoderFrameSettingsCreate"):
                getattr(found, f"Jxl{name}").restype = c_void_p
            found.JxlGetDefaultCms.restype = ctypes.POINTER(_ColourEngine)
            return found
    return None


@contextmanager
def _created(kind: str) -> Iterator[c_void_p]:
    handle = c_void_p(getattr(library(), f"Jxl{kind}Create")(None))
    try:
        yield handle
    finally:
        getattr(library(), f"Jxl{kind}Destroy")(handle)


def _call(name: str, *arguments: object) -> None:
    if getattr(library(), f"Jxl{name}")(*arguments) != _SUCCESS:
        raise ValueError(f"libjxl failed in {name}")


def _buffer(frame: np.ndarray) -> tuple[object, c_void_p, c_size_t]:
    layout = _PixelFormat(frame.shape[2], _DATA_TYPES[frame.dtype.name], 0, 0)
    return byref(layout), c_void_p(frame.ctypes.data), c_size_t(frame.nbytes)


def decode(data: bytes, limits: Limits) -> Codestream:
    stream = Codestream()
    info = stream.info
    with _created("Decoder") as decoder:
        _call("DecoderSubscribeEvents", decoder, _BASIC_INFO | _COLOUR | _FRAME | _FULL_IMAGE)
        _call("DecoderSetInput", decoder, data, c_size_t(len(data)))
        library().JxlDecoderCloseInput(decoder)
        while (event := library().JxlDecoderProcessInput(decoder)) != _SUCCESS:
            if event == _BASIC_INFO:
                _call("DecoderGetBasicInfo", decoder, byref(info))
                shape = info.ysize, info.xsize, info.num_color_channels + bool(info.alpha_bits)
                limits.check([shape])
            elif event == _COLOUR:
                _read_colours(decoder, stream)
            elif event == _FRAME:
                header = (c_uint32 * _STRUCT_BYTES)()
                _call("DecoderGetFrameHeader", decoder, header)
                tick = 1000 * info.tps_denominator / (info.tps_numerator or 1)
                stream.milliseconds.append(header[0] * tick)
            elif event == _NEED_PIXEL_BUFFER:
                limits.check([shape] * (len(stream.frames) + 1))
                stream.frames.append(np.empty(shape, _sample_type(stream)))
                _call("DecoderSetImageOutBuffer", decoder, *_buffer(stream.frames[-1]))
            elif event != _FULL_IMAGE:
                raise damaged("its pixels cannot be decoded")
    return stream


def _sample_type(stream: Codestream) -> type:
    info = stream.info
    if info.exponent_bits_per_sample or info.bits_per_sample > 16:
        return np.float32
    left_linear = not (stream.encoding or info.uses_original_profile or _converts_properly(info))
    return np.uint16 if info.bits_per_sample > 8 or left_linear else np.uint8


def _converts_properly(info: BasicInfo) -> bool:
    """Before 0.11.2, libjxl garbles grey. Unconverted, it comes with a profile that is true too."""
    return info.num_color_channels == 3 or library().JxlDecoderVersion() >= 11002


def _read_colours(decoder: c_void_p, stream: Codestream) -> None:
    def profile(target: int) -> bytes:
        size = c_size_t()
        _call("DecoderGetICCProfileSize", decoder, target, byref(size))
        icc = ctypes.create_string_buffer(size.value)
        _call("DecoderGetColorAsICCProfile", decoder, target, icc, size)
        return icc.raw

    encoding = ctypes.create_string_buffer(_STRUCT_BYTES)
    if library().JxlDecoderGetColorAsEncodedProfile(decoder, _ORIGINAL, encoding) == _SUCCESS:
        stream.encoding = encoding.raw
    elif not stream.info.uses_original_profile and _converts_properly(stream.info):
        stream.icc = profile(_ORIGINAL)
        _call("DecoderSetCms", decoder, library().JxlGetDefaultCms().contents)
        _call("DecoderSetOutputColorProfile", decoder, None, stream.icc, c_size_t(len(stream.icc)))
        return
    stream.icc = profile(_DECODED)


def encode(stream: Codestream, bits: int, lossy: bool, boxes: dict[bytes, bytes]) -> bytes:
    first, info = stream.frames[0], BasicInfo()
    library().JxlEncoderInitBasicInfo(byref(info))
    info.ysize, info.xsize, channels = first.shape
    info.num_color_channels = 3 if channels > 2 else 1
    info.bits_per_sample, info.exponent_bits_per_sample = bits, 8 * (first.dtype.kind == "f")
    if channels % 2 == 0:
        info.num_extra_channels, info.alpha_bits = 1, bits
        info.alpha_exponent_bits = info.exponent_bits_per_sample
        info.alpha_premultiplied = stream.info.alpha_premultiplied
    info.uses_original_profile = not lossy
    info.intensity_target, info.num_loops = stream.info.intensity_target, stream.info.num_loops
    info.have_animation, info.tps_numerator, info.tps_denominator = len(stream.frames) > 1, 1000, 1
    with _created("Encoder") as encoder:
        _call("EncoderSetBasicInfo", encoder, byref(info))
        if info.alpha_premultiplied:  # The encoder takes this from the channel's own record.
            channel = (c_uint32 * _STRUCT_BYTES)(0, bits, info.alpha_exponent_bits, 0, 0, 1)
            _call("EncoderSetExtraChannelInfo", encoder, c_size_t(0), channel)
        if stream.icc and not stream.encoding:
            if library().JxlEncoderSetICCProfile(encoder, stream.icc, c_size_t(len(stream.icc))):
                raise ImageFileError("libjxl rejects its colour profile; choose PNG or TIFF")
        else:
            encoding = ctypes.create_string_buffer(stream.encoding or b"", _STRUCT_BYTES)
            if not stream.encoding:
                library().JxlColorEncodingSetToSRGB(encoding, channels < 3)
            _call("EncoderSetColorEncoding", encoder, encoding)
        if boxes:
            _call("EncoderUseBoxes", encoder)
        for name, body in boxes.items():
            _call("EncoderAddBox", encoder, name, body, c_size_t(len(body)), 0)
        settings = c_void_p(library().JxlEncoderFrameSettingsCreate(encoder, None))
        _call("EncoderFrameSettingsSetOption", settings, _EFFORT_SETTING, ctypes.c_int64(_EFFORT))
        _call("EncoderSetFrameDistance", settings, c_float(_DISTANCE if lossy else 0))
        _call("EncoderSetFrameLossless", settings, not lossy)
        for frame, milliseconds in zip(stream.frames, stream.milliseconds, strict=True):
            if info.have_animation:
                header = (c_uint32 * _STRUCT_BYTES)()
                library().JxlEncoderInitFrameHeader(header)
                header[0] = max(1, round(milliseconds))  # A frame of no duration is a mere layer.
                _call("EncoderSetFrameHeader", settings, header)
            _call("EncoderAddImageFrame", settings, *_buffer(frame))
        library().JxlEncoderCloseInput(encoder)
        return b"".join(_output(encoder))


def _output(encoder: c_void_p) -> Iterator[bytes]:
    status, chunk = _NEED_MORE_OUTPUT, ctypes.create_string_buffer(2**20)
    while status == _NEED_MORE_OUTPUT:
        position, room = c_void_p(ctypes.addressof(chunk)), c_size_t(len(chunk))
        status = library().JxlEncoderProcessOutput(encoder, byref(position), byref(room))
        yield chunk.raw[: len(chunk) - room.value]
    if status != _SUCCESS:
        raise ValueError("libjxl could not encode the image; choose PNG or TIFF")
