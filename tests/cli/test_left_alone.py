"""What a run says and writes when it leaves pictures as they were, or cannot write."""

import io
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image, ImageFilter
from skimage import data

from ppd_torch import restore
from ppd_torch.cli import main
from ppd_torch.cli.kernels import _unknown
from ppd_torch.cli.pipeline._records import publish, sweep
from ppd_torch.cli.views import _preview
from ppd_torch.core.notes import Note
from ppd_torch.restore import BlurEstimate

SHARP = Image.fromarray(data.astronaut()[30:222, 130:322])


def test_sharp_pictures_are_copied_and_counted_apart(command):
    heif = pytest.importorskip("pillow_heif")
    Path("in").mkdir()
    SHARP.save("in/a.jpg", quality=85)
    SHARP.save("in/b.webp", quality=85)
    heif.from_pillow(SHARP).save("in/c.heic", quality=60)
    result = command("deblur in out --report report.json")
    assert result.out.startswith("0 sharpened") and "already sharp" in result.out
    for path in Path("in").iterdir():
        assert Path("out", path.name).read_bytes() == path.read_bytes()
    summary = json.loads(Path("report.json").read_text())["summary"]
    assert (summary["done"], summary["changed"]) == (3, 0)
    assert summary["already_sharp"] == 3 - summary["in_doubt"] == 3 - result.err.count("\n")
    assert result.files[0]["effect"] in ("already_sharp", "in_doubt")
    assert "3 skipped" in command("deblur in out --verbose").out


def test_a_copy_is_made_only_if_the_result_may_be_one(command):
    pixels = np.array(SHARP.convert("RGBA"))[:32, :32]
    pixels[:8, :8, 3] = 0
    Image.fromarray(pixels).save("a.png", compress_level=0)
    same = "--gaussian 1 --iterations 1 --amount 0"
    assert "1 unchanged" in command(f"deblur a.png b.png {same} --depth 8").out
    assert Path("b.png").read_bytes() == Path("a.png").read_bytes()
    command(f"deblur a.png c.png {same} --depth 16")
    assert Path("c.png").read_bytes()[24] == 16
    command(f"deblur a.png d.tif {same}")
    command(f"deblur a.png e.png {same} --scale 2")
    assert (Image.open("d.tif").format, Image.open("e.png").size) == ("TIFF", (64, 64))


def test_only_pictures_to_act_on_get_a_line(command, folder, monkeypatch):
    point, line = torch.ones(1, 1), torch.ones(1, 3) / 3
    unsure = [Note("It is weak", True, "unsure"), Note("It misfits", True, "misfit")]
    meant = Note("It is meant; try --blur field", topic="meant")
    verdicts = [
        BlurEstimate(line, "motion", 3, (Note("It has an odd spectrum"),)),
        BlurEstimate(line, "motion", 3, tuple(unsure)),
        BlurEstimate(point, "none", 0, (Note("No kernel explains it", True, "unclear"),)),
        BlurEstimate(point, "none", 0, (Note("No blur was found"),)),
        *[BlurEstimate(point, "none", 0, (meant,))] * 2,
    ]
    for path in folder.iterdir():
        Image.open(path).filter(ImageFilter.GaussianBlur(1.5)).save(path)
    corners = [np.asarray(Image.open(f"in/{n}.png"))[0, 0].tolist() for n in range(6)]

    def estimate(image, *_, **__):
        return verdicts[corners.index(image[:, 0, 0].tolist())]

    monkeypatch.setattr(_unknown, "estimate_blur", estimate)
    result = command(
        "deblur in out --blur motion --iterations 5 --report report.json --gallery a.html"
    )
    counts = "2 sharpened, 3 already sharp, 1 left alone because its blur is unclear, 0 failed"
    assert result.out.startswith(counts)
    lines = sorted(line for line in result.err.splitlines() if "in/0.png" not in line)
    assert len(lines) == 3 and "spectrum" not in result.err and "kernel" not in result.err
    assert lines[0] == "ppd-torch: note: in/4.png and 1 more: It is meant; try --blur field"
    assert "in/1.png: its blur is uncertain" in lines[1] and "--amount" in lines[1]
    assert "in/2.png: left alone" in lines[2] and "--preview" in lines[2]
    assert "It has an odd spectrum" in result.files[0]["notes"]
    (advice,) = result.files[1]["advice"]
    assert lines[1].endswith(advice) and f'"warning">{advice}<' in Path("a.html").read_text()
    said = command("deblur in more --blur motion --iterations 1 --verbose").err
    assert all(note in said for verdict in verdicts for note in verdict.notes)


def test_the_preview_of_a_sharp_picture_is_one_panel_whatever_its_name(command, monkeypatch):
    sheets, collage = [], _preview.collage
    monkeypatch.setattr(_preview, "collage", lambda rows: sheets.append(rows) or collage(rows))
    SHARP.save("写真.png")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["deblur", "写真.png", "--preview", "s.png"]) == 0
    assert rb"a preview of \u5199\u771f.png" in sys.stdout.buffer.getvalue()
    [[[(sentence, panel)]]] = sheets
    assert "No blur" in sentence
    np.testing.assert_allclose(255 * panel, SHARP, atol=0.01)


@pytest.mark.parametrize(
    ("name", "width", "limit"), [("a.webp", 8200, "16383"), ("a.jpg", 32800, "65500")]
)
def test_too_long_a_side_is_refused_before_the_solve(command, monkeypatch, name, width, limit):
    monkeypatch.delattr(restore, "plan")
    Image.new("L", (width, 16)).save(name)
    said = command(f"deblur {name} out/ --scale 2", status=1).err
    assert limit in said and "TIFF" in said


@pytest.mark.skipif(sys.platform == "win32", reason="needs the permissions of POSIX")
def test_an_out_that_cannot_be_written_is_named_before_torch_is_loaded(command, folder):
    Path("out").mkdir(0o555)
    script = "import sys; from ppd_torch.cli import main; print(main(), 'torch' in sys.modules)"
    line = [sys.executable, "-c", script, "denoise", "in", "out"]
    if os.geteuid() == 0:
        line = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override", *line]
        if not shutil.which("setpriv") or subprocess.run([*line[:3], "true"]).returncode:
            pytest.skip("root may write anywhere")
    done = subprocess.run(line, capture_output=True, text=True)
    assert done.stdout == "1 False\n" and done.stderr.count("\n") == 1
    assert "error: out: it cannot be written" in done.stderr


def test_a_folder_that_cannot_be_written_fails_only_its_files(command, folder):
    Path("in/sub").mkdir()
    Path("in/0.png").rename("in/sub/0.png")
    Path("out").mkdir()
    Path("out/sub").write_text("in the way")
    result = command("degrade in out --noise 0.1", status=1)
    assert "5 degraded, 1 failed" in result.out and "out/sub: it cannot be written" in result.err


def test_a_second_run_leaves_the_partial_file_of_a_live_one(command, folder):
    def write(file):
        command("degrade in/0.png out/ --gaussian 1")
        file.write(b"the first run's")

    publish(Path("out/0.png"), write, overwrite=False)
    assert Path("out/0.png").read_bytes() == b"the first run's"
    (record,) = Path("out/.ppd-torch").iterdir()
    record.with_suffix(".0123abcd.partial").touch()
    sweep([Path("out/0.png")])
    assert list(record.parent.iterdir()) == [record]
