import struct
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

from pnp.errors import InputError, InputWarning
from pnp.io import open_stack, read_image, split_spec, write_image


def png16(pixels):
    """A 16-bit PNG, straight from the specification."""

    def chunk(body):
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    height, width, channels = pixels.shape
    header = struct.pack(">IIBBBBB", width, height, 16, {1: 0, 2: 4, 3: 2, 4: 6}[channels], 0, 0, 0)
    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in pixels)
    return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR" + header) + chunk(b"IDAT" + zlib.compress(rows)) + chunk(b"IEND")


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_16_bit_png_is_read_at_full_depth_whatever_its_name(tmp_path, rng, channels):
    pixels = rng.integers(40000, 65536, (5, 6, channels))
    path = tmp_path / "снимок 1:2.JPG"
    path.write_bytes(png16(pixels))
    picture = read_image(path)
    assert_array_equal(picture.pixels, pixels[..., :3] if channels > 2 else pixels[..., 0])
    assert_array_equal(picture.alpha, None if channels % 2 else pixels[..., -1])
    assert picture.white == 65535


def test_pngsuite_agrees_with_pillow(reference):
    paths = list((reference / "formats/pngsuite").glob("*.png"))
    assert paths
    for path in paths:
        picture = read_image(path)
        with Image.open(path) as image:
            image = ImageOps.exif_transpose(image)
        expected = np.array(image) >> 8 if image.mode == "I;16" else np.array(image.convert("RGBA"))[..., :3]
        ours = picture.pixels >> 8 if picture.white == 65535 else picture.pixels
        assert (np.atleast_3d(ours) == np.atleast_3d(expected)).all(), path.name
        if image.mode in ("P", "RGBA") and picture.white == 255 and picture.alpha is not None:
            assert_array_equal(picture.alpha, np.array(image.convert("RGBA"))[..., 3])


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "webp"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation(tmp_path, rng, suffix, orientation):
    image = Image.fromarray(rng.integers(0, 256, (6, 9, 3), np.uint8))
    exif = Image.Exif()
    exif[274] = orientation
    image.save(tmp_path / f"a.{suffix}", exif=exif)
    with Image.open(tmp_path / f"a.{suffix}") as saved:
        assert_array_equal(read_image(tmp_path / f"a.{suffix}").pixels, ImageOps.exif_transpose(saved))


@pytest.mark.parametrize("suffix", ["jpg", "tif"])
def test_cmyk_becomes_rgb(tmp_path, suffix):
    Image.new("CMYK", (8, 8), (0, 255, 255, 0)).save(tmp_path / f"a.{suffix}")
    with pytest.warns(InputWarning, match="CMYK"):
        assert_allclose(read_image(tmp_path / f"a.{suffix}").pixels[0, 0], (255, 0, 0), atol=2)


@pytest.mark.parametrize(
    ("content", "expected", "white"),
    [
        (b"P6\n# note\n1 1\n65535\n\x9c\x40\x00\x01\x01\x00", [[[40000, 1, 256]]], 65535),
        (b"P5 2 1 255\n\n ", [[10, 32]], 255),
        (b"P2\r\n2 2\r\n1000\r\n0 1\r\n999 1000\r\n", [[0, 1], [999, 1000]], 1000),
        (b"P1\n2 1\n1 0\n", [[0, 255]], 255),
    ],
)
def test_netpbm(tmp_path, content, expected, white):
    (tmp_path / "a").write_bytes(content)
    picture = read_image(tmp_path / "a")
    assert (picture.pixels.tolist(), picture.white) == (expected, white)


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i8", "f2", "f4", "f8"])
@pytest.mark.parametrize(
    "options", [{"byteorder": ">"}, {"compression": "lzw"}, {"tile": (16, 16)}, {"bigtiff": True}], ids=str
)
def test_tiff_encodings(tmp_path, rng, dtype, options):
    pixels = rng.integers(-100, 100, (3, 20, 18)).astype(dtype)
    tifffile.imwrite(tmp_path / "planar.tif", pixels, photometric="rgb", planarconfig="separate", **options)
    tifffile.imwrite(tmp_path / "pages.tif", pixels, photometric="minisblack", **options)
    planar, pages = read_image(tmp_path / "planar.tif"), read_image(tmp_path / "pages.tif")
    assert_array_equal(planar.pixels, pixels.transpose(1, 2, 0), strict=True)
    assert_array_equal(pages.pixels, pixels, strict=True)
    assert (planar.stack, pages.stack) == (False, True)


