"""Microscopes' files through the command line, held against the library's results for their parts."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import convolve, gaussian_filter

import pnp
from pnp.cli import main
from pnp.io.metadata.lengths import Voxel
from pnp.solvers import Result
from pnp.tasks.image.deblur import Deblur
from pnp.tasks.image.denoise import Denoise
from pnp.tasks.image.imaging import Imaging
from pnp.tasks.image.microscopy.optics import Optics, optical_psf
from tests.support import sample, stand_in_for

SCENE = sample("camera", 32)
QUICK = {"prior": "tv", "iterations": 5}
QUICKLY = "--prior tv --iterations 5"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def run(capsys):
    def command(line, status=0):
        assert main([*line.split(), "--overwrite"]) == status
        return capsys.readouterr()

    return command


@pytest.fixture
def calls(monkeypatch):
    """What `deblur` and `denoise` are given. They return the image."""
    given = []

    def task(image, **keywords):
        given.append(keywords | {"image": image})
        return Result.direct(image.astype("f4"))

    stand_in_for(monkeypatch, Deblur, task)
    stand_in_for(monkeypatch, Denoise, task)
    return given


def imagej(path, pixels, axes, dz=0.2, **metadata):
    metadata = {"axes": axes, "spacing": dz, "unit": "um", **metadata}
    tifffile.imwrite(path, pixels.astype("f4"), imagej=True, resolution=(10, 10), metadata=metadata)


def dyes(rng, count):
    """(H, W, C), each channel eight times as bright and as noisy as the one before."""
    return np.dstack([8**c * rng.normal(np.rot90(SCENE, c), 0.05) for c in range(count)]).astype("f4")


def point(widths, shape=(7, 9, 9)):
    psf = np.zeros(shape)
    psf[tuple(side // 2 for side in shape)] = 1
    return gaussian_filter(psf, widths, mode="constant").astype("f4")


@pytest.mark.parametrize(("name", "count"), [("a.tif", 2), ("a.tif", 3), ("a.tif", 5), ("a.npy", 3), ("a.npy", 4)])
def test_each_channel_is_restored_as_if_alone(run, rng, name, count):
    pixels = dyes(rng, count)
    imagej("a.tif", np.moveaxis(pixels, -1, 0), "CYX")
    np.save("a.npy", pixels)
    said = run(f"denoise {name} -o out.npy --json {QUICKLY}")
    alone = [pnp.denoise(pixels[..., c], **QUICK) for c in range(count)]
    assert_array_equal(np.load("out.npy"), np.dstack([result.image for result in alone]))
    assert json.loads(said.out)["settings"]["sigma"] == [result.settings["sigma"] for result in alone]
    assert ("--channels colour" in said.err) == (name == "a.npy")


def test_holes_are_filled_in_each_channel_of_each_frame(run, rng):
    pixels = np.stack([np.moveaxis(dyes(rng, 2), -1, 0)] * 4).reshape(2, 2, 2, 32, 32)
    holes = rng.random((2, 32, 32)) < 0.1
    imagej("a.tif", pixels, "TZCYX")
    np.save("holes.npy", holes)
    run(f"inpaint a.tif --mask holes.npy -o out.tif {QUICKLY}")
    assert_array_equal(tifffile.imread("out.tif")[1, 1, 0], pnp.inpaint(pixels[1, 1, 0], holes[1], **QUICK).image)


@pytest.mark.parametrize(
    ("name", "flag", "shapes"),
    [
        ("photo.npy", "", [(32, 32, 3)]),
        ("photo.npy", "--channels separate", [(32, 32)] * 3),
        ("opaque.npy", "", [(32, 32, 3)]),
        ("opaque.npy", "--channels separate", [(32, 32)] * 4),
        ("dyes.npy", "--channels colour", [(32, 32, 3)]),
    ],
)
def test_colours_stay_together_and_a_flag_overrides_the_guess(run, rng, calls, name, flag, shapes):
    photo = SCENE[..., None] * [1, 0.7, 0.4]
    np.save("photo.npy", photo)
    np.save("opaque.npy", np.dstack([photo, np.ones((32, 32))]))
    np.save("dyes.npy", dyes(rng, 4))
    assert "--channels" not in run(f"denoise {name} {flag} -o out.npy").err
    assert [call["image"].shape for call in calls] == shapes
    assert_allclose(np.load("out.npy"), np.load(name), rtol=1e-6)


@pytest.mark.parametrize("kernels", ["both.tif", "first.npy", "last.npy", "0.tif --kernel 1.tif"])
def test_each_volume_comes_alone_with_its_channels_psf(run, rng, calls, kernels):
    pixels = rng.random((3, 8, 2, 12, 14)).astype("f4")
    psfs = np.stack([point(0.7), point(1)])
    imagej("a.tif", pixels, "TZCYX")
    imagej("both.tif", psfs.swapaxes(0, 1), "ZCYX")
    np.save("first.npy", psfs)
    np.save("last.npy", np.moveaxis(psfs, 0, -1))
    for channel, psf in enumerate(psfs):
        imagej(f"{channel}.tif", psf, "ZYX")
    said = run(f"deblur a.tif --kernel {kernels} --sigma 0.3 -o out.tif --reference a.tif --json")
    assert_array_equal(tifffile.imread("out.tif"), pixels)
    assert json.loads(said.out)["psnr"] > 100 and "warning" not in said.err
    for call, (frame, channel) in zip(calls, np.ndindex(3, 2), strict=True):
        assert_array_equal(call["image"], pixels[frame, :, channel])
        assert_array_equal(call["kernel"], psfs[channel])
        assert_allclose(call["spacing"], (0.2, 0.1, 0.1))


def test_a_psf_of_other_channels_than_the_stacks_is_averaged(run, rng, calls):
    psfs = np.stack([point(0.7), point(1)])
    imagej("a.tif", rng.random((8, 12, 14)), "ZYX")
    imagej("both.tif", psfs.swapaxes(0, 1), "ZCYX")
    assert "averaged" in run("deblur a.tif --kernel both.tif -o out.tif").err
    assert_allclose(calls[0]["kernel"], psfs.mean(0), rtol=1e-5)


@pytest.fixture
def settings(monkeypatch):
    """Those of each image that `deblur` or `denoise` restores in full."""
    found = []
    restore = Imaging.restore

    def watched(self, *arguments):
        result = restore(self, *arguments)
        if self.choices.iterations != 1:
            found.append(dict(result.settings))
        return result

    monkeypatch.setattr(Imaging, "restore", watched)
    return found


def test_frames_share_the_noise_scale_and_weight_of_a_typical_one(run, rng, settings):
    pixels = rng.normal(0, 1, (5, 2, 2, 32, 32)) * np.array([[1, 10], [3, 30]])[..., None, None]
    pixels[2] = 0  # the shutter stayed closed
    imagej("a.tif", pixels, "TZCYX")
    run(f"denoise a.tif -o out.tif --neighbours 0 {QUICKLY}")
    shared = np.reshape([[each[name] for name in ("sigma", "scale", "weight")] for each in settings], (5, 4, 3))
    assert (np.delete(shared, 2, axis=0) == shared[0]).all()
    assert_allclose(shared[0, :, 0], [1, 10, 3, 30], rtol=0.15)


def test_a_mostly_blank_film_keeps_its_other_frames(run, rng):
    film = np.zeros((6, 32, 32))
    film[0] = rng.normal(SCENE, 0.02)
    imagej("a.tif", film, "TYX")
    run("denoise a.tif -o out.npy")
    assert_allclose(np.load("out.npy"), film, atol=0.2)


def test_bleaching_frames_share_their_gain(run, rng, settings):
    light = np.array([400, 100, 25])[:, None, None]
    imagej("a.tif", 3 * rng.poisson(light, (3, 32, 32)), "TYX")
    run("denoise a.tif --noise poisson --neighbours 0 -o out.npy")
    assert [each["gain"] for each in settings] == [pytest.approx(3, rel=0.2)] * 4  # the typical frame comes first
    assert ((np.load("out.npy") / 3 - light).std((1, 2)) < light.ravel() ** 0.5 / 3).all()


def test_a_still_part_of_a_film_does_not_flicker(run, rng):
    film = np.stack([rng.normal(SCENE, 0.05)] * 3).astype("f4")
    film = np.concatenate([film, rng.normal(0.5, [[[0.02]], [[0.05]], [[0.1]]], (3, 32, 32))], axis=2)

    def flicker(axes):
        imagej("a.tif", film, axes)
        run("denoise a.tif -o out.npy")
        return np.load("out.npy")[..., :16].std(axis=0).mean()

    assert flicker("TYX") < flicker("ZYX") / 3


def test_a_bead_is_prepared_unless_the_flag_says_no(run, rng, calls):
    bead = 100 + 5000 * np.roll(point((2, 1, 1), (25, 15, 15)), 3, axis=1)
    imagej("a.tif", rng.random((12, 20, 20)), "ZYX")
    imagej("bead.tif", bead, "ZYX", dz=100, zunit="nm")
    np.save("shake.npy", bead[12])
    said = run("deblur a.tif --kernel bead.tif -o out.tif").err
    assert all(word in said for word in ("background of 100", "centred", "resampled", "cropped", "--raw-kernel"))
    psf = calls[0]["kernel"]
    assert_allclose(psf / psf.sum(), point(1, psf.shape), atol=0.003)
    for kernel, expected in (("bead.tif --raw-kernel", bead), ("shake.npy --raw-kernel", bead[12])):
        assert "Prepared" not in run(f"deblur a.tif --kernel {kernel} -o out.tif").err
        assert_array_equal(calls[-1]["kernel"], expected)


@pytest.mark.parametrize(
    ("spacing", "resampled"),
    [("", False), ("2,1,1", False), ("200,100,100", False), ("0.4,0.1,0.1", True), ("4,1,1", True), ("9,3,3", False)],
)
def test_the_spacing_says_whether_a_psf_is_resampled(run, rng, calls, spacing, resampled):
    np.save("a.npy", rng.random((12, 20, 20)))
    imagej("psf.tif", point(1), "ZYX")
    flag = f"--spacing {spacing}" * bool(spacing)
    run(f"deblur a.npy --kernel psf.tif {flag} -o out.npy")
    assert (calls[0]["kernel"].shape != (7, 9, 9)) == resampled


def test_the_optics_come_from_the_flags_or_else_from_the_file(run, rng, calls):
    scale = {"PhysicalSizeX": 0.2, "PhysicalSizeZ": 0.5, "Channel": {"EmissionWavelength": [450, 650]}}
    tifffile.imwrite("a.ome.tif", rng.random((2, 5, 16, 16)), metadata={"axes": "CZYX", **scale})
    assert "in air" in run("deblur a.ome.tif --kernel widefield --na 0.8 -o out.tif").err
    run("deblur a.ome.tif --kernel widefield --na 0.8 --wavelength 500 --wavelength 0.6 --immersion oil -o out.tif")
    for call, (index, wavelength) in zip(calls, [(1, 0.45), (1, 0.65), (1.515, 0.5), (1.515, 0.6)], strict=True):
        expected = optical_psf(Optics(0.8, index, wavelength, wavelength), Voxel(0.5, 0.2, 0.2), (5, 16, 16))
        assert_allclose(call["kernel"], expected, rtol=1e-6)


def test_one_confocal_image_is_sharpened(run, rng):
    scene = 1000 * np.kron(rng.random((5, 5)) > 0.5, np.ones((8, 8)))
    psf = optical_psf(Optics(1.4, 1.515, 0.52, 0.486, pinhole=1), Voxel(None, 0.05, 0.05), scene.shape)
    np.save("a.npy", rng.normal(convolve(scene, psf), 5))
    run("deblur a.npy --kernel confocal --na 1.4 --wavelength 520 --spacing 50,50,50 --prior tv -o out.npy")
    assert (np.load("out.npy") - scene).std() < (np.load("a.npy") - scene).std() / 2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--kernel box:3 --kernel box:3 --kernel box:3", "There are 3 kernels"),
        ("--kernel box:3 --kernel psf.npy", "2-D and some 3-D"),
        ("--kernel box:3 --kernel lost.tif", "lost.tif does not exist"),
        ("--kernel box:3 --na 1.4", "--na is for"),
        ("--kernel widefield", "give --na"),
        ("--kernel widefield --na 1.4", "give --wavelength"),
        ("--kernel widefield --na 1.4 --wavelength 5200", "no wavelength"),
        ("--kernel widefield --na 1.4 --wavelength 520", "give --spacing"),
        ("--kernel widefield --na 1.4 --wavelength 520 --immersion honey", "--immersion must be"),
        ("--kernel widefield --na 1.4 --wavelength 520 --immersion water --spacing .2,.1,.1", "higher index"),
        ("--kernel confocal:wide --na 1.4 --wavelength 520", "AIRY_UNITS"),
    ],
)
def test_what_is_missing_or_wrong_is_named(run, flags, message):
    np.save("a.npy", np.ones((6, 8, 8, 2)))
    np.save("psf.npy", point(1))
    assert message in run(f"deblur a.npy {flags} -o out.npy", status=2).err
    assert not Path("out.npy").exists()
