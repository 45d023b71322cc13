"""Grids of kernels, and photographs of a point, as files."""

import json

import numpy as np
import pytest
import tifffile
from PIL import Image, PngImagePlugin

import pnp
from pnp.cli import main
from pnp.io.image.kernel_grids import read_kernel_grid, write_kernel_grid
from tests.blur_support import CAMERA, hook, likeness, photographed, to_srgb

SHAKE = hook(7, 11)
GRID = np.array([[SHAKE, SHAKE.T, SHAKE[::-1]], [SHAKE[:, ::-1], SHAKE, SHAKE.T]])
FRAME = photographed(CAMERA[40:110, 80:170], SHAKE)[0].astype(np.float32)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", FRAME)


def kernel_used(flags):
    assert main(f"deblur in.npy {flags} -o out.npy --save-kernel used.npy --overwrite".split()) == 0
    return np.load("used.npy")


@pytest.mark.parametrize("suffix", ["npy", "tif", "png"])
def test_a_saved_grid_serves_as_either_flag(suffix):
    np.save("given.npy", GRID)
    assert main(f"deblur in.npy --kernel-grid given.npy -o a.npy --save-kernel k.{suffix} --figure f.png".split()) == 0
    for flag in ("--kernel", "--kernel-grid"):
        np.testing.assert_allclose(kernel_used(f"{flag} k.{suffix}"), GRID, atol=1e-5)
    np.testing.assert_allclose(np.load("out.npy"), np.load("a.npy"), atol=0.02)


def test_a_square_number_of_pages_is_a_grid_row_by_row():
    tifffile.imwrite("pages.tif", GRID[:, :2].reshape(4, 11, 11).astype(np.float32), photometric="minisblack")
    np.testing.assert_allclose(read_kernel_grid("pages.tif"), GRID[:, :2], atol=1e-7)


def test_each_bead_of_a_grid_loses_its_background():
    np.save("beads.npy", 100 + 9000 * np.pad(GRID, [(0, 0), (0, 0), (8, 4), (6, 6)]))
    used = kernel_used("--kernel-grid beads.npy")
    assert min(likeness(used[place], GRID[place]) for place in np.ndindex(2, 3)) > 0.99


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--kernel-grid pages.npy", "does not say how its kernels lie"),
        ("--kernel-grid k.png --kernel disk:3", "not both"),
        ("--kernel-grid later.png", "upgrade pnp-restore"),
        ("--kernel-grid k.png --refocus", "its own kernels"),
    ],
)
def test_what_cannot_serve_is_refused(flags, message, tmp_path, capsys):
    np.save("pages.npy", GRID.reshape(6, 11, 11))
    write_kernel_grid(tmp_path / "k.png", GRID, overwrite=False)
    text = PngImagePlugin.PngInfo()
    text.add_text("pnp-restore-kernel-grid", json.dumps({"format": "pnp-restore-kernel-grid", "version": 2}))
    Image.open("k.png").save("later.png", pnginfo=text)
    assert main(f"deblur in.npy {flags} -o out.npy".split()) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("shape", [(60, 70), (2100, 300)], ids=["a crop", "a whole frame"])
def test_a_photograph_of_a_point_is_prepared(shape, capsys):
    room = np.full(shape, 0.002)
    room[12:23, 40:51] += 0.7 * SHAKE / SHAKE.max()
    exif = Image.Exif()
    exif[0x010F], exif.get_ifd(0x8769)[0xA001] = "Camera", 1
    values = np.random.default_rng(0).normal(255 * to_srgb(room), 1.5).round().clip(0, 255)
    Image.fromarray(values.astype(np.uint8)).save("led.jpg", quality=97, exif=exif)
    used = kernel_used("--kernel led.jpg")
    assert likeness(used, SHAKE) > 0.99
    assert max(used.shape) < 25
    assert "undid its sRGB curve" in capsys.readouterr().err


def test_a_drawn_kernel_is_left_as_it_is_though_its_editor_called_it_srgb(capsys):
    drawn = np.rint(255 * np.pad(SHAKE, ((0, 6), (0, 0))) / SHAKE.max()).astype(np.uint8)
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"sRGB", b"\0")
    Image.fromarray(drawn).save("k.png", pnginfo=chunks)
    np.testing.assert_allclose(kernel_used("--kernel k.png"), pnp.io.read_kernel("k.png") / drawn.sum())
    assert "Prepared" not in capsys.readouterr().err
