"""The record of each result: what it was made from, and that this command wrote it.

A record is saved before its image moves into place, and names the content of both the new
image and the one it replaces. So whenever the process dies, what lies there is recognised.
Each result has a record of its own, which lets any number of processes share a folder.
"""

import hashlib
import json
import os
import secrets
import shutil
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

from ppd_torch.datasets import atomic_file, durable_file, format_of_name, is_zarr

FOLDER = ".ppd-torch"
_HEADER: dict[str, Any] = {"format": "ppd-torch record", "version": 1}


@dataclass(frozen=True)
class Fingerprint:
    """Identifies the content of a file."""

    sha256: str
    stamp: list[int]  # Its size, its time of modification and, for an input, that of any change.

    @classmethod
    def of(cls, file: BinaryIO, *, will_move: bool = False) -> "Fingerprint":
        file.flush()
        stamp = _stamp(os.fstat(file.fileno()))
        return cls(_digest(file), stamp[:2] if will_move else stamp)

    @classmethod
    def at(cls, path: Path) -> "Fingerprint":
        """That of an input, or of a folder of chunks."""
        if path.is_dir():
            return cls(_content(path), [])
        with path.open("rb") as file:
            return cls.of(file)

    def fits(self, path: Path) -> bool:
        """Whether a file has this content. It is read only if its stamp differs."""
        if path.is_dir() or not self.stamp:
            return _content(path) == self.sha256
        stamp = _stamp(path.stat())
        if stamp[: len(self.stamp)] == self.stamp:
            return True
        return stamp[0] == self.stamp[0] and _content(path) == self.sha256


@dataclass(frozen=True)
class Origin:
    """How a result came about. A file that has no single input, such as a preview, has none."""

    input: Fingerprint | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    results: dict[str, Any] = field(default_factory=dict)  # As they stand in the report.
    estimates: dict[str, Any] = field(default_factory=dict)  # The blur found in each item.


@dataclass(frozen=True)
class _Record:
    output: Fingerprint
    replaced: str | None  # The checksum of the earlier result that this one takes the place of.
    origin: Origin


def origin_of(target: Path) -> Origin | None:
    """What is recorded under the name `target`, whatever has become of the file since."""
    record = _load(target)
    return record.origin if record else None


def finished(
    source: Path, target: Path, settings: dict[str, Any], apart_from: str = ""
) -> Origin | None:
    """The origin of `target`, if it is what these settings made of this source."""
    record, ignored = _load(target), {apart_from: None}
    if not (
        record and record.origin.settings | ignored == settings | ignored and _is_image(target)
    ):
        return None
    made_from = record.origin.input
    is_current = made_from and made_from.fits(source) and record.output.fits(target)
    return record.origin if is_current else None


def is_own(target: Path) -> bool:
    """Whether the file is still as this command wrote it."""
    return _own_content(target) is not None


def claim(target: Path, overwrite: bool) -> str | None:
    """Refuse a target that may not be replaced. Return its checksum if it is an earlier result."""
    if target.exists() and not _is_image(target):
        raise ValueError(f"{target} exists and is not a file; move it or choose another name")
    own = _own_content(target)
    if os.path.lexists(target) and not (own or overwrite):
        raise ValueError(
            f"{target} exists, and is not as this command wrote it; "
            "move it, or pass --overwrite to replace it"
        )
    return own


def publish(
    target: Path,
    write: Callable[[BinaryIO], object],
    overwrite: bool,
    origin: Origin | None = None,
) -> None:
    """Write `target` whole or not at all, with its record."""
    place = _place(target)
    place.parent.mkdir(parents=True, exist_ok=True)
    image = place.with_suffix(f".{secrets.token_hex(4)}.partial")
    with _locked(place.parent, alone=False):
        try:
            with durable_file(image) as file:
                write(file)
                output = Fingerprint.of(file, will_move=True)
            _save(target, output, overwrite, origin)
            image.replace(target)
        finally:
            image.unlink(missing_ok=True)


def draft_of(target: Path) -> Path:
    """Where a result that is a folder lies until it is complete."""
    return _place(target).with_suffix(".draft")


