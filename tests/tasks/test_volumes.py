"""Stacks as a widefield microscope records them."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve

import pnp
from pnp.automatic import blocks
from pnp.solvers import Result
from tests.support import psnr


def widefield_psf(shape=(9, 21, 21)):
    """A beam that widens away from its focus, with as much light in every slice."""
    z, y, x = np.indices(shape) - np.reshape(shape, (3, 1, 1, 1)) // 2
    variances = 1 + z**2
    psf = np.exp(-(x**2 + y**2) / (2 * variances)) / variances
    return psf / psf.sum()


PSF = widefield_psf()
RNG = np.random.default_rng(0)
SPOTS = gaussian_filter(1.0 * (RNG.random((8, 48, 48)) < 0.004), (0.8, 1.5, 1.5))
SCENE = 20 + 3000 * np.pad(SPOTS / SPOTS.max(), ((4, 4), (8, 8), (8, 8)))
LIGHT = 20 + fftconvolve(SCENE - 20, PSF, "same").clip(0)
STACK = RNG.normal(2 * RNG.poisson(LIGHT) + 500, 3).round()
TRUTH = 2 * SCENE + 500


def test_shot_noise_and_the_offset_are_modelled_with_nothing_given():
    result = pnp.deblur(STACK, PSF)
    assert result.settings["noise"] == "poisson" and result.converged and not result.doubts
    assert result.settings["gain"] == pytest.approx(2, rel=0.15)
    assert result.settings["camera_offset"] == pytest.approx(500, abs=20)
    assert psnr(result.image, TRUTH, 6000) > psnr(STACK, TRUTH, 6000) + 5
    assert result.image.mean() == pytest.approx(TRUTH.mean(), rel=0.02)


def test_a_stack_over_the_limit_comes_out_as_it_would_whole(monkeypatch):
    whole = pnp.deblur(STACK, PSF)
    monkeypatch.setattr(blocks, "MOST_VOXELS", 70_000)
    parts = pnp.deblur(STACK, PSF)
    assert "tiles" not in whole.settings and parts.settings["tiles"] == 4
    assert psnr(parts.image, TRUTH, 6000) > psnr(whole.image, TRUTH, 6000) - 0.5
    assert abs(parts.image - whole.image).max() < 0.1 * whole.image.max()


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.tuples(*[st.integers(1, 70)] * 3), st.integers(1, 80), st.tuples(*[st.integers(0, 12)] * 3))
def test_the_blocks_add_up_to_the_volume(shape, longest, reach):
    volume = torch.rand(2, *shape, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(blocks.in_blocks(Result.direct, [volume], longest, reach).image, volume)


@pytest.mark.parametrize("shape", [(100, 2048, 2048), (3000, 200, 200)])
def test_no_block_of_a_large_stack_passes_the_limit(shape):
    reach = (50, 64, 64)
    sizes = []

    def restore(block):
        sizes.append(np.prod(np.add(block.shape[1:], reach)))
        return Result.direct(block)

    blocks.in_blocks(restore, [torch.empty(1, *shape, device="meta")], 1280, reach)
    assert blocks.MOST_VOXELS / 3 < max(sizes) <= 1.02 * blocks.MOST_VOXELS
