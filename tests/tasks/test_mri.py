import numpy as np
import pytest
import torch

import pnp
from pnp.operators import NonUniformFourier
from pnp.tasks.mri.kspace_noise import trajectory_noise
from tests.mri_support import (
    body,
    direct_sum,
    fft,
    ifft,
    lines,
    noise,
    noisy,
    places,
    ring_coils,
    rss,
    score,
    spirals,
    spokes,
)
from tests.support import psnr, sample

pytestmark = pytest.mark.filterwarnings("error::pnp.InputWarning")

IMAGE = body(48) * np.exp(1j * places(48, 48)[0])
MAPS = ring_coils(4, 48)
CARTESIAN = noisy(fft(MAPS * IMAGE)) * lines(48, 2)
SPOKES = spokes(20, 48)
RADIAL = noisy(direct_sum(MAPS * IMAGE, SPOKES))
QUICK = {"prior": "tv", "iterations": 12}


def relative(values, truth):
    return np.linalg.norm(values - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("points", [SPOKES, spokes(30, 48)[:, 48:], spirals(4, 4, 48)], ids=["spokes", "half", "arms"])
def test_a_trajectory_with_nothing_else_given(points):
    kspace = 1e-12 * noisy(direct_sum(MAPS * IMAGE, points))
    result = pnp.mri(kspace, trajectory=points, size=48)
    gridded = rss(NonUniformFourier(points, (48, 48)).first_guess(torch.tensor(kspace)).numpy())
    assert score(result.image, 1e-12 * IMAGE) > max(33, score(gridded, 1e-12 * IMAGE) + 8)
    assert relative(result.maps * result.image, 1e-12 * MAPS * IMAGE) < 0.06


@pytest.mark.parametrize("prior", ["cnn", "tv", "wavelet"])
@pytest.mark.parametrize("coils", [1, 4])
def test_known_coils_give_the_phase_too(coils, prior):
    maps = 3 * MAPS if coils > 1 else None
    kspace = noisy(direct_sum(IMAGE if maps is None else maps * IMAGE, spokes(36, 48)))
    result = pnp.mri(kspace, maps=maps, trajectory=spokes(36, 48), prior=prior, sigma=0.004, iterations=20)
    assert psnr(result.image, IMAGE) > 30
    assert result.settings["sigma"] == pytest.approx(0.004)


@pytest.mark.parametrize(("shape", "place"), [((40, 57), (0, 0)), ((72, 72), (16, -18))])
def test_an_oblong_image_and_a_small_object_off_centre(shape, place):
    image = body(*shape) if place == (0, 0) else np.roll(np.pad(body(28), 22), place, (0, 1))
    maps, points = ring_coils(4, *shape), spokes(30, 48) * shape / 48
    result = pnp.mri(noisy(direct_sum(maps * image, points)), trajectory=points, size=shape, **QUICK)
    assert relative(result.maps * result.image, maps * image) < 0.1


def test_what_lies_outside_the_field_of_view_does_not_streak():
    wide, points = body(64), spokes(60, 40)
    kspace = noisy(direct_sum(ring_coils(4, 64) * wide, points * 64 / 40)) * 64 / 40
    result = pnp.mri(kspace, trajectory=points, size=40, **QUICK)
    assert result.settings["field"] != [40, 40] and score(result.image, wide[12:52, 12:52]) > 30


def test_a_smaller_size_leaves_the_outer_samples_out():
    with pytest.warns(pnp.InputWarning, match="outer samples were left out"):
        image = pnp.mri(RADIAL, trajectory=SPOKES, size=32, **QUICK).image
    assert score(image, ifft(fft(IMAGE)[8:40, 8:40])) > 28


def test_slices_masks_and_tensors_on_a_trajectory():
    spoiled = torch.tensor(np.stack([RADIAL, 2 * RADIAL, 0 * RADIAL]))
    spoiled[:2, :, 3] = 9
    result = pnp.mri(spoiled, (np.arange(20) != 3)[:, None], trajectory=torch.tensor(SPOKES), **QUICK)
    assert result.maps.shape == (3, 4, 48, 48) and result.image.dtype == torch.complex128
    assert score(result.image[0].numpy(), IMAGE) > 28 and not result.image[2].any()
    assert psnr(result.image[1], 2 * result.image[0]) > 60


@pytest.mark.parametrize("where", [{}, {"trajectory": SPOKES}])
def test_the_gradient_reaches_kspace(where):
    kspace = torch.tensor(RADIAL if where else CARTESIAN, requires_grad=True)
    pnp.mri(kspace, prior="tv", iterations=2, **where).image.abs().sum().backward()
    assert kspace.grad.isfinite().all() and kspace.grad.any()


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"trajectory": SPOKES[:, 1:]}, r"\(20, 95\) samples"),
        ({"trajectory": SPOKES[1:]}, r"\(19, 96\) samples"),
        ({"trajectory": 0 * SPOKES}, "zero throughout"),
        ({"trajectory": SPOKES * np.nan}, "NaN"),
        ({"trajectory": np.dstack([SPOKES, SPOKES[..., 0]])}, "3-D"),
        ({"trajectory": 1e4 * SPOKES}, "over the limit"),
        ({"trajectory": SPOKES, "size": 0}, "whole number"),
        ({"trajectory": SPOKES, "maps": MAPS[:, 1:]}, "maps"),
        ({"trajectory": SPOKES, "noise_scan": np.ones((3, 99))}, "noise scan"),
        ({"size": 48}, "goes with a trajectory"),
        ({}, "`trajectory`"),
    ],
)
def test_bad_input_is_named(keywords, words):
    with pytest.raises(pnp.InputError, match=words):
        pnp.mri(RADIAL, **keywords)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"kspace": RADIAL, "trajectory": SPOKES, "maps": MAPS[::-1]}, "maps do not explain"),
        ({"kspace": CARTESIAN, "maps": MAPS.swapaxes(1, 2)}, "maps do not explain"),
        ({"kspace": RADIAL, "trajectory": SPOKES[np.argsort(np.arange(20) % 3)]}, "trajectory|maps do not explain"),
        ({"kspace": RADIAL[..., 56:], "trajectory": SPOKES[:, 56:]}, "gaps in the very centre"),
    ],
)
def test_a_wrong_model_is_doubted(keywords, words):
    with pytest.warns(pnp.InputWarning, match=words):
        assert pnp.mri(**keywords).doubts


