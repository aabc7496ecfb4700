"""Folders of mixed files, resumption, and the report."""

import errno
import json
import os
import shutil
import signal
from dataclasses import replace
from pathlib import Path

import pytest
from PIL import Image

from ppd_torch.cli import _tasks
from ppd_torch.cli.pipeline import _open_files
from ppd_torch.datasets import FORMATS

RUN = "degrade in out --gaussian 1 --noise 0.01 --report report.json"
FIXTURES = Path(__file__).parents[1] / "fixtures"


def contents(folder):
    paths = (path for path in Path(folder).rglob("*") if ".ppd-torch" not in path.parts)
    return {p.relative_to(folder).as_posix(): p.read_bytes() for p in paths if p.is_file()}


def statuses(result):
    return "".join(entry["status"][0] for entry in result.files)


def test_names_are_kept_and_clutter_is_ignored(command, tmp_path):
    names = {"a.png", "a.jpg", "B.JPG", "c d.Tif", "été/画.png", "x/y/z.bmp"}
    for name in names:
        Path("in", name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("RGB", (9, 8)).save(Path("in", name))
    for name in (".DS_Store", "._a.jpg", "Thumbs.db", "notes.txt"):
        Path("in", name).write_bytes(b"clutter")
    result = command(RUN)
    assert set(contents("out")) == names
    assert result.out.startswith("6 degraded, 0 failed, 1 of other types ignored")
    assert result.out.count("\n") == 1 and not result.err


def test_bad_files_are_named_once_and_stop_nothing(command, folder):
    (folder / "1.png").write_bytes((folder / "1.png").read_bytes()[:500])
    Image.new("L", (300, 300)).save(folder / "4.png")
    result = command(RUN, "--max-megapixels", 0.01, status=1)
    assert statuses(result) == "dfddfd"
    cut, large = result.err.splitlines()
    assert "1.png" in cut and "cut short" in cut and "good copy" in cut
    assert "4.png" in large and "raise --max-megapixels" in large
    assert set(contents("out")) == {"0.png", "2.png", "3.png", "5.png"}


def test_out_never_replaces_or_feeds_in(command, folder):
    before = contents("in")
    assert "same folder" in command("denoise in ./in/ --overwrite", status=2).err
    assert "same file" in command("denoise in/0.png in --overwrite", status=2).err
    assert "is an input" in command("denoise in out --report in/0.png --overwrite", status=2).err
    for _ in range(2):
        command("degrade in in/out --noise 0.1")
    assert set(contents("in/out")) == set(before)
    # With IN inside OUT, in/in/0.png would land on in/0.png.
    shutil.rmtree("in/out")
    Path("in/in").mkdir()
    shutil.copy("in/1.png", "in/in/0.png")
    assert "replace the input" in command("degrade in . --noise 1 --overwrite", status=1).err
    assert before.items() <= contents("in").items()


def test_the_results_of_earlier_runs_inside_in_are_passed_over(command, folder):
    Path("in/sub").mkdir()
    Path("in/5.png").rename("in/sub/5.png")
    originals = set(contents("in"))
    command("degrade in in/first --noise 0.1 --format tiff")
    command("degrade in/sub/5.png in/sub/copy.png --noise 0.1")
    Image.new("L", (8, 8)).save("in/0.png")
    assert "first: the results of an earlier run" in command("degrade in in/second --noise 0.2").err
    assert set(contents("in/second")) == originals
    # Results are inputs like any other if they are named as IN, or their sources lie elsewhere.
    command("degrade in/second chain/a --noise 0.1")
    assert not command("degrade chain last --noise 0.1").err
    assert set(contents("last/a")) == originals


def test_a_format_without_its_library_is_passed_over_in_a_folder(command, folder, monkeypatch):
    monkeypatch.setitem(FORMATS, "heic", replace(FORMATS["heic"], library="absent_library"))
    (folder / "phone.heic").write_bytes(b"\0\0\0\x18ftypheic\0\0\0\0mif1heic")
    result = command(RUN)
    assert statuses(result) == "dddddd" and "phone.heic" in result.err and "[heic]" in result.err
    assert "[heic]" in command("denoise in/phone.heic a.png", status=1).err


def test_naming_a_default_redoes_nothing_and_refusing_one_does(command, folder):
    line = "denoise in/0.png a.png --iterations 1 --report report.json"
    assert statuses(command(line)) == "d"
    assert statuses(command(line, "--prior", "auto", "--scale", 1, "--gallery", "a.html")) == "s"
    assert statuses(command(line, "--no-linear-light")) == "d"


def test_a_second_run_redoes_only_what_changed(command, folder):
    assert statuses(command(RUN)) == "dddddd"
    first = contents("out")
    shutil.copy("in/2.png", "in/0.png")
    os.utime("in/1.png", (1, 1))
    Path("out/3.png").unlink()
    assert statuses(command(RUN, "--memory", 2)) == "dssdss"
    assert {name for name, data in contents("out").items() if data != first[name]} == {"0.png"}
    assert statuses(command(RUN, "--seed", 1)) == "dddddd"


def test_a_changed_kernel_file_is_a_changed_setting(command, folder):
    for taps, expected in (("1 2 1", "d"), ("1 2 1", "s"), ("1 3 1", "d")):
        Path("k.txt").write_text(taps)
        assert (
            statuses(command("degrade in/0.png a.png --psf k.txt --report report.json")) == expected
        )


def test_foreign_and_edited_files_need_overwrite(command, folder):
    Path("out").mkdir()
    Path("out/0.png").write_bytes(b"mine")
    command(RUN, status=1)
    Path("out/1.png").write_bytes(b"retouched")
    result = command(RUN, "--seed", 1, status=1)
    assert statuses(result) == "ffdddd" and result.err.count("--overwrite") == 2
    assert [contents("out")[name] for name in ("0.png", "1.png")] == [b"mine", b"retouched"]
    assert statuses(command(RUN, "--seed", 1, "--overwrite")) == "ddssss"
    Path("notes.json").write_text("{}")
    assert "--overwrite" in command(RUN, "--report", "notes.json", status=2).err


@pytest.mark.parametrize("earlier", [False, True])
@pytest.mark.parametrize("step", range(4))
def test_death_at_any_step_of_a_write_blocks_nothing(command, folder, monkeypatch, earlier, step):
    line = "degrade in/0.png out/a.png --noise 0.1"
    if earlier:
        command(line, "--seed", 1)
    # What a kill would leave is what the folder holds just before and after each rename.
    moments, rename = [], Path.replace

    def watched(path, target):
        moments.append(shutil.copytree("out", f"moment{len(moments)}"))
        rename(path, target)
        moments.append(shutil.copytree("out", f"moment{len(moments)}"))

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", watched)
        command(line)
    expected = contents("out")
    shutil.rmtree("out")
    Path(moments[step]).rename("out")
    command(line)
    assert contents("out") == expected
    assert not list(Path("out").rglob("*.partial"))


def test_a_full_disk_leaves_no_half_image(command, folder, monkeypatch):
    def fill(file, decoded):
        file.write(b"half")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(_open_files, "encode", fill)
        assert "free some space" in command(RUN, status=1).err
    assert not [path for path in Path("out").rglob("*") if path.is_file()]
    assert statuses(command(RUN)) == "dddddd"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_cleanly(command, folder, monkeypatch, number):
    solve, handler = _tasks.Degrade.__call__, signal.getsignal(number)

    def interrupted(task, images, *more):
        if images.shape[-1] == 40:
            signal.raise_signal(number)
        return solve(task, images, *more)

    with monkeypatch.context() as patch:
        patch.setattr(_tasks.Degrade, "__call__", interrupted)
        result = command(RUN, status=128 + number)
    assert statuses(result) == "dpdpdp" and "again to continue" in result.err
    assert signal.getsignal(number) is handler
    assert statuses(command(RUN)) == "sdsdsd"


def test_the_report_keeps_the_results_of_skipped_files(command, folder):
    line = "deblur in out --gaussian 1 --iterations 3 --report report.json"
    for done, skipped in zip(command(line).files, command(line).files, strict=True):
        assert done["noise"] > 0 and done["weight"] > 0 and done["seconds"] > 0
        assert done["iterations"] == 3
        assert skipped == done | {"status": "skipped", "seconds": 0}


def test_the_record_and_the_report_of_release_0_1_are_still_understood(command):
    shutil.copytree(FIXTURES / "run-0.1", ".", dirs_exist_ok=True)
    old = json.loads(Path("report.json").read_text())
    line = "deblur in out --gaussian 1 --report report.json --gallery a.html --save-psf kernels"
    assert statuses(command(line)) == "s"
    assert all(f'<img class="{n}"' in Path("a.html").read_text() for n in ("after", "kernel"))
    assert Path("kernels/a.npy").is_file()
    new = json.loads(Path("report.json").read_text())
    assert old.keys() <= new.keys() and old["files"][0].keys() <= new["files"][0].keys()
    assert new["files"][0]["weight"] == old["files"][0]["weight"]
