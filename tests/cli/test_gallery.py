"""The page of --gallery, opened as a file in a real browser."""

import io
import shlex
import shutil
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote, urlparse

import numpy as np
import pytest
from PIL import Image, ImageFilter

from ppd_torch import restore
from ppd_torch.cli.views._display import kernel_image
from ppd_torch.core.notes import Note

RUN = "deblur in out --gaussian 1 --noise 0.01 --iterations 3 --gallery pages/run.html"


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api", reason="needs Playwright")
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("needs Chromium")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@pytest.fixture
def visit(browser):
    """Opens the gallery offline. Afterwards, checks that it asked for nothing and had no error."""
    page, trouble = browser.new_page(offline=True), []
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("dialog", lambda dialog: trouble.append(dialog) or dialog.dismiss())

    def open_gallery():
        address = Path("pages/run.html").resolve().as_uri()
        page.on("request", lambda r: r.url.startswith(("data:", address)) or trouble.append(r.url))
        page.goto(address)
        return page

    yield open_gallery
    page.close()
    assert trouble == []


def pixels(source):
    return np.asarray(Image.open(source).convert("RGB"), int)


def test_the_slider_shows_the_input_and_the_result_pixel_for_pixel(command, folder, visit):
    command(RUN.partition("--gallery")[0])
    assert "6 skipped" in command(RUN).out
    page = visit()
    card = page.locator("article", has_text="1.png")
    crop, before, after = card.locator(".compare"), pixels("in/1.png"), pixels("out/1.png")
    assert np.abs(before - after).max() > 10
    box = crop.bounding_box()
    for column in (8, 30):
        page.mouse.move(box["x"] + 20, box["y"] + 10)
        page.mouse.down()
        page.mouse.move(box["x"] + column, box["y"] + 10)
        page.mouse.up()
        window = {"x": round(box["x"]), "y": round(box["y"]), "width": 40, "height": 32}
        seen = pixels(io.BytesIO(page.screenshot(clip=window)))
        np.testing.assert_allclose(seen[:, : column - 4], before[:, : column - 4], atol=1)
        np.testing.assert_allclose(seen[:, column + 5 :], after[:, column + 5 :], atol=1)
    assert card.locator(".kernel").evaluate("image => image.naturalWidth") > 0


@pytest.mark.parametrize("first", ["", "--amount 0.8"])
def test_the_keyboard_previews_an_amount_and_its_command_gives_that(command, folder, visit, first):
    name = "it's $HOME <b>.png"
    Path("in/0.png").rename(Path("in", name))
    np.save("k.npy", np.ones((3, 3)))
    flags = f"--psf k.npy --noise 0.01 --iterations 5 --no-linear-light {first}"
    command(f"deblur in out {flags} --gallery pages/run.html")
    whole, page = pixels(f"out/{name}"), visit()
    page.get_by_label("Name").fill("HOME")
    for key in ["Tab"] * 3 + ["Home", "Tab", "Home"] + ["PageUp"] * 3 + ["Tab", "Enter"]:
        page.keyboard.press(key)
    card = page.locator("article:visible")
    assert card.locator("button:focus").count() == 1
    program, *words = shlex.split(page.evaluate("getSelection().toString()"))
    assert (program, words[-2:]) == ("ppd-torch", ["--amount", "0.3"])
    command("", *words)
    box = card.locator(".compare").bounding_box()
    window = {"x": round(box["x"]), "y": round(box["y"]), "width": 32, "height": 32}
    seen, result = pixels(io.BytesIO(page.screenshot(clip=window))), pixels(f"out/{name}")
    assert np.abs(result - whole).max() > 10
    np.testing.assert_allclose(seen[:, 5:], result[:, 5:], atol=2)


