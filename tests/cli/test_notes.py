"""What the library says about an image reaches the terminal and the report."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile

from ppd_torch import restore
from ppd_torch.cli._tasks import with_flags
from ppd_torch.core.notes import Note

RUN = "deblur in out --gaussian 1 --iterations 1 --report report.json --verbose"


@pytest.fixture
def library(monkeypatch):
    """Keeps the arguments of each plan, and gives image i the notes `notes(i)`."""
    plan, execute = restore.plan, restore.execute

    def spy(images, psf, **arguments):
        spy.calls.append(arguments)
        return plan(images, psf, **arguments)

    def with_notes(*arguments):
        outcome = execute(*arguments)
        notes = [spy.notes(index) for index in range(len(outcome.result))]
        return outcome._replace(info=replace(outcome.info, notes=notes))

    spy.calls, spy.notes = [], lambda index: []
    monkeypatch.setattr(restore, "plan", spy)
    monkeypatch.setattr(restore, "execute", with_notes)
    return spy


def test_notes_and_warnings_name_their_file_and_are_reported(command, folder, library):
    notes = [Note("It is odd; try linear_light=False."), Note("It may ring.", is_warning=True)]
    library.notes = lambda index: notes if index == 1 else []
    result = command(RUN)
    assert "note: in/2.png: It is odd; try --no-linear-light" in result.err
    assert "warning: in/3.png: It may ring" in result.err and result.err.count("\n") == 4
    assert "2 with warnings" in result.out
    assert [len(entry["notes"]) for entry in result.files] == [0, 0, 2, 2, 0, 0]
    assert result.files[2]["warnings"] == ["It may ring"]
    again = command(RUN)
    assert "2 with warnings" in again.out and again.files[2]["warnings"] == ["It may ring"]


def test_the_report_says_what_auto_chose(command, folder):
    entry = command(RUN).files[0]
    assert (entry["prior"], entry["likelihood"], entry["blur"]) == ("frame", "gaussian", None)
    assert isinstance(entry["linear_light"], bool)


def test_a_long_stack_gives_each_kind_of_note_once(command, library):
    tifffile.imwrite("a.tif", np.zeros((9, 8, 8), np.uint8))
    library.notes = lambda index: [Note(f"{index} pixels are hot")] * (index > 1)
    result = command("denoise a.tif b.tif --report report.json --verbose")
    assert result.err == "ppd-torch: note: a.tif: 2 pixels are hot (page 3, and 6 more)\n"
    assert result.files[0]["pages"][8]["notes"] == ["8 pixels are hot"]


def test_a_file_in_linear_light_is_not_taken_for_srgb(command, library):
    tifffile.imwrite("a.tif", np.zeros((8, 8), np.uint8), imagej=True)
    command("denoise a.tif b.tif")
    command("denoise a.tif b.tif --linear-light")
    assert [call["linear_light"] for call in library.calls] == [False, True]


def test_arguments_are_spelled_as_flags():
    sentence = 'Use prior="tv", strength=2.5, max_size=40 or linear_light=True. Keep x=1.'
    expected = "Use --prior tv, --strength 2.5, --max-blur 40 or --linear-light. Keep x=1."
    assert with_flags(sentence) == expected
