"""The code in the README, the docs and the docstrings runs, and the links lead somewhere."""

import doctest
import inspect
import re
import shutil
import socket
from pathlib import Path

import pytest
import torch
from test_public_surface import exported

from ppd_torch.datasets import write_image

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
PUBLIC = dict(exported())


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.fixture(autouse=True)
def offline_folder(tmp_path, monkeypatch):
    """An empty folder, and no network."""

    def refuse(*_, **__):
        raise AssertionError("examples must not need a network")

    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_the_code_of_a_page_runs(page):
    write_image("photo.png", torch.rand(3, 48, 64))
    shutil.copy(ROOT / "docs/figures/shaken.jpg", ".")
    namespace = {"__name__": "page"}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(("name", "thing"), PUBLIC.items(), ids=PUBLIC)
def test_the_example_in_a_docstring_runs_as_pasted(name, thing):
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    runner.run(doctest.DocTestParser().get_doctest(thing.__doc__, {}, name, None, 0))
    assert ">>>" in thing.__doc__
    assert runner.failures == 0
    assert "+SKIP" not in thing.__doc__ or name.endswith("SIPI")  # That one needs its download.


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isfunction(PUBLIC[name])])
def test_a_function_explains_its_parameters_and_its_result(name):
    text, signature = PUBLIC[name].__doc__, inspect.signature(PUBLIC[name])
    explained = re.findall(r"^\s+([\w, ]+): ", text.partition("Args:")[2], re.MULTILINE)
    assert set(signature.parameters) <= set(", ".join(explained).split(", "))
    assert "Returns:" in text or signature.return_annotation is None


def test_the_reference_lists_every_public_name():
    pages = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.md"))
    assert sorted(re.findall(r"^::: (\S+)", pages, re.MULTILINE)) == sorted(PUBLIC)
