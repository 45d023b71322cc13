"""The estimators for MRI: noise, the coils' mixing, and the layout."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

from pnp.errors import InputError, InputWarning
from pnp.tasks.mri.coil_mixing import find_mixing
from pnp.tasks.mri.coils import Calibration
from pnp.tasks.mri.kspace_layout import find_layout
from pnp.tasks.mri.kspace_noise import grid_radii, kspace_noise, trajectory_noise
from pnp.tasks.mri.trajectory import in_cycles
from tests.mri_support import body, direct_sum, fft, lines, noise, noisy, places, ring_coils, spirals, spokes
from tests.support import sample

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=25)
ALL = torch.ones(64, 64, dtype=torch.bool)


def mask(kind, side=128):
    if kind == "lines":
        return np.tile(lines(side, 3), (side, 1))
    density = 1 / (1 + np.hypot(*places(side, side)) ** 2 / 0.05)
    return np.random.default_rng(0).random((side, side)) < (density if kind == "scattered" else 1)


@pytest.mark.parametrize("kind", ["all", "lines", "scattered"])
@pytest.mark.parametrize(("blur", "sigma"), [(0.5, 0.02), (0.8, 0.001), (0.8, 0.004), (1.2, 0.001), (2, 0.001)])
def test_the_noise_of_a_smooth_phantom(kind, blur, sigma):
    kspace = noisy(fft(ring_coils(4, 128) * gaussian_filter(sample("phantom", 128), blur)), sigma)
    assert kspace_noise(torch.tensor(kspace), torch.tensor(mask(kind))).sigma == pytest.approx(sigma, rel=0.25)


def test_the_air_and_the_coils_tell_the_noise_under_a_sharp_object():
    kspace = torch.tensor(noisy(fft(ring_coils(8, 64) * (np.hypot(*places(64, 64)) < 0.7)), 0.002))
    assert kspace_noise(kspace[:1], ALL & torch.tensor(lines(64, 2))).sigma == pytest.approx(0.002, rel=0.3)
    assert Calibration(kspace, ALL).noise() == pytest.approx(0.002, rel=0.25)


def test_the_noise_on_spokes_whether_or_not_a_filter_made_neighbours_alike():
    points = spokes(20, 64).reshape(-1, 2)
    white, filtered = noise((4, len(points)), 0.1), direct_sum(noise((4, 64, 64), 0.1), points)
    assert trajectory_noise(torch.tensor(white), points, (64, 64)) == pytest.approx(0.1 / 2**0.5, rel=0.15)
    assert trajectory_noise(torch.tensor(filtered), points, (64, 64)) == pytest.approx(0.1, rel=0.15)


def mixing_for(kspace, noise_scan=None):
    return find_mixing(torch.tensor(kspace).flatten(1), grid_radii(ALL), noise_scan)


@pytest.mark.parametrize("has_scan", [False, True])
def test_whitening_evens_the_noise_out_and_keeps_its_power(has_scan):
    colour = 0.02 * np.diag([1, 1, 5, 2]) @ (np.eye(4) + noise((4, 4), 0.2))
    kspace = fft(ring_coils(4, 64) * body(64)) + np.tensordot(colour, noise((4, 64, 64), 1), 1)
    mixing = mixing_for(kspace, torch.tensor(colour @ noise((4, 2000), 9, seed=1)) if has_scan else None)
    white = mixing.inward.numpy() @ colour
    np.testing.assert_allclose(white @ white.conj().T / np.square(abs(colour)).sum() * 4, np.eye(4), atol=0.2)
    np.testing.assert_allclose(mixing.outward @ mixing.inward, np.eye(4), atol=1e-9)


@pytest.mark.parametrize("sigma", [0, 0.001, 0.05])
def test_white_noise_and_signal_are_not_whitened(sigma):
    assert not mixing_for(noisy(fft(ring_coils(4, 64) * sample("phantom", 64)), sigma)).is_whitened


def test_a_dead_coil_is_not_amplified():
    scan = torch.tensor(noise((4, 500), 1) * [[1], [0], [4], [1]])
    assert mixing_for(noise((4, 64, 64), 1), scan).inward.abs().max() < 3


def test_coils_are_compressed_only_as_far_as_nothing_is_lost():
    clean = fft(ring_coils(32, 64) * body(64))
    mixing = mixing_for(noisy(clean, 0.002))
    kept = np.tensordot((mixing.outward @ mixing.inward).numpy(), clean, 1)
    assert len(mixing.inward) <= 16 and np.linalg.norm(kept - clean) < 0.01 * np.linalg.norm(clean)
    patches = np.eye(16).reshape(16, 4, 4).repeat(16, 1).repeat(16, 2)  # each coil sees a part of its own
    assert len(mixing_for(noisy(fft(patches), 0.002)).inward) == 16


def centred(kspace, maps=None):
    kspace = torch.tensor(kspace)
    with warnings.catch_warnings(record=True, action="always") as caught:
        layout = find_layout(kspace, 2, None if maps is None else torch.tensor(maps))
    return layout.centred(kspace).numpy(), " ".join(str(each.message) for each in caught)


@seeded
@given(st.integers(31, 50), st.integers(31, 50), st.booleans(), st.booleans(), st.sampled_from(["air", "full", "maps"]))
def test_every_way_to_shift_the_fft_is_undone(height, width, before, after, scene):
    image = (
        body(height, width) if scene == "air" else sample("camera", 50)[:height, :width] + places(height, width)[1] + 1
    )
    maps = ring_coils(3, height, width)
    right = fft(maps * image)
    kspace = np.fft.fft2(np.fft.ifftshift(maps * image, (1, 2)) if before else maps * image, norm="ortho")
    found, said = centred(np.fft.fftshift(kspace, (1, 2)) if after else kspace, maps if scene == "maps" else None)
    np.testing.assert_allclose(found, right, atol=1e-9)
    assert ("zero frequency at its edge" in said, "split across" in said) == (not after, not before)


def test_a_shift_along_one_axis():
    right = fft(body(48)[None])
    np.testing.assert_allclose(centred(right * (-1) ** np.arange(48))[0], right, atol=1e-9)


def oval(row, column, size):
    rows, columns = places(64, 64)
    inside = np.hypot((rows - row) / 0.8, (columns - column) / 0.65) < size
    spot = np.hypot(rows - row + 0.35 * size, columns - column) < 0.2 * size
    return inside * (0.6 + 0.1 * np.sin(9 * rows + 5 * columns)) + 0.4 * spot


def at_the_edges():
    rows, columns = places(64, 64)
    yield from (oval(0.65, 0, 0.7), oval(0, -0.7, 0.7), oval(0.7, 0.7, 0.7))
    yield oval(0, 0.6, 0.65) + oval(0, -0.6, 0.65)  # two legs
    yield oval(0.5, 0.65, 0.6) + oval(0.5, -0.65, 0.6)
    yield (abs(columns) < 0.7) * np.exp(-3 * rows)  # under a surface coil
    yield np.exp(-3 * (rows + columns))


@pytest.mark.parametrize("image", list(at_the_edges()))
@pytest.mark.parametrize("sampled", [1, lines(64, 2, 16), lines(64, 2, 16)[:, None]], ids=["all", "columns", "rows"])
@pytest.mark.parametrize("coils", [1, 6])
def test_an_object_that_touches_the_edges_stays_where_it_is(image, sampled, coils):
    kspace = noisy(fft(ring_coils(coils, 64) * image)) * sampled
    assert np.array_equal(centred(kspace)[0], kspace)


def test_a_doubtful_split_is_only_named():
    assert "ifftshift before the FFT" in centred(fft(oval(0, 0.65, 0.65) + oval(0, -0.65, 0.65))[None])[1]


@pytest.mark.parametrize("place", [(0, 0.4, 0.5), (-0.5, 0, 0.5), (0.1, -0.5, 0.4), (0.2, 0.2, 0.6), (0.65, 0, 0.7)])
@pytest.mark.parametrize("sampled", [1, lines(64, 2, 16)], ids=["all", "columns"])
def test_an_object_off_centre_is_moved_along_both_axes(place, sampled):
    images = ring_coils(3, 64) * oval(*place)
    found = centred(np.fft.fftshift(np.fft.fft2(images, norm="ortho"), (1, 2)) * sampled)[0]
    np.testing.assert_allclose(found, fft(images) * sampled, atol=1e-9)


def test_legs_that_meet_in_the_middle_of_a_split_image_are_parted_again():
    legs = oval(0, 0.6, 0.65) + oval(0, -0.6, 0.65)
    np.testing.assert_allclose(centred(fft(np.fft.fftshift(legs))[None])[0][0], fft(legs), atol=1e-9)


@pytest.mark.filterwarnings("error")
def test_a_known_origin_is_kept():
    split = torch.tensor(fft(np.fft.fftshift(body(48)))[None])
    assert not any(find_layout(split, 2, origin_is_known=True).image_shifts)


@pytest.mark.parametrize("kept", [np.s_[:, 16:], np.s_[:, :-16], np.s_[..., 20:]], ids=str)
def test_a_short_side_is_found(kept):
    found, said = centred(fft(body(64)[None])[kept])
    assert "asymmetric echo" in said
    assert np.unravel_index(abs(found).argmax(), found.shape) == tuple(side // 2 for side in found.shape)


def good_scans():
    rows, columns = places(64, 64)
    spiked = fft(body(64))
    spiked[5, 9] = 3 * abs(spiked).max()
    yield from (fft(sample("camera", 64)), fft(sample("phantom", 64)) * lines(64, 4, 8), spiked, noise((64, 64), 1))
    yield fft(np.hypot(rows, abs(columns) - 0.5) < 0.35)  # two knees
    yield fft(abs(np.hypot(rows, columns) - 0.7) < 0.1)  # a pipe
    yield fft(np.hypot(rows - 0.6, columns - 0.6) < 0.3)  # off centre
    yield fft(np.hypot(rows / 0.8, columns / 1.3) < 1)  # wider than the field of view
    yield fft(body(64) * np.exp(6j * rows))
    yield fft(body(64)) * (abs(columns) < 0.6)  # padded on both sides
    yield fft(np.eye(2).repeat(32, 0).repeat(32, 1))
    yield fft(np.ones((64, 64)))


@pytest.mark.parametrize("kspace", list(good_scans()))
def test_good_kspace_is_left_alone(kspace):
    found, said = centred(kspace[None])
    assert np.array_equal(found[0], kspace) and not said


@pytest.mark.parametrize("points", [spokes(20, 48), spokes(60, 48)[:, 48:], spirals(8, 3, 48)])
def test_spokes_and_arms_are_not_taken_for_lines(points):
    kspace = noisy(direct_sum(ring_coils(2, 48) * body(48), points))
    for layout in (kspace, kspace.swapaxes(1, 2)):
        with pytest.raises(InputError, match="--trajectory"):
            centred(layout)


@pytest.mark.parametrize("sigma", [0, 0.003])
@pytest.mark.parametrize(("coils", "row"), [(1, 24), (1, 17), (4, 30)])
def test_an_object_one_pixel_thick_is_not_refused_as_spokes(coils, row, sigma):
    line = np.zeros((48, 48))
    line[row, 8:37] = np.linspace(0.5, 1, 29)
    kspace = noisy(fft(ring_coils(coils, 48) * line), sigma)
    for layout in (kspace, kspace.swapaxes(1, 2)):
        with pytest.warns(InputWarning, match="one pixel thick"):
            found = find_layout(torch.tensor(layout), 2)
        assert not any(found.kspace_shifts + found.image_shifts)


def test_a_slab_one_partition_thick_is_not_refused_as_stars():
    slab = ring_coils(2, 32)[:, None] * body(32) * (np.arange(12) == 5)[:, None, None]
    with pytest.warns(InputWarning, match="one pixel thick"):
        found = find_layout(torch.tensor(noisy(fft(slab, (1, 2, 3)), 0.002)), 3)
    assert not any(found.kspace_shifts + found.image_shifts)


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (0, 3, 2, 1), (0, 2, 1, 3)], ids=str)
@pytest.mark.parametrize("depths", [[0, 0.5, 1, 0.8, 0.3, 0], np.hanning(16)], ids=["thin", "thick"])
def test_a_stack_of_stars_is_told_from_a_cartesian_volume(order, depths):
    coils = ring_coils(2, 32)[:, None] * body(32) * np.reshape(depths, (-1, 1, 1))
    stars = noisy(fft(direct_sum(coils, spokes(20, 32)), (1,)))
    with pytest.raises(InputError, match="stack of stars"):
        find_layout(torch.tensor(stars.transpose(order)), 3)
    layout = find_layout(torch.tensor(noisy(fft(coils, (1, 2, 3))).transpose(order)), 3)
    assert not any(layout.kspace_shifts + layout.image_shifts)


@pytest.mark.parametrize(("edge", "words"), [(0.5, "±0.5"), (1, "±1"), (np.pi, "radians")])
def test_a_trajectory_in_other_units(edge, words):
    cycles = spokes(9, 32) * [1, 1.5]
    with pytest.warns(InputWarning, match=words):
        np.testing.assert_allclose(in_cycles(cycles / [16, 24] * edge, (32, 48))[0], cycles)
    with pytest.raises(InputError, match="--size"):
        in_cycles(cycles / [16, 24] * edge, None)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("side", "size", "shape"), [(32, None, (32, 32)), (32, 64, (64, 64)), (6, 6, (6, 6))])
def test_cycles_are_left_alone(side, size, shape):
    points, found = in_cycles(spokes(9, side), size)
    assert np.array_equal(points, spokes(9, side)) and found == shape
