"""The page in Chromium, used as a person would use it."""

import re
import shlex
import shutil
import subprocess
import sys
from contextlib import chdir
from io import BytesIO
from itertools import cycle
from urllib.parse import urljoin

import numpy as np
import pytest
import tifffile
import torch
from PIL import ExifTags, Image
from scipy.ndimage import convolve
from scipy.signal import correlate

from pnp.cli import main
from pnp.io import read_image, write_image
from pnp.jobs import TASKS
from pnp.jobs.samples import SAMPLES, _shake
from pnp.jobs.table import method_options
from pnp.operators import Radon
from tests.support import psnr, sample
from tests.web.support import MOST_MEGABYTES, RESTORE, eventually
from tests.web.user import HEAR_STATUS, SIDE, User, expect, photograph


def test_a_deep_tiff_comes_back_as_the_command_line_writes_it(user, tmp_path):
    truth = 3000 + 20000 * sample("camera", SIDE)
    noisy = np.random.default_rng(0).normal(truth, 1000).clip(0).astype(np.uint16)
    metadata = {"unit": "um", "Info": "<b>cells</b>"}
    tifffile.imwrite(tmp_path / "deep.tif", noisy, imagej=True, resolution=(4, 4), metadata=metadata)
    user.choose("Denoise")
    user.upload("deep.tif")
    user.restore()

    result = user.download()
    assert user.command == "pnp-restore denoise deep.tif -o deep-denoised.tif"
    assert result.read_bytes() == user.run_command().read_bytes()
    with tifffile.TiffFile(result) as tiff:
        assert tiff.asarray().dtype == np.uint16 and tiff.imagej_metadata["Info"] == "<b>cells</b>"
        assert psnr(tiff.asarray().astype(float), truth) > psnr(noisy.astype(float), truth) + 2
    expect(user.page.locator(".findings")).to_contain_text("Fine, even grain")


def test_the_slider_compares_pixels_and_the_strength_is_previewed(user, tmp_path):
    noisy = photograph(tmp_path / "noisy.png", noise=20)
    user.choose("Denoise")
    user.upload("noisy.png")
    user.restore()
    restored = np.array(Image.open(user.download()))
    places = [(x, 9) for x in range(0, SIDE, 5)]

    def shows(left, right):
        expected = [(left if x < SIDE / 2 else right)[y, x] for x, y in places]
        return np.abs(np.subtract(user.reds(*places), expected)).max() <= 1

    eventually(lambda: shows(noisy, restored))
    user.page.locator(".divider span").hover()
    user.page.mouse.down()
    user.page.mouse.move(0, 200)
    user.page.mouse.up()
    eventually(lambda: shows(restored, restored))

    user.page.get_by_role("slider", name="Strength").press("PageUp")
    expect(user.page.locator(".tag.right")).to_have_text("Preview, strength 8")
    expect(user.page.locator(".outdated")).to_be_visible()
    assert main(["denoise", str(tmp_path / "noisy.png"), "--strength", "8", "-o", str(tmp_path / "8.png")]) == 0
    smooth = np.array(Image.open(tmp_path / "8.png"))
    eventually(lambda: shows(smooth, smooth))
    assert not shows(restored, restored)

    user.press("1:1")
    expect(user.page.locator(".zoom output")).to_have_text("100%")
    user.choose("Upscale")
    expect(user.page.locator(".strength .heading")).to_have_text("Strength 1")


def test_what_is_brushed_is_filled(user, tmp_path):
    scratched = np.full((SIDE, SIDE), 80, np.uint8) + np.arange(SIDE, dtype=np.uint8)
    truth = scratched.copy()
    scratched[12, 10:30] = 255
    Image.fromarray(scratched).save(tmp_path / "old.png")
    user.choose("Inpaint")
    user.upload("old.png")
    user.sees("before")
    user.brush((10, 12), (29, 12))
    user.brush((5, 40), (20, 40))
    user.press("Undo")
    user.restore()

    result = user.download()
    mask_file = user.download("Save the mask that this command needs")
    mask = np.array(Image.open(mask_file)) > 0
    assert mask[11:14, 10:30].all() and mask.sum() < 3 * 23
    assert np.abs(np.array(Image.open(result), int) - truth).max() <= 2
    shutil.copy(mask_file, tmp_path)
    assert result.read_bytes() == user.run_command().read_bytes()


