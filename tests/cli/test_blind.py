import json
import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, PngImagePlugin

from pnp import io
from pnp.cli import main
from pnp.io.metadata.curves import carries_srgb_curve
from tests.blur_support import CAMERA, GREY_ASTRONAUT, hook, photographed
from tests.support import psnr

FRAME, TRUTH = photographed(GREY_ASTRONAUT[:160, 40:200], hook(10, 15))
PHOTO = Image.fromarray(np.round(255 * FRAME).clip(0, 255).astype(np.uint8))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PHOTO.save("photo.png")


@pytest.mark.parametrize("suffix", ["npy", "tif", "png"])
def test_a_saved_kernel_reproduces_the_result(capsys, suffix):
    assert main(f"deblur photo.png -o found.png --save-kernel k.{suffix} --figure f.png".split()) == 0
    assert "Found camera shake" in capsys.readouterr().err
    assert main(f"deblur photo.png -o given.png --kernel k.{suffix}".split()) == 0
    found, given = (np.array(Image.open(name), float) for name in ("found.png", "given.png"))
    assert psnr(found / 255, TRUTH) > psnr(FRAME, TRUTH) + 4
    assert abs(found - given).mean() < 0.3


def test_the_command_says_when_it_found_no_blur(capsys):
    sharp = np.round(255 * CAMERA).astype(np.uint8)
    Image.fromarray(sharp).save("sharp.png")
    assert main(["deblur", "sharp.png", "-o", "same.png"]) == 0
    assert "No blur was found" in capsys.readouterr().err
    np.testing.assert_array_equal(np.array(Image.open("same.png")), sharp)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("photo.png -o out.png --save-kernel k.jpg", "cannot hold a kernel"),
        ("photo.png -o out.png --save-kernel taken.npy", "--overwrite"),
        ("photo.png -o out.png --save-kernel photo.png --overwrite", "a name of its own"),
        ("photo.png -o out.png --save-kernel out.png", "a name of its own"),
        ("photo.png -o out.png --save-kernel f.png --figure f.png", "a name of its own"),
        ("photo.png -o done/ --save-kernel k.npy", "--overwrite"),
        ("photo.png stack.tif -o out --save-kernel k.npy", "one input"),
        ("stack.tif -o out.tif --save-kernel k.npy", "several images"),
    ],
)
def test_a_kernel_that_cannot_be_saved_is_refused_before_any_work(capsys, line, message):
    Path("taken.npy").write_text("mine")
    tifffile.imwrite("stack.tif", np.stack([FRAME] * 2).astype(np.float32), imagej=True, metadata={"axes": "ZYX"})
    Path("done").mkdir()
    PHOTO.save("done/photo.png")
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    assert main(["deblur", *line.split()]) == 2
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().rglob("*.*")} == before


def exif(colour_space=None, make=None):
    tags = Image.Exif()
    tags[0x0131] = "An editor"
    if make:
        tags[0x010F] = make
    if colour_space:
        tags.get_ifd(0x8769)[0xA001] = colour_space
    return {"exif": tags}


def chunk(name, data):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(name, data)
    return {"pnginfo": chunks}


def profile(gamma=None):
    """sRGB's; or the same with a plain power in place of its curve."""
    data = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    if gamma:
        start = data.index(b"para")
        data = data[: start + 8] + struct.pack(">HHi", 0, 0, round(65536 * gamma)) + data[start + 16 :]
    return {"icc_profile": data}


@pytest.mark.parametrize(
    ("name", "metadata", "expected"),
    [
        ("a.jpg", exif(1, "Camera"), True),
        ("a.jpg", exif(0xFFFF, "Phone"), True),
        ("a.jpg", exif(), False),
        ("a.jpg", {}, False),
        ("a.jpg", exif(1, "Camera") | profile(1.0), False),
        ("a.jpg", {"icc_profile": b"damaged"}, False),
        ("a.tif", profile(), True),
        ("a.tif", profile(2.2), True),
        ("a.png", chunk(b"sRGB", b"\0"), True),
        ("a.png", chunk(b"gAMA", struct.pack(">I", 45455)), True),
        ("a.png", chunk(b"gAMA", struct.pack(">I", 100000)), False),
        ("a.png", {}, False),
    ],
)
def test_only_a_file_that_says_so_carries_the_curve(name, metadata, expected):
    PHOTO.convert("RGB").save(name, **metadata)
    assert carries_srgb_curve(io.read_image(name)) is expected


@pytest.mark.parametrize(
    ("flags", "gamma"), [("", "srgb"), ("--gamma linear", "linear"), ("--noise poisson", "linear")]
)
def test_the_gamma_is_reported_and_can_be_overridden(capsys, flags, gamma):
    PHOTO.crop((0, 0, 48, 48)).save("camera.jpg", quality=98, **exif(1, "Camera"))
    assert main(f"deblur camera.jpg --kernel gaussian:1 --iterations 1 -o out.png --json {flags}".split()) == 0
    assert json.loads(capsys.readouterr().out)["settings"]["gamma"] == gamma
