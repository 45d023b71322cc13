"""Results that pass their type, data that do not fill theirs, and pixels that hold no data."""

import warnings
from contextlib import nullcontext

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from pnp.errors import InputWarning
from pnp.io import Picture, overflow, read_image, write_image, write_stack
from pnp.jobs.scores import Scores


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.mrc", "a.nii.gz"])
@pytest.mark.parametrize(("dtype", "white"), [("u1", 255), ("u2", 4095), ("u2", 65535), ("i2", 32767)])
@pytest.mark.parametrize("bright", [0, 4])
def test_measured_light_outgrows_its_type(tmp_path, monkeypatch, rng, name, dtype, white, bright):
    pytest.importorskip({"a.mrc": "mrcfile", "a.nii.gz": "nibabel"}.get(name, "tifffile"))
    monkeypatch.setattr(overflow, "_MOST_BYTES_IN_MEMORY", 500)
    result = rng.uniform(0, white, (5, 6, 7)).astype("f4")
    result[bright, 2, 2] = 5 * white
    like = Picture(result.astype(dtype), white=white, stack=True, spacing=(2, 0.5, 0.5), unit="µm", ome="ome" in name)
    with pytest.warns(InputWarning, match="written as float32"):
        write_stack(tmp_path / name, iter(result), 5, like)
    picture = read_image(tmp_path / name)
    assert_array_equal(picture.pixels, result, strict=True)
    assert_allclose(picture.spacing, like.spacing)
    assert picture.ome == like.ome
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize("axes", ["ZYX", "ZCYX"])
def test_floats_keep_imagejs_metadata(tmp_path, axes):
    shape = (3, 2, 6, 7) if "C" in axes else (3, 6, 7)
    table = np.tile(np.arange(256, dtype="u1"), (3, 1))
    options = {"metadata": {"axes": axes, "Info": "kept", "LUTs": [table] * 2}}
    if "C" not in axes:
        options = {"metadata": {"axes": axes, "Info": "kept"}, "colormap": table.astype("u2") * 256}
    tifffile.imwrite(tmp_path / "a.tif", np.full(shape, 200, "u1"), imagej=True, **options)
    picture = read_image(tmp_path / "a.tif")
    with pytest.warns(InputWarning, match="float32"):
        write_image(tmp_path / "b.tif", picture.pixels * 3.0, picture)
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert (tiff.series[0].axes, tiff.imagej_metadata["Info"]) == (axes, "kept")
        assert (tiff.asarray() == 600).all()
    assert (read_image(tmp_path / "b.tif").pixels == 600).all()


def test_peaks_of_measured_light_fit_a_png(tmp_path):
    with pytest.warns(InputWarning, match="0 to 327675 were rescaled"):
        write_image(tmp_path / "a.png", np.array([[100.0, 5 * 65535]]), Picture(np.zeros((1, 2), "u2")))
    assert read_image(tmp_path / "a.png").pixels.tolist() == [[20, 65535]]


def test_packed_samples_outgrow_their_bits(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.full((4, 8), 3000, "u2"), bitspersample=12)
    with pytest.warns(InputWarning, match="ends at 4095"):
        write_image(tmp_path / "b.tif", np.full((4, 8), 9000.5), read_image(tmp_path / "a.tif"))
    assert (tifffile.imread(tmp_path / "b.tif") == 9000.5).all()


@pytest.mark.parametrize(
    ("like", "gain"),
    [
        (Picture(np.zeros((5, 6), "u1"), white=255), 2),
        (Picture(np.zeros((5, 6, 3), "u2"), white=65535), 2),
        (Picture(np.zeros((2, 5, 6, 3), "u1"), white=255, stack=True), 2),
        (Picture(np.zeros((5, 6), "u2"), white=65535, colour_chunks=(b"sRGB\0",)), 2),
        (Picture(np.zeros((2, 5, 6), "u2"), white=65535, stack=True), 1.02),
    ],
)
def test_photographs_and_slight_overshoots_are_clipped(tmp_path, like, gain):
    is_photograph = gain == 2
    with warnings.catch_warnings(action="error") if is_photograph else pytest.warns(InputWarning, match="clipped"):
        write_image(tmp_path / "a.tif", np.full(like.pixels.shape, gain * like.white), like)
    assert_array_equal(tifffile.imread(tmp_path / "a.tif"), like.pixels + int(like.white), strict=True)


