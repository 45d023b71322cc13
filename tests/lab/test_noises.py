"""The simulated noises have the traits that they are there to teach."""

import numpy as np
import pytest
import torch
from scipy import stats

from lab.training.dice import seeded
from lab.training.examples import NOISES
from lab.training.graphics import drawn
from lab.training.noises.camera import _BAYER, _demosaiced, camera_noise
from lab.training.noises.coarse import _zero_filled, coarse_noise
from lab.training.noises.correlated import correlated_noise
from lab.training.noises.filtered import filtered_noise
from lab.training.noises.jpeg import compressed
from lab.training.noises.microscope import microscope_noise
from lab.training.noises.non_gaussian import shaped_noise, sparse_counts, speckle_noise
from lab.training.noises.spectral import spectral_noise
from lab.training.noises.white import with_white_noise
from lab.training.patterns import patterned
from tests.support import sample

PHOTO = torch.tensor(sample("astronaut", 32)).float().permute(2, 0, 1)


def noises(degrade, clean, count=40):
    with seeded(0):
        return [noisy - target for noisy, target in (degrade(clean) for _ in range(count))]


def likeness_of_neighbours(noise):
    return float((noise[..., 1:] * noise[..., :-1]).mean() / noise.square().mean())


@pytest.mark.parametrize("name", NOISES)
@pytest.mark.parametrize(
    "clean", [PHOTO, PHOTO[:1], 0 * PHOTO, 0 * PHOTO[:1] + 1], ids=["colour", "grey", "black", "white"]
)
def test_any_crop_gives_a_finite_pair_of_its_shape(name, clean):
    assert all(noise.shape == clean.shape and noise.isfinite().all() for noise in noises(NOISES[name], clean))


@pytest.mark.parametrize("degrade", [shaped_noise, speckle_noise, sparse_counts])
def test_other_distributions_have_no_mean_and_are_not_gaussian(degrade):
    drawn_noises = [noise.flatten().numpy() for noise in noises(degrade, torch.full((1, 64, 64), 0.4))]
    assert np.median([abs(noise.mean()) / noise.std() for noise in drawn_noises]) < 0.03
    assert np.median([stats.jarque_bera(noise).statistic for noise in drawn_noises]) > 100


def test_ramp_filtered_noise_lacks_the_lowest_frequencies():
    spectra = [torch.fft.rfft2(noise[0]).abs() for noise in noises(spectral_noise, torch.full((1, 64, 64), 0.4))]
    assert np.median([each[:2, 1:3].mean() / each[6:10, 6:10].mean() for each in spectra]) < 0.7


def test_patterns_are_on_the_unit_range_and_have_fine_contrast():
    with seeded(0):
        patterns = torch.stack([patterned(PHOTO) for _ in range(40)])
    assert patterns.min() >= -1e-5 and patterns.max() <= 1 + 1e-5
    assert patterns.diff().abs().mean((1, 2, 3)).median() > 0.03


def test_drawn_pages_take_any_noise():
    with seeded(0):
        pages = [drawn(32) for _ in range(20)]
    assert all(page.shape == (3, 32, 32) for page in pages) and sum(page.std() > 0.05 for page in pages) > 15
    assert all(0.005 < noise.std() < 0.2 for noise in noises(correlated_noise, pages[0]))


def test_white_noise_has_the_level_of_its_map():
    with seeded(0):
        noisy, sigma = with_white_noise(PHOTO.expand(64, -1, -1, -1))
    whitened = (noisy - PHOTO) / sigma
    np.testing.assert_allclose(whitened.std((1, 2, 3)), 1, atol=0.06)
    assert 0 < (sigma.std((1, 2, 3)) > 1e-6).float().mean() < 0.5


@pytest.mark.parametrize(("degrade", "channels"), [(camera_noise, 3), (coarse_noise, 1), (filtered_noise, 1)])
def test_processed_noise_is_coarse(degrade, channels):
    likeness = [likeness_of_neighbours(noise) for noise in noises(degrade, torch.full((channels, 32, 32), 0.4))]
    assert np.median(likeness) > 0.45 and min(likeness) < 0.4


def test_photon_noise_grows_as_the_root_of_the_light():
    steps = torch.tensor([0.1, 0.4]).repeat_interleave(32).expand(1, 64, 64)
    ratios = [float(noise[..., 36:].std() / noise[..., :28].std()) for noise in noises(microscope_noise, steps)]
    assert np.quantile(ratios, 0.75) == pytest.approx(2, abs=0.15)


def test_demosaicing_keeps_what_was_measured_and_a_flat_field():
    pattern = _BAYER.tile(1, 4, 4)
    raw = torch.randn(8, 8, generator=torch.Generator().manual_seed(0))
    with seeded(1):
        torch.testing.assert_close((_demosaiced(raw, pattern, 0.7) * pattern).sum(0), raw)
        torch.testing.assert_close(_demosaiced(torch.ones(8, 8), pattern, 0.7), torch.ones(3, 8, 8))


def test_zero_filling_keeps_the_level_and_empties_the_highest_frequencies():
    with seeded(0):
        enlarged = _zero_filled(1 + torch.randn(1, 64, 64))
    assert float(enlarged.mean()) == pytest.approx(1, abs=0.1)
    assert torch.fft.fft2(enlarged)[0, 30:35, 30:35].abs().max() < 1e-3


def test_compression_shifts_nothing():
    with seeded(0):
        assert (compressed(PHOTO[:1], 100) - PHOTO[:1]).abs().max() < 0.01