def test_the_blurred_sample_is_restored_with_no_typing_and_its_kernel_is_shown(user):
    user.press("Try a sample")
    user.restore()
    blurred = SAMPLES["deblur"](np.random.default_rng(0))
    restored = np.array(Image.open(user.download())) / 255
    assert psnr(restored, blurred.truth) > psnr(blurred.before, blurred.truth) + 3
    address = user.page.get_by_alt_text("The kernel").get_attribute("src")
    shown = np.array(Image.open(BytesIO(user.page.request.get(urljoin(user.page.url, address)).body())), float) ** 2

    def likeness(kernel):
        return correlate(shown, kernel).max() / np.linalg.norm(shown) / np.linalg.norm(kernel)

    assert likeness(_shake()) > 0.8 > likeness(np.flip(_shake()))


def test_a_phones_jpeg_is_upright_and_its_blur_is_found_once(user, tmp_path):
    scene = convolve(255 * sample("camera", 128), np.eye(7) / 7)[:96]
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    exif[ExifTags.Base.Model] = "Phone"
    Image.fromarray(np.rot90(scene).round().astype(np.uint8)).save(tmp_path / "IMG_1.JPG", quality=95, exif=exif)
    expect(user.page.locator("[data-option=kernel] input").first).to_have_attribute("placeholder", "automatic")
    user.upload("IMG_1.JPG")
    user.page.evaluate(HEAR_STATUS)
    user.restore()
    assert "Finding the blur: 0 s" in user.page.evaluate("heard")
    result = user.download()
    assert result.read_bytes() == user.run_command().read_bytes()
    with Image.open(result) as image:
        assert image.size == (128, 96) and image.getexif()[ExifTags.Base.Model] == "Phone"
        assert image.getexif().get(ExifTags.Base.Orientation, 1) == 1

    user.page.evaluate("heard = []")
    user.fill("sigma", "3")
    user.press("Preview")
    user.sees("before after patch")
    assert not any(text.startswith("Finding") for text in user.page.evaluate("heard"))


def test_the_search_for_a_blur_outlasts_the_slider_and_says_if_there_is_none(user, tmp_path):
    squares = np.kron(np.random.default_rng(0).uniform(50, 200, (16, 16)), np.ones((12, 12)))
    Image.fromarray(np.random.default_rng(1).normal(squares, 2).astype(np.uint8)).save(tmp_path / "sharp.png")
    user.upload("sharp.png")
    user.sees("before")
    user.press("Preview")
    expect(user.page.locator(".status")).to_contain_text("Finding the blur")
    note = user.page.locator(".notice.note")
    slider = user.page.get_by_role("slider", name="Strength")
    keys = cycle(["ArrowLeft", "ArrowRight"])

    def slides_until_it_is_found():
        slider.press(next(keys))
        return user.page.locator(".progress").is_hidden()

    eventually(slides_until_it_is_found)
    user.page.evaluate(HEAR_STATUS)
    expect(note).to_contain_text("nothing to preview")
    assert not any(text.startswith("Finding") for text in user.page.evaluate("heard"))
    user.restore()
    expect(user.page.locator(".findings")).to_contain_text("choose Denoise")


def test_a_later_upload_replaces_one_that_is_under_way(user, server, tmp_path):
    photograph(tmp_path / "first.png")
    photograph(tmp_path / "second.png")
    held = []
    user.page.route("**/uploads/*first.png", lambda route: held.append(route), times=1)
    user.upload("first.png")
    eventually(lambda: user.page.title() and held)
    user.upload("second.png")
    expect(user.page.locator(".drop .name")).to_have_text("second.png")
    expect(user.page.locator(".drop progress")).to_have_count(0)
    expect(user.error).to_have_count(0)
    assert "first.png" not in server.files()


def test_the_image_is_shown_though_restore_was_pressed_at_once_and_failed(user, tmp_path):
    Image.new("L", (3000, 3000)).save(tmp_path / "large.png")
    user.choose("Inpaint")
    user.page.evaluate("""() => {
        const button = document.querySelector(".restore");
        const observer = new MutationObserver(() => button.disabled || (observer.disconnect(), button.click()));
        observer.observe(button, { attributes: true });
    }""")
    user.upload("large.png")
    expect(user.error).to_contain_text("“Mask”")
    user.sees("before")
    expect(user.page.get_by_text("Paint over what is to be filled")).to_be_visible()


