from contextlib import suppress

import numpy as np
import pytest
import scipy.io
import scipy.ndimage
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from pnp.errors import InputError, InputWarning
from pnp.io import read_kernel

seeded = settings(derandomize=True, deadline=None, database=None)


def test_gaussian_is_scipys():
    impulse = np.pad([[1.0]], 8)
    assert_allclose(read_kernel("gaussian:2"), scipy.ndimage.gaussian_filter(impulse, 2, mode="constant"))


def test_disk_weighs_pixels_by_area():
    y, x = np.meshgrid(*[(np.arange(700) - 349.5) / 100] * 2)
    area = (np.hypot(x, y) < 3).reshape(7, 100, 7, 100).sum(axis=(1, 3))
    assert_allclose(read_kernel("disk:3"), area / area.sum(), atol=1e-4)


def test_box_and_motion():
    assert_allclose(read_kernel("box:4"), np.full((4, 4), 1 / 16))
    assert_allclose(read_kernel("motion:15,0")[7], 1 / 15)
    kernel = read_kernel("motion:15,30")
    down, right = np.indices(kernel.shape).reshape(2, -1)
    variances, axes = np.linalg.eigh(np.cov(right, -down, aweights=kernel.ravel(), bias=True))
    assert np.degrees(np.arctan(axes[1, 1] / axes[0, 1])) == pytest.approx(30, abs=0.5)
    assert np.sqrt(12 * variances[1]) == pytest.approx(15, abs=0.5)


@seeded
@given(st.sampled_from(["gaussian:{}", "Disk:{}", "motion:{},{}"]), st.floats(1e-200, 12), st.floats(-720, 720))
def test_named_kernels_are_centred_and_sum_to_one(form, size, angle):
    kernel = read_kernel(form.format(size, angle))
    assert kernel.min() >= 0 and kernel.sum() == pytest.approx(1)
    assert_allclose(scipy.ndimage.center_of_mass(kernel), np.array(kernel.shape) // 2, atol=1e-9)


@seeded
@given(st.sampled_from(["gaussian", "disk", "motion", "box", "blur"]), st.text("09.,:-e naif", max_size=5))
def test_any_spec_gives_a_kernel_or_a_message(name, arguments):
    with suppress(InputError):
        assert read_kernel(f"{name}:{arguments}").sum() == pytest.approx(1)


@pytest.mark.parametrize("spec", ["gaussian", "gaussian:1,5", "gaussian:1e308", "disk:-1", "box:2.5", "box:99999"])
def test_bad_specs(spec):
    with pytest.raises(InputError, match=spec):
        read_kernel(spec)


def test_every_form_of_file(tmp_path, rng):
    kernel = rng.integers(0, 256, (4, 5), "u1")
    Image.fromarray(kernel).convert("RGB").save(tmp_path / "rgb.png")
    Image.fromarray(kernel).convert("RGBA").save(tmp_path / "rgba.png")
    Image.fromarray(kernel.astype("u2")).save(tmp_path / "16.png")
    np.save(tmp_path / "k.npy", kernel[None, None])
    np.savetxt(tmp_path / "k.csv", kernel, delimiter=",")
    np.savetxt(tmp_path / "ascii.mat", kernel)
    scipy.io.savemat(tmp_path / "k.mat", {"k": kernel, "note": "shake", "sigma": 1})
    for path in tmp_path.iterdir():
        assert_array_equal(read_kernel(path), kernel.astype(float), strict=True)


def test_psf_with_three_planes(tmp_path, rng):
    psf = rng.random((3, 3, 3))
    np.save(tmp_path / "a.npy", psf)
    tifffile.imwrite(tmp_path / "a.tif", psf, photometric="minisblack")
    for path in tmp_path.iterdir():
        assert_array_equal(read_kernel(path), psf)


def test_cell_arrays(reference):
    cells = scipy.io.loadmat(reference / "kernels/kernels_12.mat")["kernels"]
    assert_array_equal(read_kernel(f"{reference}/kernels/kernels_12.mat:kernels/12"), cells[0, 11])
    with pytest.raises(InputError, match=r"kernels/2 \(17×17\)"):
        read_kernel(reference / "kernels/Levin09.mat")
    # The same measured shake, saved in version 7.3 and in version 5.
    shake = read_kernel(f"{reference}/kernels/Levin09.mat:kernels/2")
    assert_allclose(shake, scipy.io.loadmat(reference / "photos/im01_ker02.mat")["f"], atol=1e-6)


@pytest.mark.parametrize(("text", "message"), [("0 0", "all zeros"), ("1 -1", "sums to zero"), ("1 nan", "NaN")])
def test_unusable_kernels(tmp_path, text, message):
    (tmp_path / "k.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_kernel(tmp_path / "k.txt")


def test_dark_on_white_is_doubted(tmp_path):
    np.save(tmp_path / "k.npy", 1 - np.pad([[1.0]], 3))
    with pytest.warns(InputWarning, match="inverting"):
        read_kernel(tmp_path / "k.npy")
