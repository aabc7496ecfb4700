import hashlib
import io
import threading
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from PIL import Image
from torchvision.datasets import VisionDataset

from ppd_torch.datasets import SIPI, _download, _sipi


def tiff():
    buffer = io.BytesIO()
    Image.new("RGB", (6, 4), "red").save(buffer, "TIFF")
    return buffer.getvalue()


PEPPERS = tiff()
GOOD, HALF, BUSY, SILENT = (200, PEPPERS), (200, PEPPERS[:99]), (503, b""), (0, b"")


@pytest.fixture
def server(monkeypatch):
    """Gives its `answers` in turn, in place of SIPI, whose peppers are now a red rectangle."""
    entry = _sipi._Entry("misc", "4.2.07", len(PEPPERS), hashlib.sha256(PEPPERS).hexdigest())
    monkeypatch.setitem(_sipi._catalogue(), "4.2.07", entry)
    monkeypatch.setattr(_download, "_FIRST_PAUSE", 0)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    over = threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.asked.append(self.path)
            status, body = server.answers[min(len(server.asked), len(server.answers)) - 1]
            if not status:
                over.wait()
                return
            self.send_response(status)
            self.send_header("Content-Length", str(len(PEPPERS)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked = []
        url = f"http://127.0.0.1:{server.server_port}/{{volume}}/{{id}}"
        server.fetch = lambda root, **more: SIPI(
            root, images="peppers", download=True, url=url, **more
        )
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        over.set()
        server.shutdown()


def test_download_retries_then_keeps_the_file(server, tmp_path):
    server.answers = [BUSY, HALF, GOOD]
    assert server.fetch(tmp_path)["peppers"].shape == (3, 4, 6)
    server.fetch(tmp_path)
    assert server.asked == ["/misc/4.2.07"] * 3


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ((404, b""), "404"),
        ((200, b"<!DOCTYPE html><p>Gone"), "web page"),
        (HALF, "only 99 of"),
        ((200, PEPPERS[::-1]), "checksum"),
    ],
)
def test_a_bad_download_is_explained_and_not_kept(server, tmp_path, answer, message):
    server.answers = [answer]
    with pytest.raises(OSError, match=f"{message}.*put the file at"):
        server.fetch(tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_silent_server_times_out(server, tmp_path):
    server.answers = [SILENT]
    with pytest.raises(OSError, match="timed out"):
        server.fetch(tmp_path, timeout=0.05)


@pytest.mark.parametrize("place", ["4.2.07.tiff", "misc/4.2.07.tiff"])
def test_files_placed_by_hand_load_offline(tmp_path, place):
    (tmp_path / "misc").mkdir()
    (tmp_path / place).write_bytes(PEPPERS)
    sipi = SIPI(tmp_path, transform=lambda image: 2 * image)
    assert isinstance(sipi, VisionDataset)
    assert sipi.ids == ["4.2.07"]
    assert sipi[0].max() == sipi["4.2.07"].max() == sipi["Peppers"].max() == 2


def test_unknown_and_missing_pictures(tmp_path):
    with pytest.raises(ValueError, match="did you mean mandrill"):
        SIPI(tmp_path, images=["mandril"])
    with pytest.raises(ValueError, match="aerials"):
        SIPI(tmp_path, "aerial")
    with pytest.raises(FileNotFoundError, match="download=True"):
        SIPI(tmp_path)


def test_the_catalogue_covers_four_volumes_and_every_name():
    volumes = Counter(entry.volume for entry in _sipi._catalogue().values())
    assert volumes == {"misc": 39, "aerials": 38, "textures": 64, "sequences": 69}
    assert set(_sipi._NAMES.values()) <= set(_sipi._catalogue())


def test_the_real_volume_matches_its_checksums(real_data):
    sipi = SIPI(real_data / "sipi")
    assert len(sipi) == 39
    for name, path in zip(sipi.ids, sipi.paths, strict=True):
        assert _download.matches(path, _sipi._catalogue()[name].sha256)