def test_a_narrow_window_needs_no_scrolling_sideways_and_breaks_no_flag(user, tmp_path):
    photograph(tmp_path / "IMG_20260102.png", noise=2)
    user.upload("IMG_20260102.png")
    user.fill("kernel", "motion:3, 30")
    user.restore()
    assert "--kernel motion:3,30 -o" in user.command
    select = "text => (getSelection().selectAllChildren(text), getSelection().toString())"
    assert user.page.locator(".command .text").evaluate(select) == user.command
    usual = user.page.viewport_size
    try:
        for width in (320, 360, 400):
            user.page.set_viewport_size({"width": width, "height": 700})
            assert user.page.evaluate("document.documentElement.scrollWidth") <= width
            words = user.page.locator(".command .text > *")
            assert words.evaluate_all("words => new Set(words.map(word => word.offsetHeight)).size") == 1
            assert user.page.locator(".findings .facts").bounding_box()["width"] > 0.7 * width
    finally:
        user.page.set_viewport_size(usual)


def test_a_cancel_stops_the_work(user, server, tmp_path):
    photograph(tmp_path / "slow.png", noise=2)
    user.upload("slow.png")
    user.fill("kernel", "box:3")
    user.fill("iterations", "200000")  # hours
    user.press("Restore")
    expect(user.page.locator(".status")).to_contain_text("%")
    user.drop("slow.png")
    expect(user.error).to_contain_text("The file was not taken")
    user.press("Cancel")
    expect(user.page.locator(".notice")).to_contain_text("Cancelled")
    assert "slow-deblurred.png" not in server.files()

    # There is one worker, so this can only run if the first has stopped.
    user.fill("iterations", "2")
    user.restore()
    assert "--kernel box:3 --iterations 2" in user.command
    expect(user.page.get_by_alt_text("The kernel")).to_have_js_property("naturalWidth", 3)


def test_bad_input_gets_the_command_lines_message_and_the_page_lives_on(user, tmp_path, capsys):
    photograph(tmp_path / "good.png")
    (tmp_path / "cut.png").write_bytes((tmp_path / "good.png").read_bytes()[:200])
    (tmp_path / "huge.png").write_bytes(bytes(MOST_MEGABYTES * 10**6 + 1))
    with chdir(tmp_path):
        assert main(["denoise", "cut.png", "-o", "out.png"]) == 2
    message = capsys.readouterr().err.strip().removeprefix("error: ")

    user.choose("Denoise")
    user.upload("cut.png")
    expect(user.error).to_have_text(message)
    user.upload("huge.png")
    expect(user.error).to_contain_text(f"at most {MOST_MEGABYTES} MB")
    user.upload("good.png")
    user.sees("before")
    expect(user.error).to_have_count(0)
    user.fill("sigma", "-3")
    user.press("Restore")
    expect(user.error).to_contain_text("“Sigma”: must be 0 or more, not -3")
    user.fill("sigma", "3")
    user.restore()


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such names")
def test_a_name_stays_text_in_the_page_and_in_the_command(user, tmp_path):
    stem = """-<img src=x onerror="document.title='ran'"> {{7+7}} $(touch ran) `touch ran` é"""
    photograph(tmp_path / f"{stem}.png", noise=30)
    (tmp_path / f"{stem}.txt").write_text("")
    user.choose("Denoise")
    user.upload(f"{stem}.txt")
    expect(user.error).to_contain_text(f"{stem}.txt is empty")
    user.upload(f"{stem}.png")
    user.sees("before")
    user.restore()
    expect(user.page.locator(".name")).to_have_text([f"{stem}.png", f"{stem}-denoised.png"])
    assert user.page.title() == "pnp-restore" and user.page.locator("img[src=x]").count() == 0

    command = user.command.replace("pnp-restore", shlex.join([sys.executable, str(RESTORE)]), 1)
    subprocess.run(command, shell=True, cwd=tmp_path, check=True)
    assert user.download().read_bytes() == (tmp_path / f"{stem}-denoised.png").read_bytes()
    assert not (tmp_path / "ran").exists()


