"""The slices of a stack help to denoise each other."""

import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage

import pnp
from pnp.cli import main
from pnp.jobs.parts import Part
from pnp.tasks.image.stacks import places_around
from tests.support import psnr, sample

SCENE = sample("camera", 128)
SIGMA = 0.08


def film(speed=0.0, frames=5):
    return np.stack(
        [ndimage.shift(SCENE, (0.6 * speed * time, -speed * time))[24:104, 24:104] for time in range(frames)]
    )


def noisy(truth, seed=0):
    return np.random.default_rng(seed).normal(truth, SIGMA)


def gain(stack, truth, **options):
    together, alone = (pnp.denoise(stack, neighbours=count, **options).image for count in (2, 0))
    return psnr(together, truth) - psnr(alone, truth)


@pytest.mark.parametrize(("speed", "least"), [(0, 2.5), (2.5, 1.5)])
def test_neighbours_help_whether_or_not_the_scene_moves(speed, least):
    assert gain(noisy(film(speed)), film(speed)) > least


def test_they_help_with_colours_counts_and_tv():
    colours = film()[..., None] * [1, 0.8, 0.5]
    assert gain(noisy(colours), colours) > 2
    assert gain(np.random.default_rng(0).poisson(20 * film()) / 20, film()) > 2
    assert gain(noisy(film()), film(), prior="tv") > 1.5


def test_five_equal_frames_leave_the_noise_of_their_mean():
    left = pnp.denoise(noisy(film()), neighbours=2).settings["noise_left"]
    assert left[2] == pytest.approx(5**-0.5, rel=0.15) and left[0] == pytest.approx(3**-0.5, rel=0.15)


def test_noise_that_the_slices_share_is_not_thought_to_be_gone():
    assert abs(gain(noisy(film()[:1]).repeat(5, 0), film())) < 0.1


def test_a_flash_survives_and_stays_in_its_frame():
    flash = np.zeros(film().shape)
    flash[2, 15::25, 15::25] = 1
    flash = ndimage.gaussian_filter(flash, 2, axes=(1, 2))
    flash *= 4 * SIGMA / flash.max()
    with_it, without = (pnp.denoise(noisy(film() + each), neighbours=2).image for each in (flash, 0))
    shares = ((with_it - without) * flash[2]).sum((1, 2)) / (flash**2).sum()
    assert shares[2] > 0.75 and abs(shares[[0, 1, 3, 4]]).max() < 0.12


def test_unrelated_and_blank_pages_do_not_mix():
    pages = noisy(np.stack([SCENE, SCENE.T, SCENE[::-1], 1 - SCENE]))
    pages[3] = 0.5
    np.testing.assert_array_equal(pnp.denoise(pages, neighbours=2).image, pnp.denoise(pages).image)


def test_a_tensor_gets_what_an_array_does_and_a_lone_image_is_as_ever():
    stack = noisy(film(1, frames=3)).astype(np.float32)
    image = pnp.denoise(torch.from_numpy(stack[:, None]), neighbours=1).image
    np.testing.assert_allclose(image[:, 0], pnp.denoise(stack, neighbours=1).image, atol=1e-5)
    np.testing.assert_array_equal(pnp.denoise(stack[0], neighbours=2).image, pnp.denoise(stack[0]).image)


def test_the_error_map_falls_with_the_error():
    stack = noisy(film())
    result = pnp.denoise(stack, neighbours=2, uncertainty=True)
    ratio = np.sqrt(np.mean(result.uncertainty**2) / np.mean((result.image - film()) ** 2))
    assert 0.7 < ratio < 1.4
    assert result.uncertainty[2].mean() < 0.85 * pnp.denoise(stack[2], uncertainty=True).uncertainty.mean()


@pytest.mark.parametrize("neighbours", [-1, 1.5, 7, "2", [1, 2]])
def test_a_bad_number_of_neighbours_is_named(neighbours):
    with pytest.raises(pnp.InputError, match="neighbours must be"):
        pnp.denoise(film(), neighbours=neighbours)


def test_a_gradient_is_refused_and_not_wrong():
    with pytest.raises(pnp.InputError, match="neighbours=0"):
        pnp.denoise(torch.rand(3, 1, 16, 16, requires_grad=True), neighbours=1)


def test_a_film_of_volumes_uses_its_depth_unless_that_is_short():
    assert places_around((3, 0), (10, 8), 2) == [(3, 1), (3, 2)]
    assert places_around((1, 1), (10, 2), 2) == [(0, 1), (2, 1), (3, 1)]


def test_a_file_uses_them_by_default_and_denoises_each_slice_alone_only_once(tmp_path, monkeypatch):
    stack = noisy(film(1, frames=7)).astype(np.float32)
    tifffile.imwrite(tmp_path / "in.tif", stack, imagej=True, metadata={"axes": "ZYX"})
    positions = []
    attempt = Part.attempt
    monkeypatch.setattr(Part, "attempt", lambda part: positions.append(part.position) or attempt(part))
    for flags, neighbours in (([], 2), (["--neighbours", "0"], 0)):
        assert main(["denoise", str(tmp_path / "in.tif"), "-o", str(tmp_path / "out.npy"), "--overwrite", *flags]) == 0
        np.testing.assert_allclose(
            np.load(tmp_path / "out.npy"), pnp.denoise(stack, neighbours=neighbours).image, atol=1e-5
        )
    assert positions == list(range(7))


def test_frames_whose_signal_comes_late_share_estimates_of_their_own(tmp_path):
    lit = np.reshape([0, 0, 0, 0, 0, 0, 0, 1000, 1100], (-1, 1, 1)) * film(frames=1)
    frames = np.random.default_rng(0).normal(100 + lit, 3).astype(np.float32)
    tifffile.imwrite(tmp_path / "in.tif", frames, imagej=True, metadata={"axes": "TYX", "finterval": 1})
    assert main(["deblur", str(tmp_path / "in.tif"), "--kernel", "gaussian:1", "-o", str(tmp_path / "out.npy")]) == 0
    alone = pnp.deblur(frames[-1], pnp.io.read_kernel("gaussian:1")).image
    np.testing.assert_allclose(np.load(tmp_path / "out.npy")[-1], alone, atol=0.01)


def test_a_far_noisier_neighbour_does_no_harm():
    scene = sample("camera", 64)
    stack = np.random.default_rng(0).normal(scene, np.array([0.01, 0.05, 0.2])[:, None, None], (3, 64, 64))
    together, alone = (pnp.denoise(stack, neighbours=count).image for count in (2, 0))
    assert all(psnr(ours, scene) > psnr(own, scene) - 0.2 for ours, own in zip(together, alone, strict=True))
