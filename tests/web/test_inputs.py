"""In Chromium: what is dropped, set and painted reaches the right input, and is shown as it is."""

from zipfile import ZipFile

import numpy as np
import pytest
import tifffile
import torch
from PIL import ExifTags, Image

from pnp.operators import Radon
from tests.support import sample
from tests.web.support import eventually
from tests.web.user import SIDE, expect, photograph

DEGREES = np.arange(0, 180, 6.0)


def scan(path, degrees=DEGREES):
    phantom = sample("phantom", 32)
    np.save(path, Radon(phantom.shape, degrees, bins=32)(torch.tensor(phantom)).numpy())


def test_only_the_paint_is_filled_on_a_transparent_ground(user, tmp_path):
    cutout = np.zeros((SIDE, SIDE, 4), np.uint8)
    cutout[6:30, 4:44] = (200, 90, 40, 255)
    scratched = cutout.copy()
    scratched[16, 10:30, :3] = 255
    Image.fromarray(scratched).save(tmp_path / "cutout.png")
    user.choose("Inpaint")
    user.upload("cutout.png")
    user.sees("before")
    user.brush((10, 16), (29, 16))
    user.restore()
    result = np.array(Image.open(user.download()), int)
    np.testing.assert_array_equal(result[..., 3], cutout[..., 3])
    assert np.abs(result - cutout).max() <= 2

    def ground(columns):
        return set(user.reds(*[(x, 40) for x in columns]))

    squares = ground(range(4, 12))
    assert len(squares) == 2 and ground(range(36, 44)) == squares
    user.press("Preview")
    user.sees("before after patch")
    assert ground(range(36, 44)) == squares


def test_a_scans_options_are_in_view_and_stay_with_it(user, tmp_path):
    scan(tmp_path / "first.npy")
    scan(tmp_path / "second.npy")
    user.choose("CT")
    user.upload("first.npy")
    user.sees("before")
    user.fill("center", "12,5")
    user.page.get_by_text("More options").click()
    expect(user.page.get_by_text("Center: 12,5")).to_be_visible()
    user.restore()
    assert "--center 12.5" in user.command

    user.drop("second.npy")
    user.sees("before")
    expect(user.page.get_by_text("Center: 12,5")).to_have_count(0)
    user.restore()
    assert user.command == "pnp-restore ct second.npy -o second-reconstructed.npy"
    user.select("Files of this tab", "first.npy")
    expect(user.page.get_by_text("Center: 12,5")).to_be_visible()


def test_angles_that_are_dropped_with_their_scan_are_used(user, tmp_path):
    degrees = np.random.default_rng(0).permutation(DEGREES)
    scan(tmp_path / "scan.npy", degrees)
    np.savetxt(tmp_path / "theta.txt", degrees)
    user.choose("CT")
    user.drop("scan.npy", "theta.txt")
    user.sees("before")
    user.restore()
    assert "theta.txt" in user.command
    assert np.abs(np.load(user.download()) - sample("phantom", 32)).mean() < 0.03


def test_a_folder_of_slices_is_one_stack(user, tmp_path):
    (tmp_path / "cell").mkdir()
    for depth in (1, 2, 10):
        slice = np.random.default_rng(depth).normal(1000 * depth, 30, (SIDE, SIDE))
        tifffile.imwrite(tmp_path / "cell" / f"z{depth}.tif", slice.astype(np.uint16))
    user.choose("Denoise")
    user.page.set_input_files('input[data-for="folder"]', tmp_path / "cell")
    user.sees("before")
    expect(user.page.get_by_text("2 / 3")).to_be_visible()
    user.restore()
    np.testing.assert_allclose(tifffile.imread(user.download()).mean((1, 2)), [1000, 2000, 10000], atol=5)


def test_the_first_file_is_the_input_wherever_it_falls(user, tmp_path):
    photograph(tmp_path / "photo.png")
    np.savetxt(tmp_path / "blur.txt", np.ones((3, 3)))
    field = "[data-option=kernel] .q-field__control"
    user.drop("photo.png", on=field)
    user.sees("before")
    expect(user.page.locator(f"{field} input").first).to_have_value("")
    user.drop("blur.txt", on=field)
    expect(user.page.locator(f"{field} input").first).to_have_value("blur.txt")
    expect(user.page.locator(".drop .name")).to_have_text("photo.png")