def test_tabs_are_apart_and_their_files_go_with_them(user, context, server, tmp_path):
    other = User(context.new_page(), server, tmp_path / "other")
    other.folder.mkdir()
    for each, level in ((user, 60), (other, 200)):
        Image.new("L", (SIDE, SIDE), level).save(each.folder / "same.png")
        each.page.bring_to_front()
        each.sees("")
        each.upload("same.png")
        each.sees("before")
    assert (user.reds((9, 9)), other.reds((9, 9))) == ([60], [200])
    assert server.files().count("same.png") == 2

    image = re.search(r"/tab/[\w-]+", other.page.content())[0] + "/before"
    assert server.ask("GET", image).status == 200
    other.page.close(run_before_unload=True)
    eventually(lambda: server.files().count("same.png") == 1 and user.page.title())
    assert server.ask("GET", image).status == 404


def test_a_stack_has_slices_and_channels(user, tmp_path):
    stack = np.zeros((3, 2, SIDE, SIDE), np.uint16)
    for depth, channel in np.ndindex(3, 2):  # each has a bright column of its own
        stack[depth, channel, :, 10 * depth + channel] = 900
    tifffile.imwrite(tmp_path / "stack.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    user.upload("stack.tif")
    user.sees("before")

    def bright_columns():
        return np.flatnonzero(user.reds(*[(x, 20) for x in range(SIDE)])).tolist()

    user.press("1")
    eventually(lambda: bright_columns() == [10])
    user.page.get_by_role("slider", name="Slice").press("ArrowRight")
    eventually(lambda: bright_columns() == [20])
    user.press("2")
    eventually(lambda: bright_columns() == [21])


def test_scans_take_side_files_and_every_option_has_a_widget(user, tmp_path):
    for task in TASKS.values():
        user.choose(task.name)
        for option in (*task.options, *method_options(task)):
            has_field = option.name != "strength" and not option.needs_torchrun
            expect(user.page.locator(f"[data-option={option.name}]")).to_have_count(int(has_field))

    phantom = sample("phantom", 32)
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(phantom), norm="ortho"))
    write_image(tmp_path / "k.cfl", kspace.astype(np.complex64))
    user.choose("MRI")
    user.upload("k.cfl", "k.hdr")
    user.fill("iterations", "2")
    user.restore()
    user.download("Its .hdr")
    assert psnr(np.abs(read_image(user.download()).pixels).squeeze(), phantom) > 25

    degrees = np.arange(0, 180, 6.0)
    sinogram = Radon(phantom.shape, degrees, bins=32)(torch.tensor(phantom)).numpy()
    np.save(tmp_path / "sinograms.npy", np.stack([sinogram, sinogram / 2]))
    (tmp_path / "angles.txt").write_text("\n".join(map(str, degrees)))
    user.choose("CT")
    user.upload("sinograms.npy")
    user.upload("angles.txt", to="angles")
    expect(user.page.get_by_role("button", name="Remove the angles")).to_be_visible()
    expect(user.page.locator(".drop .name")).to_have_text("sinograms.npy")
    user.fill("iterations", "2")
    user.fill("sigma", "0.01")
    user.restore()
    expect(user.page.locator(".tag.left")).to_have_text("Back-projection")
    expect(user.page.get_by_role("slider", name="Slice")).to_be_visible()
    assert "--angles angles.txt" in user.command
    assert user.download().read_bytes() == user.run_command().read_bytes()
    expect(user.page.get_by_text("the middle slice's")).to_be_visible()

    user.fill("slices", "1")  # the result's second slice is in view, and these options have none
    user.press("Preview")
    user.sees("before patch")
    expect(user.page.get_by_role("slider", name="Slice")).to_have_count(0)


def test_metadata_is_stripped_by_its_switch(user, tmp_path):
    exif = Image.Exif()
    exif[ExifTags.Base.Artist] = "A. Photographer"
    Image.fromarray(np.random.default_rng(0).integers(90, 110, (32, 32), np.uint8)).save(tmp_path / "a.jpg", exif=exif)
    user.choose("Denoise")
    user.upload("a.jpg")
    user.sees("before")
    user.switch_on("Strip metadata")
    user.restore()
    assert "--strip-metadata" in user.command
    assert b"A. Photographer" not in user.download().read_bytes()
