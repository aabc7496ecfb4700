"""The boxes that hold HEIC, AVIF and JPEG XL, and the items and properties within HEIF's.

imagecodecs codes AVIF at full depth but knows nothing of its metadata, and Pillow knows the
metadata but codes only 8 bits. So the metadata is read from the boxes here, and added to them.
"""

import io
import struct
from collections import defaultdict
from collections.abc import Iterator

from ppd_torch.datasets._limits import damaged

Box = tuple[bytes, bytes]  # A name and a body.
XMP_TYPE = b"application/rdf+xml\0"


def split_boxes(data: bytes) -> Iterator[Box]:
    position = 0
    while position + 8 <= len(data):
        size, name = struct.unpack_from(">I4s", data, position)
        start = position + (16 if size == 1 else 8)
        if size == 1:  # A 64-bit size follows.
            size = int.from_bytes(data[start - 8 : start], "big")
        end = position + size if size else len(data)
        if end < start:
            return
        yield name, data[start:end]
        position = end


def join_boxes(*boxes: Box) -> bytes:
    return b"".join(struct.pack(">I4s", 8 + len(body), name) + body for name, body in boxes)


class _Fields:
    """Reads the big-endian numbers of a box that starts with a version and flags."""

    def __init__(self, body: bytes) -> None:
        self.stream = io.BytesIO(body)
        self.version, self.flags = self.take(1), self.take(3)

    def take(self, size: int) -> int:
        data = self.stream.read(size)
        if len(data) < size:
            raise damaged("its index is incomplete")
        return int.from_bytes(data, "big")

    def take_id(self, first_wide_version: int = 1) -> int:
        """Read an item's number or a count, which later versions of a box give in four bytes."""
        return self.take(4 if self.version >= first_wide_version else 2)


class Container:
    """The index of a HEIF file: its items, where their data lies, and their properties."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        meta = next((body for name, body in split_boxes(data) if name == b"meta"), b"")
        self.boxes = dict(split_boxes(meta[4:]))
        self.primary = _Fields(self.boxes[b"pitm"]).take_id() if b"pitm" in self.boxes else 0
        self.types: dict[int, bytes] = {}  # The type of each item, and then its name and MIME type.
        self.extents: dict[int, list[tuple[bool, int, int]]] = defaultdict(list)
        self.properties: list[Box] = []
        self.links: dict[int, list[tuple[bool, int]]] = defaultdict(list)  # (essential, index)
        if self.primary:
            self._read_types()
            self._read_extents()
            self._read_properties()

    def _read_types(self) -> None:
        listing = _Fields(self.boxes[b"iinf"])
        listing.take_id()
        for _, body in split_boxes(listing.stream.read()):
            entry = _Fields(body)
            item = entry.take_id(3)
            self.types[item] = entry.stream.read()[2:]

    def _read_extents(self) -> None:
        fields = _Fields(self.boxes[b"iloc"])
        offset_size, length_size = divmod(fields.take(1), 16)
        base_size, index_size = divmod(fields.take(1), 16)
        for _ in range(fields.take_id(2)):
            item = fields.take_id(2)
            in_index = bool(fields.version and fields.take(2) & 15)
            fields.take(2)
            base = fields.take(base_size)
            for _ in range(fields.take(2)):
                fields.take(index_size if fields.version else 0)
                start = base + fields.take(offset_size)
                self.extents[item].append((in_index, start, fields.take(length_size)))

    def _read_properties(self) -> None:
        for name, body in split_boxes(self.boxes[b"iprp"]):
            if name == b"ipco":
                self.properties = list(split_boxes(body))
            elif name == b"ipma":
                fields = _Fields(body)
                size = 1 + fields.flags % 2
                for _ in range(fields.take(4)):
                    item = fields.take_id()
                    for _ in range(fields.take(1)):
                        essential, index = divmod(fields.take(size), 2 ** (8 * size - 1))
                        self.links[item] += [(bool(essential), index - 1)] * (index > 0)

    def content(self, item: int) -> bytes:
        return b"".join(
            (self.boxes[b"idat"] if in_index else self.data)[start : start + size or None]
            for in_index, start, size in self.extents[item]
        )

    def primary_properties(self) -> list[Box]:
        return [self.properties[index] for _, index in self.links[self.primary]]

    def exif(self) -> bytes | None:
        block = next((self.content(i) for i, t in self.types.items() if t[:4] == b"Exif"), None)
        return block and block[4 + int.from_bytes(block[:4], "big") :]

    def xmp(self) -> bytes | None:
        return next((self.content(i) for i, t in self.types.items() if XMP_TYPE in t), None)

    def companions(self) -> list[str]:
        """Name the images that go with the main one, apart from its alpha and its thumbnails."""
        kinds = [body.lower() for name, body in self.properties if name == b"auxC"]
        kinds += [b"gainmap" for kind in self.types.values() if kind.startswith(b"tmap")]
        names = (
            "HDR gain map" if b"gainmap" in kind else "depth map or portrait mattes"
            for kind in kinds
            if b"alpha" not in kind and b"auxid:1" not in kind
        )
        return list(dict.fromkeys(names))

    def with_metadata(self, properties: list[Box], exif: bytes | None, xmp: bytes | None) -> bytes:
        """Return a still image, fresh from its encoder, with further properties and metadata."""
        types, contents = dict(self.types), {item: self.content(item) for item in self.types}
        references = self.boxes.get(b"iref", bytes(4))
        blocks = {b"Exif\0": exif and bytes(4) + exif, b"mime\0" + XMP_TYPE: xmp}
        for kind, block in blocks.items():
            if block:
                item = max(types) + 1
                types[item], contents[item] = kind, block
                references += join_boxes((b"cdsc", struct.pack(">3H", item, 1, self.primary)))
        entries = ((b"infe", struct.pack(">B3xH2x", 2, i) + kind) for i, kind in types.items())
        boxes = self.boxes | {
            b"iinf": struct.pack(">4xH", len(types)) + join_boxes(*entries),
            b"iprp": self._with_properties(properties),
        }
        if len(references) > 4:
            boxes[b"iref"] = references

        def head(position: int) -> bytes:
            boxes[b"iloc"] = struct.pack(">4xBxH", 0x44, len(contents))
            for item, content in contents.items():
                boxes[b"iloc"] += struct.pack(">H2xHII", item, 1, position, len(content))
                position += len(content)
            meta = bytes(4) + join_boxes(*boxes.items())
            return join_boxes(next(split_boxes(self.data)), (b"meta", meta))

        # The index holds positions that lie behind it, but its length does not depend on them.
        return head(len(head(0)) + 8) + join_boxes((b"mdat", b"".join(contents.values())))

    def _with_properties(self, added: list[Box]) -> bytes:
        new = [(False, len(self.properties) + index) for index in range(len(added))]
        table = struct.pack(">4xI", len(self.links))
        for item, links in sorted(self.links.items()):
            indices = [128 * vital + i + 1 for vital, i in links + new * (item == self.primary)]
            table += struct.pack(">HB", item, len(indices)) + bytes(indices)
        return join_boxes((b"ipco", join_boxes(*self.properties, *added)), (b"ipma", table))
