"""From the files of scanners and other programs to images."""

import shutil
import subprocess
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io

import pnp
from pnp.cli import main
from pnp.errors import InputWarning
from pnp.io import read_kspace
from tests.mri_support import (
    body,
    direct_sum,
    fft,
    header,
    ifft,
    lines,
    noisy,
    read_bart,
    readout,
    ring_coils,
    rss,
    score,
    spokes,
    write_bart,
    write_raw,
)

GENERATOR = "ismrmrd_generate_cartesian_shepp_logan"
QUICK = "--prior tv --iterations 25"
IMAGE = body(32)
COILS = ring_coils(4, 32) * IMAGE
SPOKES = spokes(24, 32)
RADIAL = noisy(direct_sum(COILS, SPOKES))
VOLUME = IMAGE * np.array([0, 0.5, 1, 0.8, 0.3, 0])[:, None, None]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(line, status=0):
        found = main(["mri", *line.split()])
        said = capsys.readouterr().err
        assert found == status, said
        return said

    return command


def for_bart(points):
    return np.pad(points, ((0, 0), (0, 0), (0, 1))).T


@pytest.mark.skipif(not shutil.which(GENERATOR), reason="needs the generator of Debian's ismrmrd-tools")
@pytest.mark.parametrize(("flags", "gain"), [("-a 2 -w 24 -m 128 -c 8", 14), ("-a 2 -m 48 -c 4 -C -k -n 0.01", 14)])
def test_the_generators_phantom(run, flags, gain):
    subprocess.run([GENERATOR, *flags.split(), "-o", "raw.h5"], check=True, capture_output=True)
    assert "2 repetitions" in run("raw.h5 --slices 0 --prior cnn -o out.npy")
    with h5py.File("raw.h5") as file:
        stored = file["dataset/coil_images"][0]
    side = stored.shape[1]
    coils = (stored["real"] + 1j * stored["imag"])[..., side // 2 : -side // 2]
    with pytest.warns(InputWarning, match="2 repetitions"):
        zero_filled = rss(ifft(read_kspace("raw.h5")[0]))[:, side // 2 : -side // 2]
    assert score(np.load("out.npy"), rss(coils)) > score(zero_filled, rss(coils)) + gain


def oversampled(images):
    return np.pad(images, [(0, 0)] * (images.ndim - 1) + [(16, 16)])


def test_raw_data_with_a_short_echo_and_a_reference_scan_of_another_contrast(run):
    kspace = noisy(fft(oversampled(COILS)))
    reference = noisy(fft(oversampled(5j * ring_coils(4, 32) * (IMAGE > 0.05))))
    readouts = [readout(kspace[:, line, 14:], line=line, center_sample=18) for line in range(0, 32, 2)]
    readouts += [readout(reference[:, line], "PARALLEL_CALIBRATION", line=line) for line in range(8, 24)]
    write_raw("raw.h5", header((64, 32, 1), (32, 32, 1), (128, 96, 5), (64, 96, 5), mode="separate"), readouts)
    run(f"raw.h5 {QUICK} -o out.npy --figure figure.png")
    assert score(np.load("out.npy"), IMAGE) > 30


def test_a_raw_volume_is_upright_and_has_its_voxel_size(run):
    volume = body(16)[..., None] * np.array([0, 0.5, 1, 0.8, 0.3, 0])
    coils = ring_coils(4, 16)[..., None] * volume
    kspace = noisy(fft(np.pad(coils, ((0, 0), (0, 0), (0, 0), (3, 3))), (1, 2, 3)), 0.002)
    readouts = [readout(kspace[:, z, y], line=y, partition=z) for z in range(16) for y in range(16)]
    write_raw("raw.h5", header((12, 16, 16), (6, 16, 14), (12, 32, 48), (6, 32, 42)), readouts)
    run(f"raw.h5 {QUICK} -o out.nii")
    nifti = nibabel.load("out.nii")
    assert nifti.header.get_zooms() == (1, 2, 3) and nifti.header.get_xyzt_units()[0] == "mm"
    assert score(nifti.get_fdata().T, volume[1:15]) > 30


@pytest.mark.parametrize("stored", [True, False])
def test_raw_spokes(run, stored):
    points = SPOKES[..., ::-1] / 32 if stored else [None] * 24
    readouts = [readout(RADIAL[:, line], trajectory=points[line], line=line) for line in range(24)]
    write_raw("raw.h5", header((64, 24, 1), (32, 32, 1), (128, 128, 5), (64, 64, 5), "radial"), readouts)
    if not stored:
        assert "--trajectory" in run("raw.h5 -o out.npy", status=2)
        np.save("k.npy", SPOKES)
    run(f"raw.h5 {'' if stored else '--trajectory k.npy'} {QUICK} -o out.npy --figure figure.png")
    assert score(np.load("out.npy"), IMAGE) > 30


@pytest.mark.parametrize("coils", [1, 4])
def test_fastmri_is_cropped_and_its_padding_is_no_data(run, coils):
    images = np.pad(COILS if coils > 1 else IMAGE, [(0, 0)] * (coils > 1) + [(16, 16), (4, 4)])
    kspace = noisy(fft(images)) * (abs(np.arange(40) - 19.5) < 17)
    with h5py.File("a.h5", "w") as file:
        file["kspace"] = np.stack([kspace, 2 * kspace]).astype(np.complex64)
        file["ismrmrd_header"] = header((64, 40, 1), (32, 30, 1), (64, 80, 3), (32, 60, 3))
    np.save("mask.npy", np.arange(40) != 9)
    assert "padding" in run(f"a.h5 --mask mask.npy {QUICK} -o out.nii")
    nifti = nibabel.load("out.nii")
    assert nifti.header.get_zooms() == (2, 1, 3)
    assert score(nifti.get_fdata().T, np.stack([IMAGE, 2 * IMAGE])[..., 1:31]) > 32


@pytest.mark.parametrize("sides", [(1, 32, 28), (32, 1, 28), (32, 28, 1)], ids=str)
def test_bart_gets_its_dimensions_back(run, sides):
    kspace = np.moveaxis(noisy(fft(COILS[..., 2:30])), 0, -1).reshape(*sides, 4, *[1] * 6, 1) * [1, 2]
    write_bart(Path("k"), kspace)
    run(f"k.cfl {QUICK} -o out.cfl")
    image = read_bart(Path("out"))
    assert image.shape == (*sides, *[1] * 7, 2, *[1] * 5)
    assert score(image.squeeze(), IMAGE[:, 2:30, None] * [1, 2]) > 32


def test_volumes_from_bart_and_from_an_array(run):
    kspace = noisy(fft(ring_coils(4, 32)[:, None] * VOLUME, (1, 2, 3))) * lines(32, 2, 14)
    write_bart(Path("k"), np.moveaxis(kspace, 0, -1))
    np.save("k.npy", kspace)
    run(f"k.cfl {QUICK} -o out.cfl --figure figure.png")
    run(f"k.npy --volume --slices 2:4 {QUICK} -o out.npy")
    image = read_bart(Path("out"))
    assert image.shape[:4] == (6, 32, 32, 1) and score(image.squeeze(), VOLUME) > 33
    np.testing.assert_allclose(np.load("out.npy"), image.squeeze()[2:4], atol=1e-4)


def test_bart_spokes_that_turn_from_frame_to_frame(run):
    frames = np.split(spokes(48, 32), 2)
    kspace = np.stack([noisy(direct_sum(COILS, points)).T[None] for points in frames], -1)
    write_bart(Path("k"), kspace.reshape(1, 64, 24, 4, 1, 2))
    write_bart(Path("t"), np.stack([for_bart(points) for points in frames], -1).reshape(3, 64, 24, 1, 1, 2))
    assert "--trajectory" in run("k.cfl -o out.cfl", status=2)
    run(f"k.cfl --trajectory t.cfl {QUICK} -o out.cfl")
    image = read_bart(Path("out"))
    assert image.shape[:6] == (32, 32, 1, 1, 1, 2) and score(image.squeeze(), IMAGE[..., None]) > 30


@pytest.mark.skipif(not shutil.which("bart"), reason="needs Debian's bart")
def test_barts_own_tools_agree_on_orientation_and_scale(run):
    def bart(line):
        return subprocess.run(["bart", *line.split()], check=True, capture_output=True, text=True).stdout

    write_bart(Path("truth"), IMAGE)
    bart("traj -r -x 64 -y 40 long")
    bart("scale 0.5 long t")
    bart("nufft t truth k")
    run(f"k --trajectory t --size 32 {QUICK} -o out.cfl")
    assert float(bart("nrmse truth out")) < 0.05


def test_matlab_arrays_with_the_samples_first_and_a_complex_trajectory_in_radians(run):
    scipy.io.savemat("a.mat", {"kspace": RADIAL.T, "traj": (SPOKES @ [1, 1j]).T * np.pi / 16})
    assert "--size" in run("a.mat --trajectory a.mat -o out.npy", status=2)
    assert "radians" in run(f"a.mat --trajectory a.mat --size 32 {QUICK} -o out.npy")
    assert score(np.load("out.npy"), IMAGE) > 30


def test_a_trajectory_of_the_wrong_length(run):
    np.save("k.npy", RADIAL)
    np.save("t.npy", SPOKES[:, 1:])
    assert "24×63 samples" in run("k.npy --trajectory t.npy -o out.npy", status=2)
    assert not Path("out.npy").exists()


def test_the_layout_is_found_once_so_that_an_empty_slice_follows_the_others(run):
    coils = np.stack([1e-3 * COILS, COILS, COILS])
    np.save("k.npy", np.fft.ifftshift(noisy(fft(np.fft.fftshift(coils, (2, 3)))) * lines(32, 2), (2, 3)))
    said = run(f"k.npy {QUICK} -o out.npy")
    assert said.count("zero frequency at its edge") == said.count("split across") == 1
    assert score(np.load("out.npy"), np.stack([0 * IMAGE, IMAGE, IMAGE])) > 32


def test_deepinvs_channels_and_mask(run):
    kspace = noisy(fft(IMAGE))
    np.save("k.npy", np.stack([kspace.real, kspace.imag])[None])
    np.save("mask.npy", np.broadcast_to(np.arange(32) % 9 != 3, (1, 2, 32, 32)))
    assert "real and imaginary" in run(f"k.npy --mask mask.npy {QUICK} -o out.npy")
    assert score(np.load("out.npy"), IMAGE) > 32


TURNS = np.arange(32) % 2 == np.arange(2)[:, None]  # the lines of two frames


def film(coils, fading=1.0):
    return noisy(fft(np.stack([coils, fading * coils]))) * TURNS[:, None, :, None]


@pytest.mark.parametrize("form", ["array", "raw"])
def test_frames_that_take_turns_get_their_maps_from_the_mean(run, form):
    kspace = film(COILS)
    name = "film.npy" if form == "array" else "film.h5"
    np.save("film.npy", kspace)
    readouts = [readout(kspace[line % 2, :, line], line=line, repetition=line % 2) for line in range(32)]
    write_raw("film.h5", header((32, 32, 1), (32, 32, 1), (64, 64, 5), (64, 64, 5)), readouts)
    said = run(f"{name} {QUICK} --slices 1 -o out.npy")
    assert "found from their mean" in said and "ghosts" not in said
    assert score(np.load("out.npy"), IMAGE) > 35


def test_a_mean_with_ghosts_is_doubted(run):
    np.save("film.npy", film(COILS, fading=0.8))
    assert "has ghosts" in run(f"film.npy {QUICK} -o out.npy")


def test_each_slice_of_a_film_has_its_own_mean(run):
    other = np.roll(COILS, 1, 0)[:, ::-1]
    kspace = np.stack([film(COILS), film(other)], axis=1)  # (time, slices, coils, H, W)
    with pytest.warns(InputWarning, match="found from their mean"):
        images = pnp.mri(kspace, prior="tv", iterations=25).image
    write_bart(Path("film.cfl"), kspace.transpose(3, 4, 2, 0, 1).reshape(32, 32, 1, 4, *[1] * 6, 2, 1, 1, 2))
    run(f"film.cfl {QUICK} -o out.npy")
    for found in (images[0], np.load("out.npy")[::2]):
        assert min(score(found[0], IMAGE), score(found[1], IMAGE[::-1])) > 30


def write_marker(centres, directions, marker):
    """Slices of a body with a bright spot, which lies at `marker` in the patient's frame."""
    read, phase, normal = directions
    rows, columns = np.indices((32, 32)) - 16
    readouts = []
    for number, centre in enumerate(centres):
        voxels = centre + 2 * columns[..., None] * read + 3 * rows[..., None] * phase
        image = IMAGE + 5 * np.exp(-np.square(voxels - marker).sum(-1) / 8)
        place = {"position": centre, "read_dir": read, "phase_dir": phase, "slice_dir": normal}
        place = {name: tuple(value) for name, value in place.items()}
        readouts += [readout(fft(image)[None, line], line=line, slice=number, **place) for line in range(32)]
    write_raw("raw.h5", header((32, 32, 1), (32, 32, 1), (64, 96, 5), (64, 96, 5)), readouts)


@pytest.mark.parametrize("slices", ["0:4", "0:4:2", "2", "3,2,1"])
@pytest.mark.parametrize("seed", [0, 1])
def test_a_nifti_result_lies_where_the_scanner_says(run, seed, slices):
    directions = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3))).Q
    centres = np.array([12, -30, 45]) + np.outer([7, 0, 21, 14], directions[2])
    marker = centres[3] + 10 * directions[0] - 9 * directions[1]
    write_marker(centres, directions, marker)
    run(f"raw.h5 {QUICK} --slices {slices} -o out.nii")
    nifti = nibabel.load("out.nii")
    brightest = np.unravel_index(nifti.get_fdata().argmax(), nifti.shape)
    np.testing.assert_allclose((nifti.affine @ [*brightest, 1])[:3], marker * [-1, -1, 1], atol=0.01)
    assert nifti.header["sform_code"] == 1 and nifti.header.get_xyzt_units()[0] == "mm"


def test_slices_that_no_affine_can_place_are_named(run):
    write_marker(np.outer([0, 5, 15], [0, 0, 1]), np.eye(3), marker=0)
    assert "not one stack of even" in run(f"raw.h5 {QUICK} -o out.nii")
