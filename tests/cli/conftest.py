import json
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

from ppd_torch.cli import main


@pytest.fixture(autouse=True)
def plain_path(monkeypatch):
    """Compiling a kernel for each kind of file would take longer than all these tests."""
    monkeypatch.setenv("PPD_TORCH_FUSED", "0")


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Runs the command in this process, from within the test's folder."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more, status=0):
        code = main([*line.split(), *map(str, more)])
        out, err = capsys.readouterr()
        assert code == status, err
        report = tmp_path / "report.json"
        files = json.loads(report.read_text())["files"] if report.exists() else []
        return SimpleNamespace(out=out, err=err, files=files)

    return run


@pytest.fixture
def folder(tmp_path):
    """`in`, with six small images of two sizes."""
    rng = np.random.default_rng(0)
    (tmp_path / "in").mkdir()
    for index in range(6):
        blocks = rng.integers(40, 216, (4, 4 + index % 2, 3)).repeat(8, 0).repeat(8, 1)
        pixels = blocks + rng.normal(0, 4, blocks.shape)
        Image.fromarray(pixels.astype(np.uint8)).save(tmp_path / "in" / f"{index}.png")
    return tmp_path / "in"
