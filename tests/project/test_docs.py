"""The code in the README, the docs and the docstrings runs, and the links lead somewhere."""

import doctest
import re
import socket
from pathlib import Path

import pytest
import torch
from test_public_surface import exported

import ppd_torch as ppd
from ppd_torch.datasets import write_image

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.fixture(autouse=True)
def offline_folder(tmp_path, monkeypatch):
    """An empty folder but for the picture that examples read."""

    def refuse(*_, **__):
        raise AssertionError("examples must not need a network")

    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.chdir(tmp_path)
    write_image("photo.png", torch.rand(3, 48, 64))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_the_code_of_a_page_runs(page):
    namespace = {"__name__": "page"}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_examples_in_docstrings_run():
    things = dict(exported())
    namespace = {name.rpartition(".")[2]: thing for name, thing in things.items()}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for name, thing in things.items():
        scope = {**namespace, "torch": torch, "ppd": ppd}
        runner.run(doctest.DocTestParser().get_doctest(thing.__doc__, scope, name, None, 0))
    assert runner.tries > 0
    assert runner.failures == 0
