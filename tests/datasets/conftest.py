from pathlib import Path

import pytest

from ppd_torch.datasets import Limits, decode, encode, format_of_name, prepare_result, store_result


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Decodes a file, from within the test's folder."""
    monkeypatch.chdir(tmp_path)

    def run(name):
        with Path(name).open("rb") as file:
            return decode(file, Limits())

    return run


@pytest.fixture
def convert(load):
    """Takes a file the way of the command, with `change` for the solver. Returns the notes."""

    def run(source, target, depth=None, change=lambda pixels: pixels, scale=1):
        target = Path(target)
        wanted = format_of_name(target) if target.suffix != Path(source).suffix else None
        decoded = prepare_result(load(source), target, wanted, depth)
        for page in decoded.main_pages:
            store_result(page, change(page.pixels).repeat(scale, 0).repeat(scale, 1), scale)
        with target.open("w+b") as file:
            encode(file, decoded)
        return "; ".join(decoded.notes)

    return run
