"""The scripts for the paper write all their figures and tables."""

import csv
import runpy
import sys
from pathlib import Path

import pytest
import torch

from ppd_torch.datasets import write_image

SCRIPTS = Path(__file__).parents[2] / "scripts"


@pytest.mark.parametrize(
    ("number", "flags", "written"),
    [
        (1, ["--grid", "2"], ["curves", "curves-non-zero-optimum", "heat-maps"]),
        (2, [], ["curves"]),
        (3, ["."], ["mandrill-weight-1", "mandrill-weight-10"]),
    ],
)
def test_an_experiment_writes_its_curves(number, flags, written, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(SCRIPTS)
    for name in ("4.2.01", "4.2.03", "4.2.07"):
        write_image(f"{name}.tiff", torch.rand(3, 16, 16))
    monkeypatch.setattr(sys, "argv", ["experiment", *flags, "--iterations", "2", "--out", "out"])
    runpy.run_path(str(SCRIPTS / f"experiment{number}.py"), run_name="__main__")
    for name in written:
        assert Path(f"out/{name}.png").read_bytes().startswith(b"\x89PNG")
        with Path(f"out/{name}.csv").open(encoding="utf-8") as file:
            assert len(list(csv.DictReader(file))) >= 8
