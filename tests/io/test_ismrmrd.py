"""Raw files that the tests write with the `ismrmrd` package."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pnp.errors import InputError, InputWarning
from pnp.io import read_kspace
from pnp.io.mri.kspace import read_scan
from tests.mri_support import header, noise, readout, spokes, write_raw

pytestmark = pytest.mark.filterwarnings("error::pnp.InputWarning")

KSPACE = noise((3, 12, 32), 1).astype(np.complex64)
SIZES = ((32, 12, 1), (16, 12, 1), (64, 36, 5), (32, 36, 5))


def rows(kspace=KSPACE, chosen=range(12), **fields):
    return [readout(kspace[:, line], line=line, **fields) for line in chosen]


@pytest.fixture
def scan(tmp_path):
    return lambda readouts, xml=None: read_scan(write_raw(tmp_path / "a.h5", xml or header(*SIZES), readouts))


def test_lines_are_sorted_and_averaged_and_the_rest_set_apart(scan, tmp_path):
    others = [readout(9 + KSPACE[:, 0], flag) for flag in ("NAVIGATION_DATA", "PHASECORR_DATA", "DUMMYSCAN_DATA")]
    silence = noise((3, 50), 1)
    twice = rows(KSPACE + 1, [4, 5]) + rows(KSPACE - 1, [4, 5], average=1)
    found = scan([readout(silence, "NOISE_MEASUREMENT"), *others, *rows()[::-1], *twice])
    assert_allclose(read_kspace(tmp_path / "a.h5"), KSPACE[None], atol=1e-6)
    assert_allclose(found.noise, silence, atol=1e-6)
    assert (found.image_shape, found.spacing, found.calibrations) == ((12, 16), (5, 3, 2), None)


def test_slices_are_in_the_order_of_their_places_within_each_repetition(scan):
    readouts = []
    for repetition in (1, 0):
        for number, place in enumerate((0, 2, 1)):
            readouts += rows(KSPACE + 3 * repetition + place, slice=number, repetition=repetition, height=7 * place)
    with pytest.warns(InputWarning, match="2 repetitions, each of 3 slices"):
        found = scan(readouts)
    assert_allclose(found.kspace, KSPACE + np.arange(6)[:, None, None, None], atol=1e-6)
    assert found.spacing == (7, 3, 2)


def test_short_echoes_discarded_samples_reversed_lines_and_partial_fourier(scan):
    short = np.pad(KSPACE[:, 3:, 10:], ((0, 0), (0, 0), (2, 1)), constant_values=99)
    readouts = rows(short, range(8), center_sample=8, discard_pre=2, discard_post=1)
    found = scan([*readouts, readout(KSPACE[:, 11, ::-1], "REVERSE", line=8)], header(*SIZES, centre=3))
    expected = KSPACE.copy()
    expected[:, :3] = expected[:, :11, :10] = 0
    assert_allclose(found.kspace[0], expected)


def test_a_lower_phase_resolution_is_padded_to_the_headers_pixel(scan):
    found = scan(rows(), header((32, 12, 1), (16, 16, 1), (64, 40, 5), (32, 32, 5)))
    assert_allclose(found.kspace[0], np.pad(KSPACE, ((0, 0), (4, 4), (0, 0))))
    assert found.image_shape == (16, 16)


def test_embedded_calibration_lines_are_data(scan):
    found = scan(rows(chosen=range(0, 12, 2)) + rows(chosen=[3, 5, 7], flag="PARALLEL_CALIBRATION"))
    assert_allclose(found.kspace[0][:, 2:9], KSPACE[:, 2:9])
    assert found.calibrations is None


@pytest.mark.parametrize("mode", ["separate", None])
def test_a_separate_calibration_scan_stays_apart_and_serves_later_repetitions(scan, mode):
    readouts = rows(5 * KSPACE[..., 8:24], range(3, 9), flag="PARALLEL_CALIBRATION")
    readouts += rows(chosen=range(0, 12, 2)) + rows(chosen=range(0, 12, 2), repetition=1)
    with pytest.warns(InputWarning, match="2 repetitions"):
        found = scan(readouts, header(*SIZES, mode=mode))
    assert_allclose(found.kspace[0], KSPACE * (np.arange(12) % 2 == 0)[:, None])
    assert_allclose(found.calibrations[1], np.pad(5 * KSPACE[:, 3:9, 8:24], ((0, 0), (3, 3), (8, 8))))


def test_repetitions_of_a_slice_are_one_film(scan):
    readouts = [each for time in (0, 1) for place in (0, 1) for each in rows(repetition=time, slice=place)]
    with pytest.warns(InputWarning, match="2 repetitions"):
        first, second, *later = scan(readouts).films
    assert first != second and later == [first, second]


@pytest.mark.parametrize("unit", [1 / 16, 1, 2], ids=["±0.5", "cycles", "oversampled"])
def test_a_stored_trajectory_is_put_in_cycles_with_rows_first(scan, unit):
    points = spokes(12, 16)
    stored = np.dstack([unit * points[..., ::-1], np.ones((12, 32))])  # with a density weight
    readouts = [readout(KSPACE[:, line], trajectory=stored[line], line=line) for line in range(12)]
    found = scan(readouts, header((32, 12, 1), (16, 16, 1), (64, 64, 5), (32, 32, 5), "radial"))
    assert_allclose(found.trajectories[0], points.reshape(-1, 2), atol=1e-5)
    assert_allclose(found.kspace[0], KSPACE.reshape(3, -1))


def sized(matrix):
    return header(matrix, matrix, (9, 9, 9), (9, 9, 9))


@pytest.mark.parametrize(
    ("xml", "readouts", "words"),
    [
        (None, list, "no readouts"),
        (None, lambda: rows(flag="NOISE_MEASUREMENT"), "only noise"),
        (None, lambda: rows(KSPACE * np.nan), "NaN"),
        (None, lambda: rows() + rows(KSPACE[:2]), "numbers of coils"),
        (None, lambda: rows(encoding_space_ref=1), "lacks its readouts' encoding"),
        (None, lambda: rows(discard_post=99), "no samples"),
        (None, lambda: [*rows(), readout(KSPACE[:, 0], line=65535)], "next to none"),
        ("<ismrmrdHeader>", rows, "damaged ISMRMRD header"),
        ("<a><encoding/></a>", rows, "no encodedSpace"),
        (sized((0, 12, 1)), rows, "not positive"),
        (sized((65535, 65535, 1)), rows, "over the limit"),
        (sized((10**30, 2, 1)), rows, "over the limit"),
        (sized((16000, 16000, 1)), rows, "next to none"),
        (header(*SIZES, "epi"), rows, "EPI"),
    ],
)
def test_a_faulty_file_is_named(scan, xml, readouts, words):
    with pytest.raises(InputError, match=words):
        scan(readouts(), xml)


def test_a_file_cut_short_or_with_false_lengths(tmp_path):
    path = write_raw(tmp_path / "a.h5", header(*SIZES), rows())
    whole = path.read_bytes()
    for length in (0, 100, len(whole) // 2, len(whole) - 50):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="empty|damaged"):
            read_scan(path)
    for samples, words in ((33, "damaged"), (65535, "truncated")):
        path.write_bytes(whole)
        with h5py.File(path, "r+") as file:
            record = file["dataset/data"][2]
            record["head"]["number_of_samples"] = samples
            file["dataset/data"][2] = record
        with pytest.raises(InputError, match=words):
            read_scan(path)
    with h5py.File(path, "r+") as file:
        file["dataset/data"].resize((10**10,))
    with pytest.raises(InputError, match="truncated"):
        read_scan(path)


def test_the_missing_extra_is_named(scan, monkeypatch):
    monkeypatch.setattr("pnp.io.failures.find_spec", lambda package: None)
    with pytest.raises(InputError, match="pip install ismrmrd$"):
        scan(rows())