def test_the_whole_frame_shows_where_the_change_and_the_crop_are(command, visit):
    scene = np.full((200, 1600), 128, np.uint8)
    scene[:, 1200:] = (
        np.random.default_rng(0).integers(60, 200, (20, 40)).repeat(10, 0).repeat(10, 1)
    )
    Image.fromarray(scene).filter(ImageFilter.GaussianBlur(2)).save("a.png")
    command("deblur a.png b.png --gaussian 2 --noise 0.01 --iterations 5 --gallery pages/run.html")
    page = visit()
    frame, change = (
        pixels(io.BytesIO(page.locator(c).screenshot())) for c in (".frame", ".change")
    )
    reduced = Image.open("b.png").resize((320, 40), Image.Resampling.BOX)
    assert np.abs(frame[2:38, :320, 0] - np.asarray(reduced)[2:38]).mean() < 4
    assert change[2:-2, :200, 0].max() < 40 and change[2:-2, 250:, 0].mean() > 100
    outline, image = (page.locator(c).first.bounding_box() for c in ("figure span", ".frame"))
    assert outline["width"] == pytest.approx(512 / 5, abs=1) and outline["x"] > image["x"] + 200


def test_doubts_come_first_and_names_stay_text(command, folder, visit, monkeypatch):
    names = ['<img src=x onerror="alert(1)">.png', "Tom &amp; Zoë's #1 50%?.png"]
    for index, name in enumerate(names):
        Path(f"in/{index}.png").rename(Path("in", name))
    Path("in/4.png").write_bytes(b"no image")
    Image.new("L", (9, 9)).save("in/z.png")
    execute, warning = restore.execute, Note("It <b>may</b> ring", is_warning=True)

    def doubting_small_images(*arguments):
        images, info, _ = outcome = execute(*arguments)
        notes = [[warning] * (images.shape[-1] == 9)] * len(images)
        return outcome._replace(info=replace(info, notes=notes))

    monkeypatch.setattr(restore, "execute", doubting_small_images)
    for _ in range(2):  # The second run has only the records to go by.
        command(RUN, status=1)
    page = visit()
    titles = page.locator("h2:visible")
    assert titles.all_text_contents() == ["4.png", "z.png", "2.png", "3.png", "5.png", *names]
    assert page.locator(".doubtful li").all_text_contents() == [warning]
    for link, name in zip(page.get_by_text("result", exact=True).all()[-2:], names, strict=True):
        assert Path(unquote(urlparse(link.evaluate("a => a.href")).path)).samefile(f"out/{name}")
    page.get_by_label("Only doubtful").check()
    assert titles.all_text_contents() == ["4.png", "z.png"]
    page.get_by_label("Name").fill("Z.")
    assert titles.all_text_contents() == ["z.png"]


def test_a_thousand_cards_can_be_searched_and_scrolled(command, folder, visit):
    command("deblur in/0.png out/ --gaussian 1 --iterations 1 --gallery pages/run.html")
    text = Path("pages/run.html").read_text()
    card = text[text.index("<article") : text.index("</main>")]
    cards = "".join(card.replace("<h2>0", f"<h2>{index}") for index in range(1000))
    Path("pages/run.html").write_text(text.replace(card, cards))
    page = visit()
    last = page.locator("article").last.locator(".input")
    # Cards that are out of sight must not be laid out, which is what keeps a long page quick.
    is_rendered = "image => image.checkVisibility({contentVisibilityAuto: true})"
    assert not last.evaluate(is_rendered)
    page.get_by_label("Name").fill("999.")
    assert page.locator("#count").text_content() == "1 of 1000"
    page.wait_for_function(is_rendered, arg=last.element_handle())


def test_the_kernels_of_a_dense_field_are_large_and_bright_enough_to_see():
    field = np.zeros((20, 30, 15, 15))
    field[:10, :, 7, 7], field[10:, :, 7] = 1, 1 / 15
    thirds = kernel_image(field, 96).reshape(3, 32, 3, 32)
    assert (thirds.max((1, 3)) == 1).all() and (
        thirds[2].sum((0, 2)) > 10 * thirds[0].sum((0, 2))
    ).all()


def test_a_file_of_the_user_is_not_replaced(command, folder):
    Path("mine.html").write_text("mine")
    assert "--overwrite" in command("denoise in out --gallery mine.html", status=2).err
    assert Path("mine.html").read_text() == "mine"
