import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy import ndimage

import ppd_torch as ppd
from ppd_torch.cli import _arguments, main
from ppd_torch.operators import disk_kernel, gaussian_kernel, moffat_kernel, motion_kernel

FILE_FLAGS = "format depth overwrite report device memory max-megapixels max-pages"
KERNEL_FLAGS = "gaussian size disk motion psf"
RESTORING_FLAGS = (
    "noise weight strength prior boundary method iterations likelihood linear-light mask "
    "tile preview"
)


def pixels(path):
    with Image.open(path) as image:
        return np.array(image)


def psnr(first, second):
    return 10 * np.log10(255**2 / np.mean((pixels(first).astype(float) - pixels(second)) ** 2))


def test_the_first_screen_of_the_help_has_the_flags_that_most_people_need(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    with pytest.raises(SystemExit):
        main(["deblur", "--help"])
    lines = capsys.readouterr().out.splitlines()
    flags = [line.split()[0] for line in lines[:24] if line.startswith("  --")]
    assert flags[:5] == ["--blur", "--strength", "--amount", "--preview", "--gallery"]


def test_no_flag_disappears():
    promised = {
        "demo": "overwrite",
        "deblur": f"{KERNEL_FLAGS} {RESTORING_FLAGS} {FILE_FLAGS}",
        "merge": "scale strength mask psf format depth overwrite report device",
        "denoise": f"{RESTORING_FLAGS} {FILE_FLAGS}",
        "degrade": f"{KERNEL_FLAGS} noise boundary seed {FILE_FLAGS}",
    }
    for name, parser in _arguments.build_parsers()[1].items():
        assert set(promised[name].split()) <= set(re.findall(r"--([\w-]+)", parser.format_usage()))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "COMMAND"),
        ("sharpen in out", "invalid choice"),
        ("deblur in --gaussian 1", "OUT"),
        ("deblur in --preview a.png --gallery a.html", "OUT"),
        ("deblur in out --gaussian 1 --same-blur", "for an unknown blur"),
        ("deblur in out --gallery page.txt", "name a page"),
        ("deblur in out --save-psf in/0.png", "name a folder"),
        ("deblur in out --disk 2 --voxel 1,1,1", "--voxel belongs to"),
        ("deblur in out --widefield 1.4,520", "micrometres"),
        ("deblur in out --widefield 1.4,0.5 --voxel 300,100,100", "micrometres"),
        ("deblur in out --confocal 1.4,0.5 --voxel 1,1,1 --immersion-index 1.33", "immersion"),
        ("deblur in out --moffat 3,1", "above 1"),
        ("denoise in out --noise 1e300", "--noise"),
        ("denoise in out --strength 1e300", "--strength"),
        ("denoise in out --weight 1e300", "--weight"),
        ("deblur in out --disk 1 --noise 1e38", "--noise"),
        ("denoise in out --scale 5", "--scale"),
        ("deblur in out --gaussian 1 --disk 2", "exactly one of"),
        ("deblur in out --disk 2 --size 3", "belongs to --gaussian"),
        ("deblur in out --gaussian nan", "above zero"),
        ("deblur in out --gaussian 500", "limit of 1024"),
        ("deblur in out --motion 9", "length and an angle"),
        ("denoise in out --weight -1", "not negative"),
        ("denoise in out --prior wiener", "frame"),
        ("denoise in out --device cuda:99", "CUDA devices"),
        ("denoise in out --format jpeg --depth 16", "cannot hold depth"),
        ("denoise in out --prior learned --method ppd", "method"),
        ("denoise in --preview sheet.pdf", "name an image"),
        ("denoise absent out", "no file or folder"),
        ("denoise in/0.png out.gif", "end OUT"),
        ("denoise in in/0.png", "must be one too"),
        ("degrade in out", "give a blur"),
    ],
)
def test_wrong_usage_gets_one_line_and_writes_nothing(command, folder, line, message):
    result = command(line, status=2)
    assert message in result.err and result.err.count("\n") == 1
    assert list(Path().iterdir()) == [Path("in")]


