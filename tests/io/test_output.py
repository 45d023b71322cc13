import os

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageCms

from pnp.errors import InputError, InputWarning
from pnp.io import Picture, atomic, check_output, open_stack, read_image, write_image, write_stack


@settings(derandomize=True, deadline=None, database=None, max_examples=80)
@given(st.data(), st.sampled_from(["png", "tif", "pnm", "npy", "h5", "mat", "npz"]), st.sampled_from(["u1", "u2"]))
def test_round_trip(tmp_path_factory, data, suffix, dtype):
    size = data.draw(st.tuples(st.integers(1, 6), st.integers(1, 6)))
    pixels = data.draw(arrays(dtype, size + data.draw(st.sampled_from([(), (3,)]))))
    alpha = data.draw(st.none() | arrays(dtype, size)) if suffix in ("png", "tif") else None
    path = tmp_path_factory.mktemp("trip") / f"a.{suffix}"
    write_image(path, pixels.astype(np.float32), Picture(pixels, alpha))
    picture = read_image(path)
    assert picture.pixels.tolist() == pixels.tolist()
    assert picture.pixels.dtype == (dtype if suffix in ("png", "tif", "pnm") else np.float32)
    assert_array_equal(picture.alpha, alpha)


@pytest.mark.parametrize("suffix", ["png", "tif", "jpg"])
def test_profile_and_resolution_survive(tmp_path, suffix):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    Image.new("RGB", (8, 8), (9, 99, 199)).save(tmp_path / f"a.{suffix}", icc_profile=profile, dpi=(300, 150))
    picture = read_image(tmp_path / f"a.{suffix}")
    write_image(tmp_path / f"b.{suffix}", picture.pixels, picture)
    with Image.open(tmp_path / f"b.{suffix}") as image:
        assert image.info["icc_profile"] == profile
        assert_allclose(np.array(image.info["dpi"], float), (300, 150), atol=0.02)
        assert_allclose(image.getpixel((0, 0)), (9, 99, 199), atol=2)


def test_imagej_spacing_survives(tmp_path):
    metadata = {"axes": "ZYX", "spacing": 0.7, "unit": "um"}
    tifffile.imwrite(tmp_path / "a.tif", np.ones((3, 5, 4), "u2"), imagej=True, resolution=(10, 5), metadata=metadata)
    picture = read_image(tmp_path / "a.tif")
    assert picture.spacing == (0.7, 0.2, 0.1)
    write_image(tmp_path / "b.tif", picture.pixels, picture)
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert tiff.imagej_metadata.items() >= {"spacing": 0.7, "unit": "um", "slices": 3}.items()
        assert tiff.pages[0].resolution == (10, 5)
    write_image(tmp_path / "b.h5", picture.pixels[..., :2], picture)
    assert read_image(tmp_path / "b.h5").spacing == picture.spacing


def test_ome_spacing_survives(tmp_path):
    metadata = {"axes": "ZYX", "PhysicalSizeX": 50, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.1, "PhysicalSizeZ": 2}
    tifffile.imwrite(tmp_path / "a.ome.tif", np.ones((5, 6, 7)), metadata=metadata)
    picture = read_image(tmp_path / "a.ome.tif")
    write_image(tmp_path / "b.tif", picture.pixels, picture)
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        sizes = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
    assert_allclose([sizes[f"PhysicalSize{axis}"] for axis in "ZYX"], (2, 0.1, 0.05))


@pytest.mark.parametrize(
    ("source", "values", "suffix", "stored", "report"),
    [
        ("u2", [-3, 7.6, 66000], "png", [0, 8, 65535], "2 of 3 values were clipped"),
        ("u2", [0, 257 * 7, 65535], "bmp", [0, 7, 255], "0 to 65535 were rescaled"),
        ("i2", [-40000, -5, 40000], "tif", [-40000, -5, 40000], "written as float32"),
        ("f4", [0, 0.2, 0.6], "png", [0, 13107, 39321], "0 to 1 were rescaled"),
        ("f4", [0, 20, 260], "png", [0, 20, 255], "1 of 3 values were clipped"),
        ("f4", [0, 0.002, 0.01], "bmp", [0, 51, 255], "0 to 0.01 were rescaled"),
        ("i2", [-1000, -600, 1000], "bmp", [0, 51, 255], "-1000 to 1000 were rescaled"),
    ],
)
def test_clipping_and_rescaling_are_reported(tmp_path, source, values, suffix, stored, report):
    with pytest.warns(InputWarning, match=report):
        write_image(tmp_path / f"a.{suffix}", np.array([values], float), Picture(np.zeros((1, 3), source)))
    with Image.open(tmp_path / f"a.{suffix}") as image:
        assert np.array(image).tolist() == [stored]


