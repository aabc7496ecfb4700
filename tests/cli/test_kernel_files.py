import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from PIL import Image

from ppd_torch.cli._console import UsageError
from ppd_torch.cli.kernels._files import read_kernel as read_kernel_file
from ppd_torch.cli.kernels._text import parse_kernel

KERNEL = np.array([[0.5, 1, 0], [2, 4.25, -0.125]])


def read_kernel(path):
    return read_kernel_file(path, warn=pytest.fail).taps


@settings(max_examples=300)
@given(
    kernel=arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(-1, 1e5)),
    style=st.sampled_from(
        [(s, ".") for s in (",", ", ", ";", "\t", " ", "   ")] + [(s, ",") for s in ";\t "]
    ),
    form=st.sampled_from(["{:.4f}", "{:.6e}", '"{:.5f}"']),
    header=st.sampled_from(["", "# 3, 4", "Noyau mesuré", "a,b;c d", "PSF of 5 May, 2 µm; 1 2 3"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
)
def test_text_gives_the_same_kernel_or_names_the_ambiguity(
    kernel, style, form, header, newline, encoding
):
    separator, mark = style
    rows = [separator.join(form.format(tap).replace(".", mark) for tap in row) for row in kernel]
    data = newline.join([header, *rows]).encode(encoding)
    if mark == "," and kernel.shape[1] == 1 and '"' not in form:
        with pytest.raises(ValueError, match=r"ambiguous.*decimal comma"):
            parse_kernel(data)
    else:
        np.testing.assert_allclose(parse_kernel(data), kernel, rtol=1e-6, atol=1e-4)


@settings(max_examples=300)
@given(st.text('0123 ,;.\t\n"[]#-eax/', max_size=24))
def test_any_text_gives_a_table_or_a_message(text):
    try:
        kernel = parse_kernel(text.encode(), warn=print)
    except ValueError as error:
        assert ";" in str(error)
    else:
        assert kernel.ndim == 2 and kernel.size


@pytest.mark.parametrize(
    "text",
    [
        "[[0.5, 1, 0], [2, 4.25, -0.125]]",
        "k = [0.5 1 0; 2 4.25 -0.125];",
        str(KERNEL),
        repr(KERNEL),
        ",0,1,2\n0,0.5,1,0\n1,2,4.25,-0.125\n",
        '"","V1","V2","V3"\n"1",0.5,1,0\n"2",2,4.25,-0.125\n',
        "sep=;\n;;;\n;0,5;1;0;\n;2;4,25;\N{MINUS SIGN}0,125;\n",
        '"0,5",1,0\n2,"4,25","-0,125"',
        "1/2 1 0 # top\n2 17/4 -1/8",
    ],
)
def test_the_ways_that_programs_write_a_table(text):
    np.testing.assert_array_equal(parse_kernel(text.encode()), KERNEL)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,25\n0,5\n0,25", "ambiguous.*decimal comma"),
        ("0,1,0,2\n0,3,0,4", "ambiguous.*decimal comma"),
        ("120;1.234\n980;77", "ambiguous.*thousands"),
        ("0,5;0.5", "ambiguous.*mix"),
        ("0,1,2\n0.1,0.2,0.1\n0.1,0.2,0.1", "ambiguous.*first row"),
        ("1 0.1 0.2\n2 0.1 0.2\n3 0.1 0.2", "ambiguous.*first column"),
        ("1 2 3\n4 5", "line 2 has 2 numbers"),
        ("1,,3\n4,5,6", "line 1 holds an empty cell"),
        ("O.1 2 3\n4 5 6", "line 1 holds 'O.1'"),
        ("#DIV/0!,2,3\n4,5,6", "line 1 holds '#DIV/0!'"),
        ("1 nan\n1 1", "NaN"),
        ("0 0\n0 0", "sums to zero"),
        ("", "no numbers"),
        ("1 " * 1025, "limit of 1024"),
    ],
)
def test_doubtful_text_is_explained(tmp_path, text, message):
    (tmp_path / "k.txt").write_text(text)
    with pytest.raises(UsageError, match=message):
        read_kernel(tmp_path / "k.txt")


@pytest.mark.parametrize(
    ("text", "is_doubtful"),
    [
        ("648\t2.269\t972", True),
        ("648,2.269,972\n12,15,1.003", True),
        ("8 1.500 9", True),
        ("1 2.125 1", False),
        ("0 2.269 1.972", False),  # Both readings give the same kernel.
        ("648 2.2690 972", False),
    ],
)
def test_a_point_that_may_separate_thousands_draws_a_warning(command, folder, text, is_doubtful):
    Path("k.txt").write_text(text)
    result = command("degrade in out --psf k.txt --report report.json")
    assert result.err.count("\n") == result.err.count("thousands separator") == is_doubtful
    assert len(json.loads(Path("report.json").read_text())["warnings"]) == is_doubtful


@pytest.mark.parametrize(
    ("shape", "layout", "read_as", "warns"),
    [
        ((3, 5, 7), "plane", (3, 5, 7), False),
        ((5, 7, 3), "plane", (3, 5, 7), False),
        ((1, 3, 5, 7), "plane", (3, 5, 7), True),
        ((6, 5, 7), "volume", (1, 6, 5, 7), False),
        ((2, 3, 5, 7), "grid", (2, 3, 5, 7), False),
        ((3, 1, 5, 7), "grid", (3, 1, 5, 7), False),
        ((1, 6, 5, 7), "grid", (1, 6, 5, 7), False),
    ],
)
def test_the_shape_of_an_array_tells_what_it_is(tmp_path, shape, layout, read_as, warns):
    np.save(tmp_path / "k.npy", np.random.default_rng(0).random(shape))
    warnings = []
    found = read_kernel_file(tmp_path / "k.npy", warnings.append)
    assert (found.layout, found.taps.shape, len(warnings)) == (layout, read_as, warns)
    np.testing.assert_allclose(found.taps.sum((1, 2, 3) if layout == "volume" else (-2, -1)), 1)


def test_arrays_and_images_give_the_same_kernel(tmp_path):
    counts = np.array([[0, 40000, 10], [65535, 300, 7]], np.uint16)
    np.save(tmp_path / "a.npy", np.asfortranarray(counts.astype(">f4")))
    np.save(tmp_path / "b.npy", counts[None, None])
    Image.fromarray(counts).save(tmp_path / "c.png")
    tifffile.imwrite(tmp_path / "d.tif", np.dstack([counts] * 3), photometric="rgb")
    for path in tmp_path.iterdir():
        np.testing.assert_allclose(read_kernel(path), counts / counts.sum())


def test_doubtful_arrays_and_images_are_explained(tmp_path):
    np.save(tmp_path / "line.npy", np.ones(5))
    np.save(tmp_path / "cube.npy", np.ones((3, 3, 3)))
    np.save(tmp_path / "objects.npy", np.array([[None]]))
    Image.fromarray(255 - 255 * np.eye(9, dtype=np.uint8)).save(tmp_path / "ink.png")
    Image.new("L", (1025, 1), 9).save(tmp_path / "wide.png")
    movie = np.ones((5, 5, 5), np.uint8)
    tifffile.imwrite(tmp_path / "movie.tif", movie, imagej=True, metadata={"axes": "TYX"})
    messages = {
        "line.npy": "row or a column",
        "cube.npy": "axis of channels",
        "objects.npy": "real numbers",
        "ink.png": "dark on white",
        "wide.png": "limit of 1024",
        "movie.tif": "5 images",
        "absent.txt": "no such file",
    }
    for name, message in messages.items():
        with pytest.raises(UsageError, match=message):
            read_kernel(tmp_path / name)
