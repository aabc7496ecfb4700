"""The USC-SIPI image database."""

import csv
import os
from collections.abc import Callable, Sequence
from difflib import get_close_matches
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor
from tqdm import tqdm

from ppd_torch.datasets import _download
from ppd_torch.datasets._folder import ImageFiles

_VOLUMES = ("misc", "aerials", "textures", "sequences")
_NAMES = {
    "female": "4.1.01",
    "couple": "4.1.02",
    "tree": "4.1.06",
    "jelly beans": "4.1.07",
    "splash": "4.2.01",
    "mandrill": "4.2.03",
    "baboon": "4.2.03",
    "airplane": "4.2.05",
    "f16": "4.2.05",
    "sailboat": "4.2.06",
    "lake": "4.2.06",
    "peppers": "4.2.07",
    "moon": "5.1.09",
    "clock": "5.1.12",
    "resolution chart": "5.1.13",
    "chemical plant": "5.1.14",
    "bridge": "5.2.10",
    "male": "5.3.01",
    "man": "5.3.01",
    "airport": "5.3.02",
    "truck": "7.1.01",
    "tank": "7.1.03",
    "boat": "boat.512",
    "gray21": "gray21.512",
    "ruler": "ruler.512",
}


class _Entry(NamedTuple):
    volume: str
    id: str
    size: int
    sha256: str


@cache
def _catalogue() -> dict[str, _Entry]:
    lines = files("ppd_torch.datasets").joinpath("sipi.tsv").read_text("ascii").splitlines()
    return {
        row["id"]: _Entry(row["volume"], row["id"], int(row["bytes"]), row["sha256"])
        for row in csv.DictReader(lines, delimiter="\t")
    }


def _look_up(name: str) -> _Entry:
    key = str(name).lower().replace("_", " ").removesuffix(".tiff")
    if entry := _catalogue().get(_NAMES.get(key, key)):
        return entry
    close = get_close_matches(key, [*_NAMES, *_catalogue()])
    hint = f"did you mean {' or '.join(close)}?" if close else f"names are {', '.join(_NAMES)}"
    raise ValueError(f"SIPI has no image {name!r}; {hint}")


class SIPI(ImageFiles):
    """The USC-SIPI image database, from a folder or downloaded into one.

    Each item is a float (C, H, W) tensor in [0, 1], found by position, by id or by common name.
    SIPI offers the images for research, and does not own the copyright of most.

    Args:
        root: Holds `<volume>/<id>.tiff` or `<id>.tiff`.
        volume: "misc", "aerials", "textures", "sequences" or "all".
        images: Ids or common names from any volume, to take instead of a whole volume.
        transform: Applied to each tensor.
        mode: "gray" or "rgb" to give all items the same channels, as in `read_image`.
        download: Fetch the files that are missing or differ from their checksum. Without it, a
            volume consists of those of its images that are in `root`.
        url: Where to fetch them, with `{volume}` and `{id}` to fill in.
        timeout: Seconds to wait for the server, in each of three attempts.

    Attributes:
        ids: The id of each item.
        paths: The file of each item.

    Examples:
        >>> from ppd_torch.datasets import SIPI
        >>> sipi = SIPI("sipi", images=["peppers", "4.2.03"], download=True)  # doctest: +SKIP
        >>> sipi["mandrill"].shape  # doctest: +SKIP
        torch.Size([3, 512, 512])
    """

    def __init__(
        self,
        root: str | os.PathLike[str],
        volume: str = "misc",
        images: str | Sequence[str] | None = None,
        transform: Callable[[Tensor], Any] | None = None,
        *,
        mode: str | None = None,
        download: bool = False,
        url: str = "https://sipi.usc.edu/database/download.php?vol={volume}&img={id}",
        timeout: float = 30.0,
    ) -> None:
        if volume not in (*_VOLUMES, "all"):
            raise ValueError(f"volume must be {', '.join(_VOLUMES)} or all, not {volume!r}")
        if images is None:
            entries = [e for e in _catalogue().values() if volume in (e.volume, "all")]
        else:
            entries = [_look_up(name) for name in ([images] if isinstance(images, str) else images)]
        self._entries, self._named = entries, images is not None
        self._source = (url, timeout) if download else None
        super().__init__(root, transform, mode=mode)
        self.ids = [path.stem for path in self.paths]

    def _find(self, folder: Path) -> list[Path]:
        paths = [_locate(folder, entry) for entry in self._entries]
        if self._source:
            _fetch(list(zip(self._entries, paths, strict=True)), *self._source)
        missing = [path for path in paths if not path.is_file()]
        if missing and (self._named or len(missing) == len(paths)):
            raise FileNotFoundError(
                f"there is no {missing[0]}; put SIPI's files there, or pass download=True"
            )
        return [path for path in paths if path not in missing]

    def __getitem__(self, index: int | str) -> Any:
        if isinstance(index, str):
            entry = _look_up(index)
            if entry.id not in self.ids:
                raise KeyError(f"{index} is not in this dataset; pass images=[{index!r}]")
            index = self.ids.index(entry.id)
        return super().__getitem__(index)


def _locate(root: Path, entry: _Entry) -> Path:
    """Return where the file is, or else where a download would put it."""
    folders = (root / entry.volume, root, root / "sipi" / entry.volume)
    places = [folder / f"{entry.id}{suffix}" for folder in folders for suffix in (".tiff", ".tif")]
    return next((path for path in places if path.is_file()), places[0])


def _fetch(wanted: list[tuple[_Entry, Path]], url: str, timeout: float) -> None:
    absent = [(entry, path) for entry, path in wanted if not _download.matches(path, entry.sha256)]
    if not absent:
        return
    total = sum(entry.size for entry, _ in absent)
    with tqdm(desc="SIPI", total=total, unit="B", unit_scale=True, disable=None) as progress:
        for entry, path in absent:
            address = url.format(volume=entry.volume, id=entry.id)
            _download.download(address, path, entry.size, entry.sha256, timeout)
            progress.update(entry.size)
