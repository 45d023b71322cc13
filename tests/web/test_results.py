"""In Chromium: a tab keeps its results and its strokes, and they can be compared and used again."""

import numpy as np
import tifffile
from PIL import Image

from tests.web.support import eventually
from tests.web.user import SIDE, expect, photograph

PLACES = [(x, 9) for x in range(0, SIDE, 5)]


def shows(user, left, right):
    expected = [(left if x < SIDE / 2 else right)[y, x] for x, y in PLACES]
    return np.abs(np.subtract(user.reds(*PLACES), expected)).max() <= 1


def denoised(user):
    photograph(user.folder / "noisy.png", noise=20)
    user.choose("Denoise")
    user.upload("noisy.png")
    user.restore()


def test_another_task_a_bad_file_another_file_and_a_reload_lose_nothing(user, tmp_path):
    photograph(tmp_path / "old.png")
    photograph(tmp_path / "other.png")
    (tmp_path / "cut.png").write_bytes((tmp_path / "old.png").read_bytes()[:200])
    user.choose("Inpaint")
    user.upload("old.png")
    user.sees("before")
    user.brush((10, 12), (29, 12))
    user.restore()
    first = user.download().read_bytes()

    user.drop("cut.png")
    expect(user.error).to_contain_text("cut.png")
    user.sees("before after")
    user.choose("Denoise")
    user.sees("before")
    user.drop("other.png")
    expect(user.page.locator(".drop .name")).to_have_text("other.png")
    user.page.reload()
    user.page.wait_for_function("window.did_handshake")
    user.page.get_by_title("old-filled.png").click()
    user.sees("before after")
    assert user.download().read_bytes() == first

    user.press("Restore")  # with the strokes that were kept
    user.has_results("old-filled-2.png", "old-filled.png")
    assert user.download().read_bytes() == first


def test_two_results_are_compared_and_one_is_removed(user, server):
    denoised(user)
    usual = np.array(Image.open(user.download()))
    user.page.get_by_role("slider", name="Strength").press("PageUp")
    expect(user.page.locator(".strength .heading")).to_have_text("Strength 8")
    user.press("Restore")
    user.has_results("noisy-denoised-strength-8.png", "noisy-denoised.png")
    strong = np.array(Image.open(user.download()))
    user.select("Compare with", "noisy-denoised.png")
    eventually(lambda: shows(user, usual, strong))
    assert not shows(user, strong, strong)

    user.press("Remove this result")
    user.has_results("noisy-denoised.png")
    eventually(lambda: "noisy-denoised-strength-8.png" not in server.files())


def test_a_result_is_the_next_input(user):
    denoised(user)
    first = np.array(Image.open(user.download()), float)
    user.press("Use as input")
    user.choose("Upscale")
    user.sees("before")
    user.restore()
    result = user.download()
    assert result.name == "noisy-denoised-enlarged.png"
    reduced = np.array(Image.open(result).resize((SIDE, SIDE), Image.Resampling.BICUBIC))
    assert (reduced - first).std() < 4


def test_an_error_map_is_shown_and_downloaded(user, tmp_path):
    photograph(tmp_path / "noisy.png", noise=20)
    user.choose("Denoise")
    user.upload("noisy.png")
    user.sees("before")
    user.switch_on("Error map")
    user.restore()
    errors = tifffile.imread(user.download("Error map"))
    assert errors.shape == (SIDE, SIDE) and 2 < errors.mean() < 20
    user.select("Compare with", "Error map")
    expect(user.page.locator(".tag.left")).to_have_text("Error map")


def test_leaving_asks_only_while_a_result_is_not_downloaded(user):
    asks = "() => !dispatchEvent(new Event('beforeunload', { cancelable: true }))"
    assert not user.page.evaluate(asks)
    denoised(user)
    eventually(lambda: user.page.evaluate(asks))
    user.download()
    expect(user.page.locator(".entry .hint")).to_have_text("Downloaded")
    assert not user.page.evaluate(asks)


def test_restore_waits_for_an_upload(user, tmp_path):
    photograph(tmp_path / "first.png", noise=20)
    photograph(tmp_path / "second.png", noise=20)
    user.choose("Denoise")
    user.upload("first.png")
    user.sees("before")
    held = []
    user.page.route("**/uploads/*second.png", lambda route: held.append(route), times=1)
    user.upload("second.png")
    eventually(lambda: user.page.title() and held)
    user.press("Restore")
    expect(user.page.locator(".restore")).to_be_disabled()
    held[0].continue_()
    user.has_results("second-denoised.png")


def test_the_dividers_line_drags_and_a_new_image_resets_it(user, tmp_path):
    denoised(user)
    divider = user.page.get_by_role("slider", name="Before and after")
    box = divider.bounding_box()
    user.page.mouse.move(box["x"] + box["width"] / 2, box["y"] + 60)  # far from its knob
    user.page.mouse.down()
    user.page.mouse.move(0, box["y"] + 60)
    user.page.mouse.up()
    expect(divider).to_have_attribute("aria-valuenow", "0")
    photograph(tmp_path / "next.png", noise=20)
    user.upload("next.png")
    user.sees("before")
    user.restore()
    expect(divider).to_have_attribute("aria-valuenow", "50")


def test_ctrl_z_takes_back_a_stroke_and_a_clearing(user, tmp_path):
    photograph(tmp_path / "old.png")
    user.choose("Inpaint")
    user.upload("old.png")
    user.sees("before")
    user.brush((10, 12), (29, 12))
    user.brush((5, 40), (20, 40))
    user.page.keyboard.press("Control+z")
    user.press("Clear")
    user.page.keyboard.press("Control+z")
    user.restore()
    mask = np.array(Image.open(user.download("Save the mask that this command needs"))) > 0
    assert mask[12, 10:30].all() and not mask[20:].any()
