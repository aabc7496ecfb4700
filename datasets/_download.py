"""Download one file of known size and checksum."""

import hashlib
import time
from http.client import HTTPException
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import Request, urlopen

from ppd_torch import __version__
from ppd_torch.datasets._files import atomic_file

_ATTEMPTS = 3
_FIRST_PAUSE = 1.0  # In seconds. It doubles after each attempt.
_WORTH_REPEATING = (408, 429, 500, 502, 503, 504)


def download(url: str, path: Path, size: int, sha256: str, timeout: float) -> None:
    """Save `url` as `path` if it has the expected content, and save nothing otherwise."""
    request = Request(url, headers={"User-Agent": f"ppd-torch/{__version__}"})
    for attempt in range(_ATTEMPTS):
        if attempt:
            time.sleep(_FIRST_PAUSE * 2 ** (attempt - 1))
        try:
            with urlopen(request, timeout=timeout) as response:
                data = response.read(size + 1)
        except HTTPError as error:
            error.close()
            cause = f"the server answered {error.code} {error.reason}"
            if error.code in _WORTH_REPEATING:
                continue
            break
        except (OSError, HTTPException) as error:
            cause = f"the connection failed ({getattr(error, 'reason', error)})"
            continue
        if hashlib.sha256(data).hexdigest() == sha256:
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_file(path) as file:
                file.write(data)
            return
        if data.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<"):
            cause = "the server sent a web page instead, so the image may have been withdrawn"
            break
        short = len(data) < size
        cause = f"only {len(data)} of {size} bytes came" if short else "the checksum is wrong"
    raise OSError(f"cannot download {url}: {cause}. Try again later, or put the file at {path}")


def matches(path: Path, sha256: str) -> bool:
    return path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == sha256