def test_left_out_samples_mend_a_wrong_estimate_of_the_noise(monkeypatch):
    kspace = noisy(direct_sum(MAPS * IMAGE, SPOKES), 0.03)
    right = score(pnp.mri(kspace, trajectory=SPOKES, sigma=0.03).image, IMAGE)
    for wrong in (0.2, 5):
        monkeypatch.setattr(
            "pnp.tasks.mri.non_cartesian.trajectory_noise", lambda *given, by=wrong: by * trajectory_noise(*given)
        )
        assert score(pnp.mri(kspace, trajectory=SPOKES).image, IMAGE) > right - 1.5
    with pytest.warns(pnp.InputWarning, match="less noise than the given sigma"):
        assert score(pnp.mri(kspace, trajectory=SPOKES, sigma=0.03 * wrong).image, IMAGE) < right - 3


def test_a_trial_can_be_cancelled():
    assert pnp.mri(RADIAL, trajectory=SPOKES, callback=lambda step: True).stop_reason == "cancelled"


def test_the_layout_is_mended_with_its_mask_unless_that_is_refused():
    right = pnp.mri(CARTESIAN, **QUICK).image
    cornered = np.fft.ifftshift(noisy(fft(MAPS * IMAGE)), (1, 2))
    with pytest.warns(pnp.InputWarning, match="zero frequency at its edge"):
        assert psnr(pnp.mri(cornered, np.fft.ifftshift(lines(48, 2)), **QUICK).image, right) > 60
    split = noisy(fft(np.fft.fftshift(IMAGE)))
    assert score(pnp.mri(split, as_is=True, **QUICK).image, np.fft.fftshift(IMAGE)) > 35


@pytest.mark.parametrize("arrange", [lambda parts: parts[None], lambda parts: parts, lambda p: np.moveaxis(p, 0, -1)])
@pytest.mark.parametrize("kspace", [CARTESIAN, CARTESIAN[0]], ids=["coils", "one"])
def test_real_and_imaginary_parts_as_an_axis(kspace, arrange):
    with pytest.warns(pnp.InputWarning, match="real and imaginary parts"):
        image = pnp.mri(arrange(np.stack([kspace.real, kspace.imag])), **QUICK).image
    assert psnr(image.squeeze(), pnp.mri(kspace, **QUICK).image) > 60