def test_a_result_that_cannot_be_shown_takes_the_last_ones_place(user, tmp_path):
    photograph(tmp_path / "noisy.png", noise=20)
    user.choose("Denoise")
    user.upload("noisy.png")
    user.restore()
    (result,) = user.server.temporary.glob("**/noisy-denoised.png")
    user.fill("sigma", "3")
    user.press("Restore")
    user.has_results("noisy-denoised-2.png", "noisy-denoised.png")
    user.sees("before after")
    result.write_bytes(result.read_bytes()[:100])
    user.page.get_by_title("noisy-denoised.png").click()
    expect(user.page.locator(".notice.note")).to_contain_text("cannot be shown")
    user.sees("before")


def test_omes_colours_are_on_both_sides_and_its_ending_is_kept(user, tmp_path):
    channels = np.zeros((2, SIDE, SIDE), np.uint16)
    channels[0, :20] = channels[1, 28:] = 1000
    blue, yellow = 0x0000FFFF, 0xFFFF00FF - 2**32
    metadata = {"axes": "CYX", "Channel": {"Color": [blue, yellow]}}
    tifffile.imwrite(tmp_path / "cells.ome.tif", channels, metadata=metadata)
    user.choose("Denoise")
    user.upload("cells.ome.tif")
    user.restore()
    shown = np.array(user.colours((5, 9), (42, 9), (5, 38), (42, 38)))[:, :3] > 127
    assert shown.tolist() == [[0, 0, 1]] * 2 + [[1, 1, 0]] * 2
    assert user.download().name == "cells-denoised.ome.tif"


@pytest.mark.parametrize(("name", "format"), [("web.jfif", "jpeg"), ("phone.heic", "heif")])
def test_a_phones_or_a_browsers_photograph_comes_back_as_a_jpeg(user, tmp_path, name, format):
    if format == "heif":
        pytest.importorskip("pillow_heif").register_heif_opener()
    exif = Image.Exif()
    exif[ExifTags.Base.Model] = "Phone"
    pixels = np.random.default_rng(0).integers(90, 130, (SIDE, SIDE, 3), np.uint8)
    Image.fromarray(pixels).save(tmp_path / name, format, exif=exif.tobytes())
    user.choose("Denoise")
    user.upload(name)
    user.restore()
    with Image.open(user.download()) as result:
        assert result.format == "JPEG" and result.getexif()[ExifTags.Base.Model] == "Phone"


def test_several_photographs_are_all_restored_and_come_back_together(user, tmp_path):
    for name, level in (("a", 60), ("b", 200)):
        pixels = np.random.default_rng(level).normal(level, 8, (SIDE, SIDE))
        Image.fromarray(pixels.astype(np.uint8)).save(tmp_path / f"{name}.png")
    (tmp_path / "c.png").write_bytes((tmp_path / "a.png").read_bytes()[:200])
    user.choose("Denoise")
    user.drop("a.png", "b.png", "c.png")
    user.sees("before")
    user.page.locator(".restore").click()
    user.has_results("b-denoised.png", "a-denoised.png")
    expect(user.error).to_contain_text("c.png")
    user.press("Next file")
    eventually(lambda: abs(user.reds((40, 9))[0] - 200) < 4)
    user.sees("before after")
    with ZipFile(user.download("Download all")) as archive:
        means = {name: np.mean(Image.open(archive.open(name))) for name in archive.namelist()}
    assert means == pytest.approx({"a-denoised.png": 60, "b-denoised.png": 200}, abs=1)


def test_a_microscopes_kernel_brings_out_the_optics_with_their_units(user):
    wavelength = user.page.locator("[data-option=wavelength]")
    expect(wavelength).to_be_hidden()
    user.fill("kernel", "widefield")
    expect(wavelength).to_be_visible()
    expect(wavelength.locator(".q-field__suffix")).to_have_text("nm")
    expect(user.page.locator("[data-option=spacing] .q-field__suffix")).to_have_text("µm")
    user.fill("kernel", "")
    expect(wavelength).to_be_hidden()


def test_an_error_is_in_view_in_a_narrow_window(user, tmp_path):
    photograph(tmp_path / "photo.png")
    usual = user.page.viewport_size
    try:
        user.page.set_viewport_size({"width": 380, "height": 600})
        user.choose("Inpaint")
        user.upload("photo.png")
        user.sees("before")
        user.press("Restore")
        expect(user.error).to_be_in_viewport()
        assert "--" not in user.error.text_content() and "/" not in user.error.text_content()
    finally:
        user.page.set_viewport_size(usual)