@pytest.mark.parametrize("bits", [8, 10, 12, 14, 16])
@pytest.mark.parametrize("suffix", ["jpg", "bmp", "webp"])
def test_a_sensors_depth_spans_8_bits(tmp_path, bits, suffix):
    ramp = np.tile(np.linspace(0, 0.9, 64), (16, 1))
    pixels = np.rint(ramp * (2**bits - 1)).astype("u2")
    with pytest.warns(InputWarning, match=f"0 to {2**bits - 1} were rescaled") if bits > 8 else nullcontext():
        write_image(tmp_path / f"a.{suffix}", pixels, Picture(pixels, white=65535))
    with Image.open(tmp_path / f"a.{suffix}") as image:
        assert_allclose(image.convert("L"), 255 * ramp, atol=2)


def test_overshoot_and_no_data_do_not_hide_the_depth(tmp_path):
    pixels = np.array([[65535, 4095, 2048]], "u2")
    with pytest.warns(InputWarning):
        write_image(tmp_path / "a.bmp", np.array([[65535, 9000, 2048.0]]), Picture(pixels, white=65535, no_data=65535))
    with Image.open(tmp_path / "a.bmp") as image:
        assert np.array(image).tolist() == [[0, 255, 128]]


@pytest.mark.parametrize(
    ("dtype", "no_data", "values", "stored"),
    [
        ("u1", 0, [0.2, -7, 3], [1, 1, 3]),
        ("u1", 255, [254.9, 280, 3], [254, 254, 3]),
        ("i2", -9999, [-9999.2, -9998.9, 3], [-10000, -9998, 3]),
        ("u2", 65535, [9e4, 5, 3], [9e4, 5, 3]),
        ("u4", 2**32 - 1, [7, 5, 3], [7, 5, 3]),
        ("f4", -9999, [-9999.00001, 5, 3], [np.nextafter(np.float32(-9999), -np.inf), 5, 3]),
        ("f4", float(np.finfo("f4").min), [7, 5, 3], [7, 5, 3]),
        ("f8", float(np.finfo("f8").min), [7, 5, 3], [7, 5, 3]),
        ("f4", -np.inf, [7, 5, 3], [7, 5, 3]),
        ("f4", np.nan, [7, 5, 3], [7, 5, 3]),
    ],
)
def test_no_data_is_written_exactly_and_nothing_else_becomes_it(tmp_path, dtype, no_data, values, stored):
    like = Picture(np.zeros((1, 4), dtype), no_data=no_data)
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        write_image(tmp_path / "a.tif", np.array([[no_data, *values]], float), like)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert_array_equal(float(tiff.pages.first.tags[42113].value), no_data)
        assert_array_equal(tiff.asarray(), [[no_data, *stored]])


@pytest.mark.parametrize("no_data", [-9999, np.nan])
def test_no_data_has_no_say_in_a_pngs_scale(tmp_path, no_data):
    pixels = np.array([[no_data, 1000, 1200, 2000]], "f4")
    with pytest.warns(InputWarning, match="1000 to 2000 were rescaled"), pytest.warns(InputWarning, match="black"):
        write_image(tmp_path / "a.png", pixels, Picture(pixels, no_data=no_data))
    assert read_image(tmp_path / "a.png").pixels.tolist() == [[0, 0, 13107, 65535]]


def test_a_geotiffs_tags_are_written(tmp_path):
    tags = {33550: (30.0, 30.0, 0.0), 33922: (0, 0, 0, 5e5, 4e6, 0), 34735: (1, 1, 0, 1, 3072, 0, 1, 32633)}
    items = '<Item name="UNITTYPE" sample="0">m</Item><Item name="STATISTICS_MEAN" sample="0">3</Item>'
    like = Picture(np.zeros((4, 5), "i2"), geotiff=tags | {42112: f"<GDALMetadata>{items}</GDALMetadata>"})
    write_image(tmp_path / "a.tif", like.pixels, like)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert {code: tiff.pages.first.tags[code].value for code in tags} == tags
        assert tiff.geotiff_metadata["ProjectedCSTypeGeoKey"] == 32633
        notes = tiff.pages.first.tags[42112].value
    assert "UNITTYPE" in notes and "STATISTICS" not in notes


@pytest.mark.parametrize("blank_rows", [0, 5])
def test_no_data_is_not_scored(tmp_path, rng, blank_rows):
    truth = rng.integers(0, 256, (24, 20), np.uint8)
    Image.fromarray(truth).save(tmp_path / "truth.png")
    result = (truth + rng.normal(0, 9, truth.shape)).clip(0, 255)
    result[:blank_rows] = -9999
    scores = Scores(str(tmp_path / "truth.png"), Picture(result, no_data=-9999))
    scores.add(result)
    pair = truth[blank_rows:].astype(float), result[blank_rows:]
    assert scores.total().psnr == pytest.approx(peak_signal_noise_ratio(*pair, data_range=255))
    assert scores.total().ssim == pytest.approx(structural_similarity(*pair, data_range=255))
