"""HEIC and other HEIF files, through pillow-heif."""

from typing import Any, BinaryIO

import numpy as np
import pillow_heif

from ppd_torch.datasets._limits import Limits
from ppd_torch.datasets._metadata import EXIF_PREFIX, SRGB_CICP, Metadata
from ppd_torch.datasets._pages import DecodedFile, Page
from ppd_torch.datasets._samples import narrow, times_alpha, white, widen
from ppd_torch.datasets.formats._heif_boxes import Container

# With x265's fastest preset, this quality loses less than JPEG's 95 does.
_QUALITY, _PRESET = 72, "ultrafast"
_IDENTITY, _BT601 = 0, 6  # Codes for the matrix between RGB and what is compressed.
_PICTURE_PARAMETERS = b"\x44\x01"  # The header of that unit of an HEVC stream.
_KEPT = (
    *("primary", "chroma", "thumbnails", "pixel_aspect_ratio"),
    *("content_light_level", "mastering_display_colour_volume", "ambient_viewing_environment"),
)


def read(file: BinaryIO, limits: Limits) -> DecodedFile:
    data = file.read()
    container = Container(data)
    heif = pillow_heif.open_heif(data, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    # The primary image comes first, because it is the one that viewers show.
    images = sorted(heif, key=lambda image: not image.info["primary"])
    limits.check([(image.size[1], image.size[0], 4) for image in images])
    bits = max(image.info["bit_depth"] for image in images)
    matrix = heif.info.get("nclx_profile", {}).get("matrix_coefficients")
    lossy = matrix != _IDENTITY and not _is_coded_without_loss(container)
    decoded = DecodedFile("heic", [_read_page(image) for image in images], lossy, bits=bits)
    if companions := container.companions():
        decoded.note(f"the result lacks its {', '.join(companions)}")
    return decoded


def _is_coded_without_loss(container: Container) -> bool:
    """Read `transquant_bypass_enabled_flag` from the picture parameter set of ITU-T H.265."""
    # A picture that is a grid has no configuration of its own, but its tiles have.
    boxes = [*container.primary_properties(), *container.properties]
    configuration = next((body for name, body in boxes if name == b"hvcC"), b"")
    unit = configuration[23:].partition(_PICTURE_PARAMETERS)[2].replace(b"\0\0\3", b"\0\0")
    bits = "".join(f"{byte:08b}" for byte in unit)

    def skip(flags: int, numbers: int) -> None:
        """A number is n zeros, a one and n further bits."""
        nonlocal bits
        bits = bits[flags:]
        for _ in range(numbers):
            bits = bits[2 * bits.find("1") + 1 :]

    skip(flags=0, numbers=2)
    skip(flags=7, numbers=3)
    skip(flags=3, numbers=2 + (bits[2:3] == "1"))  # `cu_qp_delta_enabled_flag` adds a number.
    return bits[3:4] == "1"


def _read_page(image: Any) -> Page:
    info = image.info
    samples = np.array(image)  # A view would not keep the decoder's memory alive.
    samples = widen(samples, 2 ** info["bit_depth"] - 1) if samples.itemsize > 1 else samples
    codes = info.get("nclx_profile")
    cicp = codes and (codes["color_primaries"], codes["transfer_characteristics"])
    metadata = Metadata.found(info.get("icc_profile"), info["exif"], info.get("xmp"), cicp=cicp)
    # libheif has applied the file's rotation, which EXIF only repeats.
    page = Page.from_stored(samples, metadata.upright())
    if image.premultiplied_alpha and page.alpha is not None:
        page.pixels = times_alpha(page.pixels, page.alpha, power=-1)
    page.native = {key: info[key] for key in _KEPT if info.get(key)}
    return page


def write(file: BinaryIO, decoded: DecodedFile) -> None:
    heif = pillow_heif.HeifFile()
    # The encoder has one quality for colours and transparency, and the latter must not change.
    alphas = (page.alpha for page in decoded.pages if page.alpha is not None)
    lossy = decoded.lossy and all(alpha.min() == white(alpha.dtype) for alpha in alphas)
    for page in decoded.pages:
        samples, metadata = page.stored(), page.metadata
        height, width, channels = samples.shape
        mode, bits = ("L", "LA", "RGB", "RGBA")[channels - 1], 8
        if samples.dtype == np.uint16:
            bits = 10 if (decoded.bits or 16) <= 10 else 12
            # pillow-heif takes 16 bits and cuts off the low ones, so the rounding is done here.
            mode, samples = f"{mode};16", narrow(samples, bits) << (16 - bits)
        primaries, transfer = metadata.cicp or ((2, 2) if metadata.icc else SRGB_CICP)
        image = heif.add_frombytes(mode, (width, height), samples.tobytes())
        image.info.update(
            page.native or {},
            bit_depth=bits,
            icc_profile=metadata.icc,
            exif=metadata.exif and EXIF_PREFIX + metadata.exif,
            xmp=metadata.xmp,
            color_primaries=primaries,
            transfer_characteristics=transfer,
            matrix_coefficients=_BT601 if lossy or channels < 3 else _IDENTITY,
            full_range_flag=1,
        )
    # Not every viewer decodes full-resolution colour, so a lossy result keeps what its source had.
    chroma = (decoded.pages[0].native or {}).get("chroma", 420) if lossy else 444
    quality = _QUALITY if lossy else -1
    heif.save(file, quality=quality, chroma=chroma, enc_params={"preset": _PRESET})
