"""EXIF, handled as bytes.

Pillow and tifffile turn tags into Python values and guess the types again when they write, which
damages text outside ASCII and changes types. Here an entry keeps its type and its bytes. An EXIF
block is a small TIFF file, so the same code serves the directories of a TIFF page.
"""

import io
import struct
from contextlib import suppress
from dataclasses import dataclass, field
from typing import BinaryIO, NamedTuple

import numpy as np

ORIENTATION, X_RESOLUTION, Y_RESOLUTION, RESOLUTION_UNIT = 274, 282, 283, 296
EXIF, GPS, INTEROPERABILITY = 34665, 34853, 40965
MAKER_NOTE, PIXEL_WIDTH, PIXEL_HEIGHT = 37500, 40962, 40963
_LONG, _LONG8 = 4, 16
# For each type: the bytes in one number, and the numbers in one value. Type 129 is UTF-8 text.
_SIZES = {
    **dict.fromkeys((1, 2, 6, 7, 129), (1, 1)),
    **dict.fromkeys((3, 8), (2, 1)),
    **dict.fromkeys((4, 9, 11, 13), (4, 1)),
    **dict.fromkeys((5, 10), (4, 2)),
    **dict.fromkeys((12, 16, 17, 18), (8, 1)),
}
_LONGEST_VALUE = 2**24
_FARTHEST_MAKER_NOTE = 2**15


class Entry(NamedTuple):
    type: int
    data: bytes  # In the byte order of its directory.
    position: int = 0  # Where the data lay in the source.


@dataclass
class Directory:
    """The entries of one directory by tag, and the directories that it points to."""

    order: str = "<"
    entries: dict[int, Entry] = field(default_factory=dict)
    children: dict[int, "Directory"] = field(default_factory=dict)
    link_position: int = 0  # Where the source points to its next directory, the thumbnail's.

    def number(self, tag: int) -> float | None:
        """Return the first value of an unsigned or rational entry, or None if there is none."""
        entry = self.entries.get(tag)
        if entry is None or not entry.data or entry.type not in (1, 3, 4, 5, 13, 16, 18):
            return None
        numbers = np.frombuffer(entry.data, f"{self.order}u{_SIZES[entry.type][0]}")[:2].tolist()
        if entry.type == 5:
            return numbers[0] / numbers[1] if numbers[1] else None
        return numbers[0]

    def anchored_maker_note(self) -> Entry | None:
        """Return the maker note, if a new file can leave it at its old position.

        Many makers point into their note by positions in the file, which moving it would break.
        """
        note = self.children.get(EXIF, Directory()).entries.get(MAKER_NOTE)
        usable = note and len(note.data) > 8 and 16 <= note.position < _FARTHEST_MAKER_NOTE
        return note if usable else None


def read_directory(
    file: BinaryIO,
    position: int,
    order: str,
    big: bool = False,
    wanted: frozenset[int] | None = None,
    pointers: tuple[int, ...] = (EXIF, GPS),
) -> Directory:
    """Read the `wanted` entries, or all. What is damaged is left out, and the rest is kept."""
    directory = Directory(order)
    counter, layout = _layouts(order, big)
    with suppress(struct.error, OSError, OverflowError, ValueError):
        file.seek(position)
        (count,) = counter.unpack(file.read(counter.size))
        table, start = file.read(min(count, 2**16) * layout.size), position + counter.size
        for offset in range(0, len(table), layout.size):
            tag, kind, length, inline = layout.unpack_from(table, offset)
            if kind not in _SIZES or (wanted and tag not in wanted and tag not in pointers):
                continue
            size = length * _SIZES[kind][0] * _SIZES[kind][1]
            data, place = inline[:size], start + offset + layout.size - len(inline)
            if len(inline) < size <= _LONGEST_VALUE:
                place = int.from_bytes(inline, "little" if order == "<" else "big")
                file.seek(place)
                data = file.read(size)
            if len(data) == size:
                directory.entries[tag] = Entry(kind, data, place)
        directory.link_position = start + len(table)
    for tag in (EXIF, GPS, INTEROPERABILITY):
        target = directory.number(tag)
        directory.entries.pop(tag, None)
        if target and tag in pointers:
            below = (INTEROPERABILITY,) if tag == EXIF else ()
            child = read_directory(file, int(target), order, big, pointers=below)
            if child.entries or child.children:
                directory.children[tag] = child
    return directory


def parse_exif(block: bytes | None, wanted: frozenset[int] | None = None) -> Directory:
    """Read the first directory of a block. Bad EXIF gives an empty one, not an error."""
    if not block or len(block) < 8 or block[:2] not in (b"II", b"MM"):
        return Directory()
    order = "<" if block[:2] == b"II" else ">"
    (position,) = struct.unpack_from(order + "I", block, 4)
    return read_directory(io.BytesIO(block), position, order, wanted=wanted)


