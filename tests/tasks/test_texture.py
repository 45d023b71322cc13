"""Which holes get copied texture, and that the work stays around the holes."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from numpy.testing import assert_array_equal
from PIL import Image
from scipy import ndimage
from skimage.data import grass

import pnp
from pnp import io
from pnp.errors import InputError, InputWarning
from pnp.jobs import Request, run
from pnp.jobs.listener import Watch
from pnp.jobs.preview import Preview, Window
from pnp.tasks.image.surroundings import surroundings

LAWN = grass()[:80, :80]
COLOUR = np.dstack([LAWN // 2, LAWN, LAWN // 3])


def marked(*places, shape=LAWN.shape):
    missing = np.zeros(shape, bool)
    for place in places:
        missing[place] = True
    return missing


BLOB = marked(np.s_[28:52, 30:54])
SCRATCH = marked(np.s_[38:41, :40])


def roughness(image, where=BLOB):
    """Of the fill, over that of the lawn."""
    inside = ndimage.binary_erosion(where, iterations=3)
    return ndimage.laplace(image.astype(float))[inside].std() / ndimage.laplace(LAWN.astype(float)).std()


def request(path: Path, missing=BLOB, **options) -> Request:
    Image.fromarray(missing).save(path.with_name("mask.png"))
    options["mask"] = str(path.with_name("mask.png"))
    return Request("inpaint", [str(path)], str(path.with_stem(f"{path.stem}-out")), options=options)


@pytest.mark.parametrize("photo", [LAWN, COLOUR, COLOUR / 255, COLOUR.astype("u2") * 257, torch.tensor(LAWN)])
def test_a_wide_hole_in_a_photograph_gets_texture(photo):
    result = pnp.inpaint(photo, BLOB)
    assert (result.settings["fill"], result.settings["prior"], result.calls) == ("texture", "patches", 0)
    image, photo = np.atleast_3d(result.image), np.atleast_3d(photo)
    assert 0.7 < roughness(image[..., 0] * LAWN.max() / photo[..., 0].max()) < 1.3
    assert_array_equal(image[~BLOB], photo[~BLOB])


@pytest.mark.parametrize(
    ("image", "missing", "keywords"),
    [
        (LAWN.astype("u2"), BLOB, {}),
        (LAWN / 255, BLOB, {}),
        (np.where(BLOB[..., None], np.nan, COLOUR), None, {}),
        (np.where(BLOB[..., None], np.nan, COLOUR), marked(np.s_[3, 3]), {}),
        (LAWN, SCRATCH, {}),
        (LAWN, BLOB, {"fill": "smooth"}),
        (LAWN, BLOB, {"prior": "tv"}),
    ],
)
def test_nothing_else_does(image, missing, keywords):
    assert pnp.inpaint(image, missing, **keywords).settings["fill"] == "smooth"


def test_texture_can_be_asked_for():
    result = pnp.inpaint(np.where(BLOB | SCRATCH, np.nan, LAWN), fill="texture")
    assert result.settings["fill"] == "texture" and roughness(result.image) > 0.7


def test_a_mask_of_both_kinds_leaves_no_seam():
    ramp = np.add.outer(np.arange(80), 2 * np.arange(80)).astype(np.uint8)
    result = pnp.inpaint(ramp, BLOB | SCRATCH)
    assert result.settings["fill"] == "texture and smooth"
    assert abs(result.image - ramp).max() < 3


def test_a_wide_hole_among_lost_pixels_gets_texture():
    lost = np.random.default_rng(0).random(LAWN.shape) < 0.2
    assert roughness(pnp.inpaint(LAWN, BLOB | lost).image) > 0.6


def test_nothing_under_the_mask_shows_through():
    images = [np.where((BLOB | SCRATCH)[..., None], under, COLOUR) for under in (0.0, 1e6, np.nan)]
    first, *others = (pnp.inpaint(image, BLOB | SCRATCH).image for image in images)
    for other in others:
        assert_array_equal(other, first)


def test_transparent_pixels_are_no_source(tmp_path):
    is_hidden = marked(np.s_[:, 54:], np.s_[:20])
    fills = []
    for under in (0, 255):
        pixels = np.dstack([np.where(is_hidden[..., None], under, COLOUR), 255 * ~is_hidden]).astype(np.uint8)
        Image.fromarray(pixels).save(tmp_path / f"{under}.png")
        [done] = run(request(tmp_path / f"{under}.png")).outcomes
        fills.append(io.read_image(done.output).pixels[..., 1])
    assert_array_equal(fills[0][BLOB], fills[1][BLOB])
    assert roughness(fills[0]) > 0.6


def test_a_microscopes_channels_keep_the_smooth_fill(tmp_path):
    tifffile.imwrite(tmp_path / "cells.tif", np.stack([LAWN, LAWN.T]), imagej=True, metadata={"axes": "CYX"})
    [done] = run(request(tmp_path / "cells.tif")).outcomes
    assert done.settings["fill"] == "smooth"


def test_a_preview_shows_the_results_texture(tmp_path):
    photo = grass()[:160, :160]
    missing = marked(np.s_[20:44, 20:44], shape=photo.shape)
    Image.fromarray(photo).save(tmp_path / "lawn.png")
    preview = Preview(request(tmp_path / "lawn.png", missing), Watch(None, None))
    shown = preview.of_picture(0, Window(16, 16, 48, 48), 1.0, Watch(None, None))
    preview.close()
    assert_array_equal(shown, pnp.inpaint(photo, missing).image[16:48, 16:48])


@pytest.mark.parametrize("fill", ["auto", "smooth"])
def test_a_hole_that_is_too_large_is_doubted(fill):
    with pytest.warns(InputWarning, match="too large"):
        result = pnp.inpaint(LAWN, marked(np.s_[:, 22:]), fill=fill)
    assert [each.code for each in result.diagnostics] == ["hole-too-large"]
    assert result.image.mean() == pytest.approx(LAWN[:, :22].mean(), rel=0.1)


def test_masks_at_the_extremes():
    with pytest.warns(InputWarning, match="Nothing is marked"):
        assert_array_equal(pnp.inpaint(COLOUR, marked(), fill="texture").image, COLOUR)
    with pytest.raises(InputError, match="Every pixel"):
        pnp.inpaint(COLOUR, ~marked())
    with pytest.raises(InputError, match="Too few patches"):
        pnp.inpaint(COLOUR, marked(np.s_[::4]), fill="texture")
    with pytest.raises(InputError, match="The fill must"):
        pnp.inpaint(COLOUR, BLOB, fill="patches")
    corner = marked(np.s_[:25, :25])
    assert roughness(pnp.inpaint(LAWN, corner).image, corner) > 0.7


def test_each_image_of_a_stack_has_its_own_holes():
    result = pnp.inpaint(np.stack([LAWN, LAWN]), np.stack([BLOB, SCRATCH]))
    assert result.settings["fill"] == ["texture", "smooth"]


def test_copying_can_be_cancelled():
    result = pnp.inpaint(LAWN, BLOB, callback=lambda _: True)
    assert result.stop_reason == "cancelled" and np.isfinite(result.image).all()


def test_the_prior_sees_only_the_surroundings_of_the_holes():
    shapes = set()

    def denoiser(x, sigma):
        shapes.add(x.shape[-2:])
        return x

    missing = marked(np.s_[20:23, 30:90], np.s_[400:440, 450], shape=(512, 512))
    pnp.inpaint(grass(), missing, prior=denoiser, iterations=2)
    assert sum(height * width for height, width in shapes) < 0.15 * missing.size


def test_regions_hold_every_hole_once_and_cut_no_wide_one():
    holes = np.eye(1500, 2003, dtype=bool) | (np.random.default_rng(0).random((1500, 2003)) < 1e-5)
    holes[200:330, 1500:] = True
    counts = np.zeros(holes.shape, int)
    regions = surroundings(holes)
    for read, written, kept in regions:
        counts[read][kept] += 1
        assert holes[written].sum() == holes[read][kept].sum()
    assert counts.max() == 1 and counts[holes].all()
    assert sum(holes[read].size for read, *_ in regions) < 0.3 * holes.size
    assert max(holes[written].sum() for _, written, _ in regions) >= 130 * 503
