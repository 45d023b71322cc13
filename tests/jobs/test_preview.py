"""A preview of a window is the whole job's result there, though the window alone would be measured otherwise."""

from contextlib import closing
from dataclasses import replace
from threading import Event

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy.ndimage import uniform_filter

import pnp
from pnp import jobs
from pnp.jobs.listener import Watch
from pnp.jobs.preview import Preview, Window
from pnp.operators import Radon
from tests.support import sample

WINDOW = Window(left=150, top=10, right=171, bottom=30)
IN_WINDOW = np.s_[10:30, 150:171]
STRENGTH = 2.0


def scene(seed=0):
    """A strip whose right half is far dimmer than its left."""
    image = np.tile(255 * sample("camera", 48), 4)
    image[:, 96:] /= 5
    return image + np.random.default_rng(seed).normal(0, 3, image.shape)


def both(tmp_path, task, name, position=0, iterations=None, **options):
    """The preview, and the whole result."""
    method = jobs.Method(strength=STRENGTH, iterations=iterations)
    request = jobs.Request(task, [tmp_path / name], tmp_path / "out.npy", options, method)
    with closing(Preview(request, Watch())) as preview:
        preview.of_picture(position, Window(0, 0, 8, 8), 1.0, Watch())  # an earlier look must leave no trace
        look = preview.of_picture(position, WINDOW, STRENGTH, Watch())
    assert isinstance(jobs.run(request).outcomes[0], jobs.Done)
    return look, np.load(request.output)


def difference(look, part):
    assert look.shape == part.shape
    return np.sqrt(np.mean((look - part) ** 2))


def test_denoising_has_the_settings_of_the_whole(tmp_path):
    np.save(tmp_path / "in.npy", scene())
    look, whole = both(tmp_path, "denoise", "in.npy")
    alone = jobs.TASKS["denoise"].function()(scene()[IN_WINDOW], strength=STRENGTH).image
    assert difference(look, whole[IN_WINDOW]) < 0.1 < difference(alone, whole[IN_WINDOW])


def test_a_jpegs_blocks_stay_in_place(tmp_path):
    Image.fromarray(scene().clip(0, 255).astype(np.uint8)).save(tmp_path / "in.jpg", quality=20)
    look, whole = both(tmp_path, "denoise", "in.jpg")
    assert difference(look, whole[IN_WINDOW]) < 0.1


def test_deblurring(tmp_path):
    np.save(tmp_path / "in.npy", uniform_filter(scene(), 3) + scene(1) - scene(2))
    look, whole = both(tmp_path, "deblur", "in.npy", iterations=4, kernel="box:3")
    assert difference(look, whole[IN_WINDOW]) < 0.4


def test_upscaling(tmp_path):
    np.save(tmp_path / "in.npy", scene())
    look, whole = both(tmp_path, "upscale", "in.npy", iterations=3)
    assert difference(look, whole[20:60, 300:342]) < 0.4


def test_a_slice_is_previewed_with_the_help_of_its_neighbours(tmp_path):
    np.save(tmp_path / "in.npy", np.array([scene(seed) for seed in range(3)], np.float32))
    look, whole = both(tmp_path, "denoise", "in.npy", position=1)
    alone = pnp.denoise(np.load(tmp_path / "in.npy")[1]).image
    assert difference(look, whole[1][IN_WINDOW]) < 0.2 * difference(alone[IN_WINDOW], whole[1][IN_WINDOW])


def test_inpainting(tmp_path):
    mask = np.zeros((48, 192), np.uint8)
    mask[15:18, 140:165] = 255
    np.save(tmp_path / "in.npy", np.where(mask, 255, scene()))
    np.save(tmp_path / "mask.npy", mask)
    look, whole = both(tmp_path, "inpaint", "in.npy", iterations=4, mask=str(tmp_path / "mask.npy"))
    assert difference(look, whole[IN_WINDOW]) < 0.2


@pytest.mark.parametrize("axes", ["ZCYX", "TCYX"])
def test_each_channel_of_a_stack_or_a_film_keeps_its_own_settings(tmp_path, axes):
    stack = np.array([[scene(depth) * (1 + depth), 40 * scene(5 + depth)] for depth in range(2)], np.float32)
    tifffile.imwrite(tmp_path / "in.tif", stack, imagej=True, metadata={"axes": axes})
    look, whole = both(tmp_path, "denoise", "in.tif", position=1, neighbours=0)
    assert difference(look / [2, 40], whole[1][IN_WINDOW] / [2, 40]) < 0.1


def test_a_volume_gives_the_plane_that_is_asked_for(tmp_path):
    np.save(tmp_path / "in.npy", [scene(depth) + 30 * depth for depth in range(5)])
    np.save(tmp_path / "psf.npy", np.pad([[[8.0]]], 1, constant_values=0.1))
    look, whole = both(tmp_path, "deblur", "in.npy", 3, 10, kernel=str(tmp_path / "psf.npy"), raw_kernel=True)
    assert difference(look, whole[3][IN_WINDOW]) < 2  # the next plane is 30 away


def test_a_scans_slice_is_as_in_the_whole_job_and_its_plain_image_is_the_back_projection(tmp_path):
    phantom = torch.tensor(sample("phantom", 24))
    sinogram = Radon(phantom.shape, np.arange(0, 180, 6.0), bins=24)(phantom).numpy()
    np.save(tmp_path / "in.npy", [sinogram, sinogram / 2])
    method = jobs.Method(strength=STRENGTH, sigma=0.05, prior="tv", iterations=10)
    request = jobs.Request("ct", [tmp_path / "in.npy"], tmp_path / "out.npy", {"angles": "0:180"}, method)
    with closing(Preview(request, Watch())) as preview:
        preview.of_scan(0, 1.0, Watch())
        look = preview.of_scan(1, STRENGTH, Watch())
        preview.save_plain(tmp_path / "plain.npy", Watch())
    jobs.run(request)
    jobs.run(replace(request, output=tmp_path / "fbp.npy", method=jobs.Method(solver="fbp")))
    np.testing.assert_allclose(look, np.load(request.output)[1], atol=1e-5)
    np.testing.assert_allclose(np.load(tmp_path / "plain.npy"), np.load(tmp_path / "fbp.npy"), atol=1e-5)


def test_a_preview_can_be_cancelled_and_writes_nothing(tmp_path):
    np.save(tmp_path / "in.npy", scene())
    cancel = Event()
    with closing(Preview(jobs.Request("denoise", [tmp_path / "in.npy"], tmp_path / "out.npy"), Watch())) as preview:
        preview.of_picture(0, WINDOW, 1.0, Watch(cancel=cancel))
        cancel.set()
        with pytest.raises(jobs.Cancelled):
            preview.of_picture(0, WINDOW, 1.0, Watch(cancel=cancel))
    assert [path.name for path in tmp_path.iterdir()] == ["in.npy"]