def serialise_exif(directory: Directory) -> bytes | None:
    """Return the EXIF block of a directory, or None if it is empty."""
    if not directory.entries and not directory.children:
        return None
    file = io.BytesIO()
    file.write(b"II*\0\0\0\0\0" if directory.order == "<" else b"MM\0*\0\0\0\0")
    writer = DirectoryWriter(file, directory.order)
    if note := directory.anchored_maker_note():
        writer.anchor(note)
    position = writer.append_directory(directory)
    file.seek(4)
    file.write(struct.pack(directory.order + "I", position))
    return file.getvalue()


@dataclass
class DirectoryWriter:
    """Appends values and directories to a TIFF file or an EXIF block."""

    file: BinaryIO
    order: str
    big: bool = False
    anchored: Entry | None = None

    def anchor(self, note: Entry) -> None:
        """Put the maker note at its old position, in a file that holds only its header so far."""
        self.file.write(bytes(note.position - self.file.seek(0, io.SEEK_END)) + note.data)
        self.anchored = note

    def records(self, directory: Directory) -> dict[int, bytes]:
        """Append long values and sub-directories, and return the record that each tag needs."""
        records = {
            tag: self._record(tag, entry, directory.order)
            for tag, entry in directory.entries.items()
        }
        for tag, child in directory.children.items():
            pointer = Entry(_LONG8 if self.big else _LONG, self._word(self.append_directory(child)))
            records[tag] = self._record(tag, pointer, self.order)
        return records

    def append_directory(self, directory: Directory) -> int:
        records = [record for _, record in sorted(self.records(directory).items())]
        count = _layouts(self.order, self.big)[0].pack(len(records))
        return self._append(b"".join([count, *records, self._word(0)]))

    def _record(self, tag: int, entry: Entry, order: str) -> bytes:
        width, numbers = _SIZES[entry.type]
        data = np.frombuffer(entry.data, f"{order}u{width}").astype(f"{self.order}u{width}")
        value = data.tobytes()
        if len(value) > len(self._word(0)):
            value = self._word(entry.position if entry == self.anchored else self._append(value))
        return _layouts(self.order, self.big)[1].pack(tag, entry.type, data.size // numbers, value)

    def _append(self, data: bytes) -> int:
        self.file.write(bytes(self.file.seek(0, io.SEEK_END) % 2))  # Positions must be even.
        position = self.file.tell()
        self.file.write(data)
        return position

    def _word(self, value: int) -> bytes:
        return struct.pack(self.order + ("Q" if self.big else "I"), value)


def _layouts(order: str, big: bool) -> tuple[struct.Struct, struct.Struct]:
    """Return the layouts of a directory's count and of one record."""
    count, record = ("Q", "HHQ8s") if big else ("H", "HHI4s")
    return struct.Struct(order + count), struct.Struct(order + record)


def upright_exif(block: bytes, swap_axes: bool) -> bytes:
    """Edit a block to describe pixels that were turned upright. No other byte moves."""
    main, edited = parse_exif(block), bytearray(block)
    details = main.children.get(EXIF, Directory())
    _set_number(edited, main, ORIENTATION, 1)
    if main.link_position:  # The thumbnail was not turned, so it would be shown askew.
        edited[main.link_position : main.link_position + 4] = bytes(4)
    if swap_axes:
        _set_number(edited, details, PIXEL_WIDTH, details.number(PIXEL_HEIGHT))
        _set_number(edited, details, PIXEL_HEIGHT, details.number(PIXEL_WIDTH))
        across, down = (main.entries.get(tag) for tag in (X_RESOLUTION, Y_RESOLUTION))
        if across and down and len(across.data) == len(down.data):
            for entry, data in ((across, down.data), (down, across.data)):
                edited[entry.position : entry.position + len(data)] = data
    return bytes(edited)


def resized_exif(block: bytes, height: int, width: int, scale: int) -> bytes:
    """Edit a block to state another size of the stored pixels, on a grid `scale` times as fine."""
    main, edited = parse_exif(block), bytearray(block)
    details = main.children.get(EXIF, Directory())
    for entry in filter(None, map(main.entries.get, (X_RESOLUTION, Y_RESOLUTION))):
        with suppress(struct.error):  # The entry is a fraction, and its numerator comes first.
            dots, _ = struct.unpack(main.order + "II", entry.data)
            struct.pack_into(main.order + "I", edited, entry.position, dots * scale)
    _set_number(edited, details, PIXEL_WIDTH, width)
    _set_number(edited, details, PIXEL_HEIGHT, height)
    return bytes(edited)


def _set_number(block: bytearray, directory: Directory, tag: int, value: float | None) -> None:
    entry = directory.entries.get(tag)
    if entry and entry.data and value and entry.type in (1, 3, 4):
        with suppress(struct.error):
            code = {1: "B", 3: "H", 4: "I"}[entry.type]
            data = struct.pack(directory.order + code, int(value))
            block[entry.position : entry.position + len(data)] = data
