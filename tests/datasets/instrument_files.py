"""Small files of microscopes, in as much of each format as the libraries need to read them."""

import struct
from pathlib import Path

import numpy as np


def write_dv(path, stack, lens=10003, waves=(525, 632), title=b""):
    """`stack` is (T, C, Z, Y, X) uint16, with voxels of 0.3 x 0.125 x 0.125 micrometres."""
    times, channels, planes, height, width = stack.shape
    header = bytearray(1024)
    struct.pack_into("<4i", header, 0, width, height, times * channels * planes, 6)
    struct.pack_into("<3f", header, 40, 0.125, 0.125, 0.3)
    header[96:98] = b"\xa0\xc0"
    struct.pack_into("<h", header, 162, lens)
    struct.pack_into("<2h", header, 180, times, 1)  # Channels vary fastest, and then planes.
    struct.pack_into(f"<{1 + len(waves)}h", header, 196, channels, *waves)
    header[224 : 224 + len(title)] = title
    Path(path).write_bytes(header + stack.transpose(0, 2, 1, 3, 4).astype("<u2").tobytes())


def write_lif(path, images):
    """Each image is its name, a (T, Z, C, Y, X) uint8 array and the XML of its settings."""
    elements, blocks = "", b""
    for index, (name, stack, settings) in enumerate(images):
        strides, block = stack.strides, f"MemBlock_{index}"
        channels = "".join(
            f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="8" Min="0" Max="255" '
            f'Unit="" NameOfMeasuredQuantity="" LUTName="Green" IsLUTInverted="0" BitInc="0" '
            f'BytesInc="{channel * strides[2]}"/>'
            for channel in range(stack.shape[2])
        )
        axes = (1, 4, 1e-7, "m"), (2, 3, 1e-7, "m"), (3, 1, -4e-7, "m"), (4, 0, 30, "s")
        dimensions = "".join(
            f'<DimensionDescription DimID="{code}" NumberOfElements="{stack.shape[axis]}" '
            f'Origin="0" Length="{step * (stack.shape[axis] - 1)}" Unit="{unit}" BitInc="0" '
            f'BytesInc="{strides[axis]}"/>'
            for code, axis, step, unit in axes
        )
        elements += (
            f'<Element Name="{name}"><Data><Image><ImageDescription><Channels>{channels}</Channels>'
            f"<Dimensions>{dimensions}</Dimensions></ImageDescription>"
            f'<Attachment Name="HardwareSetting">{settings}</Attachment></Image></Data>'
            f'<Memory Size="{stack.size}" MemoryBlockID="{block}"/></Element>'
        )
        label = struct.pack("<BQBI", 42, stack.size, 42, len(block)) + block.encode("utf-16-le")
        blocks += struct.pack("<II", 112, len(label)) + label + stack.tobytes()
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Data/>'
        f"<Children>{elements}</Children></Element></LMSDataContainerHeader>"
    )
    start = struct.pack("<IIBI", 112, 2 * len(xml) + 5, 42, len(xml))
    Path(path).write_bytes(start + xml.encode("utf-16-le") + blocks)


def write_czi(path, tiles, xml):
    """Each tile is a (Y, X) uint16 array and its start along each axis."""

    def segment(name, data):
        return struct.pack("<16sqq", name, len(data), len(data)) + data

    body, entries = b"", b""
    for pixels, start in tiles:
        sizes = dict(zip("YX", pixels.shape, strict=True))
        axes = ["X", "Y", *(axis for axis in start if axis not in "XY")]
        entry = struct.pack("<2siqiiBB4si", b"DV", 1, 544 + len(body), 0, 0, 0, 0, b"", len(axes))
        for axis in axes:
            size = sizes.get(axis, 1)
            entry += struct.pack("<4siifi", axis.encode(), start.get(axis, 0), size, 0, size)
        data = np.ascontiguousarray(pixels, "<u2").tobytes()
        head = struct.pack("<iiq", 0, 0, len(data)) + entry.ljust(240, b"\0")
        body, entries = body + segment(b"ZISRAWSUBBLOCK", head + data), entries + entry
    listing = segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(tiles)) + entries)
    metadata = segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(xml), 0) + xml.encode())
    places = 544 + len(body), 544 + len(body) + len(listing)
    header = struct.pack("<4i32xiqqiq", 1, 0, 0, 0, 0, *places, 0, 0).ljust(512, b"\0")
    Path(path).write_bytes(segment(b"ZISRAWFILE", header) + body + listing + metadata)