@pytest.mark.parametrize(
    "name",
    [
        "palette-1c-8b.tiff",
        "miniswhite-1c-1b.tiff",
        "seq-1c-4b-miniswhite-fb92dcae.tiff",
        "shapes_lzw_planar.tif",
        "BigTIFF.tif",
        "shapes_lzw_tiled.tif",
        "rgb-3c-8b.ppm",
        "minisblack-1c-8b.pgm",
        "miniswhite-1c-1b.pbm",
    ],
)
def test_public_tiffs_agree_with_pillow(reference, name):
    path = reference / "formats/tiff" / name
    with Image.open(path) as image:
        assert (np.atleast_3d(read_image(path).pixels) == np.array(image.convert("RGB"))).all()


def test_12_bit_min_is_white(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.array([[0, 95]], "u2"), bitspersample=12, photometric="miniswhite")
    picture = read_image(tmp_path / "a.tif")
    assert (picture.pixels.tolist(), picture.white) == ([[4095, 4000]], 4095)
    write_image(tmp_path / "b.tif", picture.pixels, picture)
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert (tiff.pages[0].bitspersample, tiff.asarray().tolist()) == (12, [[4095, 4000]])


def test_premultiplied_alpha_is_undone(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.full((2, 2, 4), (10, 20, 30, 51), "u1"), extrasamples=["assocalpha"])
    assert read_image(tmp_path / "a.tif").pixels[0, 0].tolist() == [50, 100, 150]


def test_appended_pages_are_a_stack_and_other_sizes_are_reported(tmp_path, rng):
    pixels = rng.random((3, 6, 7))
    for page in pixels:
        tifffile.imwrite(tmp_path / "a.tif", page, append=True)
    assert_array_equal(read_image(tmp_path / "a.tif").pixels, pixels)
    tifffile.imwrite(tmp_path / "a.tif", pixels[0, :2], append=True)
    with pytest.warns(InputWarning, match="separate images"):
        read_image(tmp_path / "a.tif")


@pytest.mark.parametrize(("axes", "flavour"), [("ZCYX", "imagej"), ("ZCYX", "ome"), ("CZYX", "ome")])
def test_hyperstack_channels_go_last_and_come_back(tmp_path, rng, axes, flavour):
    pixels = rng.integers(0, 9999, (2, 5, 6, 7), "u2")
    tifffile.imwrite(tmp_path / "a.tif", pixels, metadata={"axes": axes}, **{flavour: True})
    picture = read_image(tmp_path / "a.tif")
    assert_array_equal(picture.pixels, np.einsum(f"{axes}->ZYXC", pixels))
    write_image(tmp_path / "b.tif", picture.pixels, picture)
    assert_array_equal(tifffile.imread(tmp_path / "b.tif"), np.einsum(f"{axes}->ZCYX", pixels))


@pytest.mark.parametrize(
    ("saved", "read", "stack"),
    [
        ((5, 6, 1), (5, 6), False),
        ((5, 6, 4), (5, 6, 3), False),
        ((1, 1, 5, 6), (5, 6), False),
        ((3, 5, 6), (3, 5, 6), True),
        ((2, 5, 6, 4), (2, 5, 6, 3), True),
    ],
)
def test_array_layouts(tmp_path, saved, read, stack):
    np.save(tmp_path / "a.npy", np.zeros(saved))
    picture = read_image(tmp_path / "a.npy")
    assert (picture.pixels.shape, picture.stack, picture.white) == (read, stack, None)