def new_draft(target: Path) -> Path:
    shutil.rmtree(draft := draft_of(target), ignore_errors=True)
    draft.mkdir(parents=True)
    return draft


def publish_folder(target: Path, draft: Path, overwrite: bool, origin: Origin) -> None:
    """Move a finished draft into place, with its record."""
    _save(target, Fingerprint.at(draft), overwrite, origin)
    shutil.rmtree(old := draft.with_suffix(".old"), ignore_errors=True)
    if target.is_symlink() or target.is_file():
        target.unlink()
    elif target.exists():
        target.rename(old)
    draft.rename(target)
    shutil.rmtree(old, ignore_errors=True)


def _save(target: Path, output: Fingerprint, overwrite: bool, origin: Origin | None) -> None:
    record = _HEADER | {"name": target.name, "output": asdict(output)}
    record |= {"replaced": claim(target, overwrite), **asdict(origin or Origin())}
    with atomic_file(_place(target)) as file:
        file.write(json.dumps(record).encode())


def sweep(targets: Iterable[Path]) -> None:
    """Remove what a killed run left of these targets. Where a run is writing, that must wait."""
    keys = defaultdict(set)
    for place in map(_place, targets):
        keys[place.parent].add(_key(place))
    for folder, own in keys.items():
        with suppress(OSError), _locked(folder, alone=True):
            for path in folder.glob(".*.partial"):
                if _key(path) in own:
                    path.unlink()


def _key(path: Path) -> str:
    """The hash in the name of a record, and in those of its unfinished files."""
    return path.name.lstrip(".").partition(".")[0]


@contextmanager
def _locked(folder: Path, alone: bool) -> Iterator[None]:
    """Hold a folder beside other writers, or `alone`, which raises if anyone else holds it.

    The system ends the lock of a process that dies. Windows has no such lock, and needs none,
    since it deletes no file that is open.
    """
    with ExitStack() as held:
        try:
            import fcntl

            held.callback(os.close, handle := os.open(folder, os.O_RDONLY))
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB if alone else fcntl.LOCK_SH)
        except BlockingIOError:
            raise
        except (ImportError, OSError):  # Some network file systems have no locks either.
            pass
        yield


def _place(target: Path) -> Path:
    """Where the record lies. It is named by a hash, since a longer name may not be allowed."""
    key = hashlib.sha256(target.name.encode("utf-8", "surrogatepass")).hexdigest()[:24]
    return target.parent / FOLDER / f".{key}.record"


def _load(target: Path) -> _Record | None:
    """The record of `target`. One that cannot be read counts as none."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        data = json.loads(_place(target).read_bytes())
        if all(data[key] == value for key, value in _HEADER.items()):
            source = data["input"] and Fingerprint(**data["input"])
            # The records of release 0.1 have no estimates.
            origin = Origin(source, data["settings"], data["results"], data.get("estimates", {}))
            return _Record(Fingerprint(**data["output"]), data["replaced"], origin)
    return None


def _own_content(target: Path) -> str | None:
    record = _load(target)
    if record is None or not _is_image(target):
        return None
    content = _content(target)
    return content if content in (record.output.sha256, record.replaced) else None


def _stamp(status: os.stat_result) -> list[int]:
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def _is_image(target: Path) -> bool:
    return target.is_file() or (format_of_name(target) == "zarr" and is_zarr(target))


def _content(path: Path) -> str:
    if path.is_dir():  # Reading terabytes of chunks would take hours, so their stamps stand in.
        digest = hashlib.sha256()
        for folder, inner, names in os.walk(path):
            inner.sort()
            for part in (Path(folder, name) for name in sorted(names) if name != ".DS_Store"):
                digest.update(os.fsencode(f"{part.relative_to(path)} {_stamp(part.stat())[:2]}"))
        return digest.hexdigest()
    with path.open("rb") as file:
        return _digest(file)


def _digest(file: BinaryIO) -> str:
    file.seek(0)
    digest = hashlib.sha256()
    while block := file.read(2**20):
        digest.update(block)
    file.seek(0)
    return digest.hexdigest()
