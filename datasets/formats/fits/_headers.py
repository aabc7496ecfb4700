"""Walk over the headers of a FITS file without reading its data, and mend their faulty cards."""

import re
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from astropy.io import fits

from ppd_torch.datasets._limits import damaged

BLOCK, _CARD = 2880, 80
_NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)([ED][+-]?\d+)?"
_VALUE = re.compile(rf" *('([^']|'')*'|[TF]|{_NUMBER}|\( *{_NUMBER} *, *{_NUMBER} *\))? *(/.*)?")
_KEYWORD = re.compile(r"HIERARCH [^=]+=|(?=.{8}= )[\w-]+ *= |[\w-]{1,8} *=", re.I)
_COMMENTARY = ("COMMENT ", "HISTORY ", "CONTINUE", 8 * " ")


class StoredHeader(NamedTuple):
    """A header, with the places in the file of its start and of its data.

    Attributes:
        text: Its blocks, mended.
        mended: The keywords of the cards that were faulty.
    """

    cards: fits.Header
    start: int
    data_start: int
    text: bytes
    mended: list[str]

    @property
    def shape(self) -> tuple[int, ...]:
        """That of its image, or () if it holds none."""
        cards = self.cards
        is_plain = cards.get("XTENSION", "IMAGE") in ("IMAGE", "IUEIMAGE")
        if not (is_plain or cards.get("ZIMAGE") is True):
            return ()
        key = "NAXIS" if is_plain else "ZNAXIS"
        shape = tuple(cards[f"{key}{axis}"] for axis in range(cards[key], 0, -1))
        return shape if len(shape) >= 2 and min(shape) > 0 else ()

    @property
    def name(self) -> str:
        return str(self.cards.get("EXTNAME", "" if self.start else "PRIMARY")).strip().upper()


def headers(stream: BinaryIO) -> Iterator[StoredHeader]:
    """Each header in turn. What follows the last unit and is no header is ignored."""
    start = 0
    while (block := stream.read(BLOCK)).startswith(b"XTENSION") or not start:
        stored, end = _cards(block, stream), stream.tell()
        cards = [*map(_mended, stored)]
        text = "".join([*cards, "END"]).ljust(end - start)
        mended = [old[:8].strip("= ") for old, new in zip(stored, cards, strict=True) if old != new]
        header = StoredHeader(fits.Header.fromstring(text), start, end, text.encode(), mended)
        yield header
        if header.cards.data_size < 0:
            raise damaged("an axis has a negative length")
        start = end + header.cards.data_size_padded
        stream.seek(start)


def _cards(block: bytes, stream: BinaryIO) -> list[str]:
    """The cards before END, of a header that starts with this block."""
    cards: list[str] = []
    # Text has no zero bytes, so a block that is mostly zeros is data, and END has been lost.
    while len(block) == BLOCK and (b"END " in block or block.count(0) < BLOCK // 2):
        for at in range(0, BLOCK, _CARD):
            card = block[at : at + _CARD].decode("latin-1")
            if card[:8].rstrip("\0 ") == "END":
                return cards
            cards.append(card)
        block = stream.read(BLOCK)
    raise damaged("a header has no end")


def _mended(card: str) -> str:
    """The card if it is valid, and otherwise the valid one that comes closest to its meaning."""
    card = re.sub(r"[^ -~]", "?", re.sub(r"[\0\t\r\n]", " ", card))
    if card.startswith(_COMMENTARY):
        return card
    if not (keyword := _KEYWORD.match(card)):
        return f"COMMENT {card}"[:_CARD]
    name, rest = keyword[0].rstrip("= "), card[keyword.end() :]
    key = keyword[0] if len(name) > 8 else f"{name.upper():8}= "
    if not _VALUE.fullmatch(rest):
        value, slash, comment = (part.strip() for part in re.split(r"( /|$)", rest, maxsplit=1))
        number = value.upper().replace(",", ".")
        text = value.strip("'\"").replace("'", "''")[: _CARD - len(key) - 2]
        rest = (number if re.fullmatch(_NUMBER, number) else f"'{text}'") + f" {slash} {comment}"
    mended = (key + rest).ljust(_CARD)[:_CARD]
    return mended if _VALUE.fullmatch(mended[len(key) :]) else f"COMMENT {card}"[:_CARD]