def test_torch_is_imported_late_and_torchvision_never(folder):
    script = """
import sys
from ppd_torch.cli import main
try:
    main(["deblur", "--help"])
except SystemExit:
    assert "numpy" not in sys.modules
assert main("deblur absent out --disk 2".split()) == main("deblur in out --psf absent".split()) == 2
assert "torch" not in sys.modules
assert main("deblur in/0.png out.png --gaussian 1".split()) == 0
assert not {"torchvision", "sympy"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], cwd=folder.parent, check=True)


@pytest.mark.filterwarnings("ignore:The image contradicts the kernel")
@pytest.mark.parametrize(
    ("flags", "kernel", "options"),
    [
        ("deblur --disk 1.5 --strength 2", disk_kernel(1.5), {"strength": 2}),
        ("deblur --motion 5,-30 --prior tv", motion_kernel(5, -30), {"prior": "tv"}),
        ("denoise --noise 0.05 --linear-light", None, {"noise": 0.05, "linear_light": True}),
        ("deblur --disk 2 --no-linear-light", disk_kernel(2), {"linear_light": False}),
        ("deblur --gaussian 0.8 --size 1023", gaussian_kernel(0.8, 11), {}),
        ("deblur --moffat 2,3", moffat_kernel(2, 3), {}),
        ("denoise --likelihood poisson", None, {"likelihood": "poisson"}),
        (
            "deblur --gaussian 4 --size 9 --prior wavelet --boundary circular --weight 0.01",
            gaussian_kernel(4, 9),
            {"prior": "wavelet", "boundary": "circular", "weight": 0.01},
        ),
        *(
            (f"denoise --method {name} --iterations 3", None, {"method": name, "iterations": 3})
            for name in _arguments.METHODS
        ),
    ],
)
def test_flags_mean_what_they_mean_in_python(command, folder, flags, kernel, options):
    command(flags, "--device", "cpu", "in/0.png", "a.png")
    expected = ppd.deblur(pixels("in/0.png"), kernel, **options)
    np.testing.assert_allclose(pixels("a.png").astype(int), expected, atol=1)


def test_names_may_start_with_a_hyphen(command, folder):
    Path("in/0.png").rename("-a.png")
    command("degrade --gaussian 1 -- -a.png --b.png")
    command("degrade ./-a.png --gaussian 1 -- c.png")
    np.testing.assert_array_equal(pixels("--b.png"), pixels("c.png"))


@pytest.mark.parametrize("blur", ["--gaussian 170", "--disk 400", "--motion 900,30"])
def test_a_blur_wider_than_the_image_is_refused_without_a_solve(command, folder, blur):
    assert "32x32 pixels or wider" in command(f"deblur in/0.png a.png {blur}", status=1).err


def test_a_mask_fills_dead_pixels(command):
    dead = np.eye(24, dtype=bool)
    Image.fromarray(~dead).save("mask.png")
    Image.fromarray(np.where(dead, 255, 90).astype(np.uint8)).save("a.png")
    Image.new("L", (9, 9)).save("small.png")
    command("denoise a.png b.png --mask mask.png")
    np.testing.assert_allclose(pixels("b.png").astype(int), 90, atol=2)
    result = command("denoise small.png c.png --mask mask.png", status=1)
    assert "9x9 pixels and the mask 24x24" in result.err


def test_an_off_centre_kernel_works_with_one_warning(command, folder):
    np.save("k.npy", np.pad(np.ones((2, 2)), (0, 9)))
    lines = command("deblur in out --psf k.npy").err.splitlines()
    (warning,) = (line for line in lines if "shift" in line)
    assert "warning" in warning and ".png" not in warning


@pytest.mark.parametrize(("boundary", "mode"), [("circular", "wrap"), ("symmetric", "reflect")])
def test_degrade_is_convolution(command, boundary, mode):
    sharp, kernel = torch.rand(17, 19).numpy(), torch.rand(4, 5).numpy()
    tifffile.imwrite("a.tif", sharp)
    np.save("k.npy", kernel)
    expected = ndimage.convolve(sharp, kernel / kernel.sum(), mode=mode)
    command(f"degrade a.tif b.tif --psf k.npy --boundary {boundary}")
    np.testing.assert_allclose(tifffile.imread("b.tif"), expected, atol=1e-5)
    command("degrade a.tif b.tif --psf k.npy --boundary valid")
    np.testing.assert_allclose(tifffile.imread("b.tif"), expected[1:-2, 2:-2], atol=1e-5)


def test_degrade_draws_noise_from_the_seed_and_the_name(command):
    Path("in").mkdir()
    for name in "ab":
        Image.new("L", (64, 64), 128).save(f"in/{name}.png")
    command("degrade in out --noise 0.1")
    command("degrade in/a.png again.png --noise 0.1")
    assert pixels("out/a.png").std() == pytest.approx(25.5, rel=0.05)
    assert (pixels("out/a.png") == pixels("again.png")).all()
    assert (pixels("out/a.png") != pixels("out/b.png")).mean() > 0.9


def test_the_demo_prints_the_true_psnr_of_its_images(command, monkeypatch):
    monkeypatch.delenv("PPD_TORCH_FUSED")
    printed = command("demo here").out
    before, after = map(float, re.findall(r"([\d.]+) dB", printed))
    shaken, steadied = map(float, re.search(r"from ([\d.]+) to ([\d.]+)", printed).groups())
    assert steadied == pytest.approx(psnr("here/steadied.png", "here/original.png"), abs=0.01)
    assert steadied > shaken + 2
    assert before == pytest.approx(psnr("here/blurred.png", "here/original.png"), abs=0.01)
    assert after == pytest.approx(psnr("here/restored.png", "here/original.png"), abs=0.01)
    assert after > before + 2 and pixels("here/before-after.png").shape[1] > 1024


def test_each_panel_of_the_preview_is_what_its_label_gives(command, folder, monkeypatch):
    from ppd_torch.cli.views import _preview

    panels, collage = {}, _preview.collage
    monkeypatch.setattr(
        _preview, "collage", lambda rows: [panels.update(row) for row in rows] and collage(rows)
    )
    command("deblur in --gaussian 1 --preview sheet.png")
    assert {path.name for path in Path().glob("[!.]*")} == {"in", "sheet.png"}
    labels = [label for label in panels if label.startswith("--gaussian")]
    assert len(labels) == 15
    for label in labels[::7]:
        command(f"deblur in/0.png a.png {label}")
        np.testing.assert_allclose(255 * panels[label], pixels("a.png"), atol=1.01)