def test_floats_without_a_source_are_float32_tiff(tmp_path, rng):
    pixels = rng.normal(size=(5, 6))
    write_image(tmp_path / "new" / "A.TIF", pixels)
    assert_array_equal(tifffile.imread(tmp_path / "new" / "A.TIF"), pixels.astype("f4"), strict=True)


@pytest.mark.parametrize(("name", "shape"), [("a.jpg", (5, 6)), ("a.png", (5, 6, 4))])
def test_lost_alpha_is_reported(tmp_path, name, shape):
    pixels = np.zeros(shape, "u1")
    with pytest.warns(InputWarning, match="transparency"):
        write_image(tmp_path / name, pixels, Picture(pixels, np.zeros((5, 6), "u1"), 255))


def test_complex_values(tmp_path, rng):
    pixels = (rng.random((5, 6)) + 1j * rng.random((5, 6))).astype("c8")
    for suffix in ("npy", "mat", "cfl"):
        write_image(tmp_path / f"a.{suffix}", pixels)
        assert_array_equal(read_image(tmp_path / f"a.{suffix}").pixels, pixels)
    assert_array_equal(np.load(tmp_path / "a.npy"), pixels)
    assert_array_equal(scipy.io.loadmat(tmp_path / "a.mat")["image"], pixels)
    assert_array_equal(np.fromfile(tmp_path / "a.cfl", "c8"), pixels.T.ravel())


@pytest.mark.parametrize("suffix", ["tif", "npy", "h5", "npz", "cfl"])
def test_write_stack(tmp_path, rng, suffix):
    pixels = rng.random((3, 5, 6), np.float32)
    path = tmp_path / f"a.{suffix}"
    for wrong in (2, 4):
        with pytest.raises(InputError, match="slice"):
            write_stack(path, iter(pixels), wrong, None)
        assert not path.exists()
    write_stack(path, iter(pixels), 3, None)
    assert_array_equal(read_image(path).pixels, pixels)
    if peer := {"tif": tifffile.imread, "npy": np.load, "h5": lambda p: h5py.File(p)["image"][()]}.get(suffix):
        assert_array_equal(peer(path), pixels)


def test_a_streamed_stack_keeps_its_alpha(tmp_path, rng):
    pixels = rng.integers(0, 256, (2, 5, 6, 4), "u1")
    tifffile.imwrite(tmp_path / "a.tif", pixels)
    with open_stack(tmp_path / "a.tif") as picture:
        write_stack(tmp_path / "b.tif", (plane + 0.1 for plane in picture.pixels), 2, picture)
    assert_array_equal(tifffile.imread(tmp_path / "b.tif"), pixels)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("old.png", {}, "--overwrite"),
        ("old.cfl", {}, "old.hdr already exists"),
        ("a.xyz", {}, "extension"),
        ("old.png/a.png", {}, "cannot be written"),
        ("a.png", {"stack": True}, "stack"),
        ("a.tif", {"complex_values": True}, "complex"),
    ],
)
def test_check_output_refuses(tmp_path, name, options, message):
    (tmp_path / "old.png").touch()
    (tmp_path / "old.hdr").touch()
    with pytest.raises(InputError, match=message):
        check_output(tmp_path / name, **options)


def test_check_output_creates_nothing(tmp_path):
    check_output(tmp_path / "new" / "a.png")
    assert not list(tmp_path.iterdir())


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "a.txt"
    path.write_text("old")
    mode = os.stat(path).st_mode
    with pytest.raises(KeyboardInterrupt), atomic(path, overwrite=True) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    with atomic(path, overwrite=True) as temporary:
        temporary.write_text("new")
    assert (path.read_text(), os.stat(path).st_mode) == ("new", mode)


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    with pytest.raises(InputError, match="exists"), atomic(tmp_path / "a") as temporary:
        temporary.write_text("ours")
        (tmp_path / "a").write_text("theirs")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["theirs"]