def test_named_arrays(tmp_path, rng):
    arrays = {"x": rng.random((5, 6)), "y": rng.random((7, 8)), "sigma": 2.0}
    np.savez(tmp_path / "a.npz", **arrays)
    scipy.io.savemat(tmp_path / "a.mat", arrays)
    scipy.io.savemat(tmp_path / "v4.mat", arrays, format="4")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(arrays)
    for path in tmp_path.iterdir():
        assert_array_equal(read_image(f"{path}:y").pixels, arrays["y"])
        with pytest.raises(InputError, match=r"several arrays; pick one of x \(5×6\), y \(7×8\), as in"):
            read_image(path)
        with pytest.raises(InputError, match="no array 'z'"):
            read_image(f"{path}:z")


def test_mat_73_is_transposed_back(tmp_path, rng):
    pixels = rng.random((5, 6, 7))
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["s/volume"] = pixels.T
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    with open_stack(tmp_path / "a.mat") as picture:
        assert_array_equal(picture.pixels[2], pixels[2])
        assert_array_equal(picture.pixels, pixels)


@pytest.mark.parametrize("name", ["a.tif", "a.npy", "fortran.npy", "a.h5"])
def test_stacks_stay_on_disk(tmp_path, rng, name):
    pixels = rng.random((5, 6, 7)).astype(">f4")
    tifffile.imwrite(tmp_path / "a.tif", pixels)
    np.save(tmp_path / "a.npy", pixels)
    np.save(tmp_path / "fortran.npy", np.asfortranarray(pixels))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["a"] = pixels
    with open_stack(tmp_path / name) as picture:
        assert not isinstance(picture.pixels, np.ndarray)
        assert (picture.pixels.shape, len(picture.pixels)) == ((5, 6, 7), 5)
        assert_array_equal(picture.pixels[-2], pixels[3].astype("f4"), strict=True)
        assert_array_equal(picture.pixels[1:3], pixels[1:3])
    with pytest.raises(KeyError), open_stack(tmp_path / name):
        raise KeyError("the caller's errors are not the file's")


@pytest.mark.parametrize("frames", [1, 3])
def test_dicom_rescale(tmp_path, rng, frames):
    pydicom = pytest.importorskip("pydicom")
    stored = rng.integers(0, 4096, (frames, 5, 6), "u2").squeeze()
    data = pydicom.Dataset()
    data.SOPClassUID = pydicom.uid.CTImageStorage
    data.set_pixel_data(stored, "MONOCHROME2", 12)
    data.save_as(tmp_path / "plain", enforce_file_format=True)
    assert read_image(tmp_path / "plain").white == 4095
    data.update({"RescaleSlope": 2, "RescaleIntercept": -1024, "PixelSpacing": [0.5, 0.25], "SliceThickness": 3})
    data.save_as(tmp_path / "ct", enforce_file_format=True)
    picture = read_image(tmp_path / "ct")
    assert_array_equal(picture.pixels, stored * 2.0 - 1024)
    assert (picture.stack, picture.spacing) == (frames > 1, (3, 0.5, 0.25))


@pytest.mark.parametrize("suffix", ["nii", "nii.gz"])
def test_nifti_keeps_its_affine(tmp_path, rng, suffix):
    nibabel = pytest.importorskip("nibabel")
    volume = rng.integers(-999, 999, (5, 6, 3), "i2")
    affine = np.array([[0, -2, 0, 7], [1, 0, 0, 8], [0, 0, 3, 9], [0, 0, 0, 1.0]])
    nibabel.save(nibabel.Nifti1Image(volume, affine), tmp_path / f"a.{suffix}")
    picture = read_image((tmp_path / f"a.{suffix}").rename(tmp_path / "a"))
    assert_array_equal(picture.pixels, volume.T)
    assert (picture.stack, picture.spacing) == (True, (3, 2, 1))
    write_image(tmp_path / f"b.{suffix}", picture.pixels + 0.2, picture)
    result = nibabel.load(tmp_path / f"b.{suffix}")
    assert_array_equal(np.asarray(result.dataobj), volume, strict=True)
    assert_array_equal(result.affine, affine)


def test_split_spec(tmp_path):
    path = tmp_path / "12:30.h5"
    path.touch()
    assert split_spec(path) == (path, None)
    assert split_spec(f"{path}:a/b:c") == (path, "a/b:c")
    with pytest.raises(InputError, match="does not exist"):
        split_spec(tmp_path / "none.png")
    with pytest.raises(InputError, match="folder"):
        split_spec(tmp_path)
