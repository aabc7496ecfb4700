"""What a user gets from the wheel, away from the checkout and without any optional package."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SOURCES = ["ppd_torch", "operators", "datasets", "scripts", "tests"]
OPTIONAL = ["pkg_resources", "pytorch_wavelets", "matplotlib", "skimage", "deepinv"]
OPTIONAL += ["astropy", "pillow_heif", "rawpy", "onnx", "onnxscript", "napari", "qtpy"]
OPTIONAL += ["dask", "distributed", "zarr", "nd2", "czifile", "liffile", "mrc", "photutils"]


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    copy = tmp_path_factory.mktemp("checkout")
    for name in SOURCES:
        ignore = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / name, copy / name, symlinks=True, ignore=ignore)
    for name in ["setup.cfg", "pyproject.toml", "README.md", "LICENSE"]:
        shutil.copy(ROOT / name, copy)
    build = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=copy, check=True)
    (path,) = (copy / "dist").glob("*.whl")
    with zipfile.ZipFile(path) as archive:
        yield archive


def test_the_wheel_holds_the_whole_package_and_nothing_else(wheel):
    files = {name for name in wheel.namelist() if ".dist-info/" not in name}
    folders = [ROOT / "ppd_torch" / name for name in ("", "operators", "datasets")]
    kinds = (".py", ".typed", ".pt", ".tsv", ".json", ".html", ".css", ".js", ".yaml")
    paths = [path for folder in folders for path in folder.rglob("*") if path.suffix in kinds]
    assert files == {path.relative_to(ROOT).as_posix() for path in paths}


def test_the_wheel_alone_imports_gives_help_and_restores_a_picture(wheel, tmp_path):
    wheel.extractall(tmp_path / "site")
    program = f"""
import sys
sys.modules.update(dict.fromkeys({OPTIONAL}))
import ppd_torch.cli, ppd_torch.datasets, ppd_torch.nn, ppd_torch.operators
assert all(
    module.__file__.startswith({str(tmp_path)!r})
    for name, module in sys.modules.items() if name.startswith("ppd_torch")
)
from ppd_torch.datasets import read_image, write_image
from ppd_torch.operators import Blur, gaussian_kernel
import torch

torch.manual_seed(0)
squares = torch.rand(3, 5, 6).kron(torch.ones(1, 12, 12))
write_image("in.png", Blur(gaussian_kernel(2.0), "symmetric")(squares))
for prior in ("frame", "learned"):
    command = ["deblur", "in.png", prior + ".png", "--gaussian", "2", "--prior", prior]
    assert ppd_torch.cli.main(command) == 0
    before, after = (read_image(name + ".png").dist(squares) for name in ("in", prior))
    assert after < 0.7 * before
ppd_torch.cli.main(["--help"])
"""
    done = subprocess.run(
        [sys.executable, "-c", program],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "usage: ppd-torch" in done.stdout