@pytest.mark.parametrize("maps", [MAPS, 1], ids=["coils", "one"])
def test_partial_fourier_is_filled_in(maps):
    kspace = noisy(fft(maps * IMAGE), 0.002) * (np.arange(48) >= 18)
    with pytest.warns(pnp.InputWarning, match="partial Fourier"):
        image = pnp.mri(kspace, prior="cnn").image
    assert score(image, IMAGE) > score(rss(ifft(kspace).reshape(-1, 48, 48)), IMAGE) + 4.5


def test_a_mask_over_zero_padding_changes_nothing():
    padded = noisy(fft(MAPS * IMAGE)) * (abs(places(48, 48)[1]) < 0.7)
    with pytest.warns(pnp.InputWarning, match="padding"):
        image = pnp.mri(padded, lines(48, 2), **QUICK).image
    assert psnr(image, pnp.mri(padded * lines(48, 2), **QUICK).image) > 80


@pytest.mark.parametrize("axis", [1, 2])
def test_an_object_that_folds_over(axis):
    whole = np.moveaxis(ring_coils(8, 64) * body(64), axis, -1)
    folded = whole[..., 14:50].copy()
    folded[..., :14] += whole[..., 50:]
    folded[..., -14:] += whole[..., :14]
    kspace = np.moveaxis(noisy(fft(folded), 0.002) * lines(36, 2, 20), -1, axis)
    folded = np.moveaxis(folded, -1, axis)
    with pytest.warns(pnp.InputWarning, match="folds over"):
        result = pnp.mri(kspace, prior="cnn", sigma=0.004)
    assert score(result.image, rss(folded)) > 35 and relative(result.maps * result.image, folded) < 0.04
    one_set = pnp.mri(kspace, prior="cnn", sigma=0.004, raw_coils=True)
    assert score(one_set.image, rss(folded)) < score(result.image, rss(folded)) - 3


@pytest.mark.parametrize("has_scan", [False, True])
def test_a_loud_coil_is_whitened_and_the_image_keeps_its_shading(has_scan):
    loudness = np.array([0.01, 0.01, 0.15, 0.01])[:, None]
    kspace = (fft(MAPS * IMAGE) + loudness[..., None] * noise((4, 48, 48), 1)) * lines(48, 2)
    result = pnp.mri(kspace, noise_scan=loudness * noise((4, 999), 1e-9, 1) if has_scan else None, prior="cnn")
    assert result.settings["whitened"]
    with pytest.warns(pnp.InputWarning, match="far more than their noise"):
        raw = pnp.mri(kspace, raw_coils=True, prior="cnn")
    assert score(result.image, IMAGE) > score(raw.image, IMAGE) + 3


def test_compressed_coils_give_the_same_image_and_maps_for_all():
    maps = ring_coils(20, 48)
    kspace = noisy(fft(maps * IMAGE)) * lines(48, 3)
    result = pnp.mri(kspace, **QUICK)
    assert result.settings["virtual_coils"] < 16
    assert relative(result.maps * result.image, maps * IMAGE) < 0.06
    assert score(result.image, IMAGE) > score(pnp.mri(kspace, raw_coils=True, **QUICK).image, IMAGE) - 0.2


@pytest.mark.parametrize("readout", [0, 2])
def test_a_volume_shares_its_settings_and_its_phase(readout):
    profile = np.array([0, 0.3, 1, 0.9, 0.5, 0])[:, None, None]
    maps, volume = ring_coils(4, 32)[:, None], body(32) * profile
    kspace = noisy(fft(maps * volume, (1, 2, 3))) * lines(32, 2, 14)
    result = pnp.mri(np.moveaxis(kspace, 1, 1 + readout), volume=True, prior="tv", iterations=30)
    image = np.moveaxis(result.image, readout, 0)
    assert score(image, volume) > 35 and np.ndim(result.settings["weight"]) == 0
    assert relative(image[3] / 0.9, image[2]) < 0.1
    assert relative(result.maps * result.image, np.moveaxis(maps * volume, 1, 1 + readout)) < 0.08


@pytest.mark.parametrize("step", [1, 2, 3])
def test_a_picture_that_fills_the_field_of_view_does_not_fold(step):
    kspace = noisy(fft(MAPS * sample("camera", 48))) * lines(48, step)
    assert pnp.mri(kspace, prior="tv", iterations=1).settings["map_sets"] == 1
