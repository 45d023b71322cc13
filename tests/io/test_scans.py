import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from pnp.errors import InputError
from pnp.io import open_scan, read_angles


@pytest.mark.parametrize(
    ("spec", "expected"),
    [("0:180", [0, 45, 90, 135]), ("90:-90", [90, 45, 0, -45]), ("0:2.1:0.7", [0, 0.7, 1.4]), ("-3:1:2", [-3, -1])],
)
def test_angle_ranges(spec, expected):
    assert_allclose(read_angles(spec, 4), expected)


@pytest.mark.parametrize("spec", ["0:", "5:5", "0:180:0", "0:180:-1", "0:1:179", "0:180:1e-9", "0:1e999", "1:2:3:4"])
def test_bad_angle_ranges(spec):
    with pytest.raises(InputError, match=spec):
        read_angles(spec, 4)


def test_angle_files(tmp_path):
    angles = [0, 1.5, 3.25]
    (tmp_path / "a.csv").write_text("Winkel\n0\n1,5\n3,25\n", "utf-16")
    np.save(tmp_path / "a.npy", angles)
    scipy.io.savemat(tmp_path / "a.mat", {"sinogram": np.ones((3, 4)), "phi": angles, "pitch": 2})
    for path in tmp_path.iterdir():
        assert read_angles(path, 99).tolist() == angles


@pytest.mark.parametrize("axes", ["theta:y:x", "y:theta:x"])
def test_data_exchange(tmp_path, rng, axes):
    data = rng.integers(0, 60000, (4, 3, 8), "u2")
    clean = rng.integers(1000, 1020, (10, 3, 8), "u2")
    flat = clean.copy()
    flat[4, 1, 2] = 60000
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name, values in {"data": data, "data_white": flat}.items():
            file[f"exchange/{name}"] = values if axes == "theta:y:x" else values.swapaxes(0, 1)
        file["exchange/data"].attrs["axes"] = axes
        file["exchange/data_dark"] = np.arange(24).reshape(3, 8)
        file["exchange/theta"] = np.arange(4) * np.pi / 4
        file["exchange/theta"].attrs["units"] = np.bytes_("radians")
    with open_scan(tmp_path / "a.h5") as scan:
        counts, dark, white = scan.raw(1)
    assert scan.slices == 3
    assert_array_equal(counts, data[:, 1])
    assert_array_equal(dark, range(8, 16))
    assert_allclose(white, np.mean(clean[:, 1], axis=0, where=flat[:, 1] < 2000), rtol=1e-6)
    assert_allclose(scan.angles, [0, 45, 90, 135])


def test_plain_sinograms(tmp_path, rng):
    stack = rng.random((2, 6, 7))
    np.save(tmp_path / "stack.npy", stack)
    tifffile.imwrite(tmp_path / "stack.tif", stack)
    tifffile.imwrite(tmp_path / "one.tif", stack[-1])
    np.savetxt(tmp_path / "one.txt", stack[-1])
    for path in tmp_path.iterdir():
        with open_scan(path) as scan:
            data, dark, flat = scan.raw(scan.slices - 1)
        assert_array_equal(data, stack[-1])
        assert (scan.slices, dark, flat, scan.angles) == (1 + (path.stem == "stack"), None, None, None)


def test_tooth(reference):
    with open_scan(reference / "ct/tooth.h5") as scan, h5py.File(reference / "ct/tooth.h5") as file:
        data, dark, flat = scan.raw(1)
        assert_array_equal(data, file["exchange/data"][:, 1])
        assert_allclose(dark, file["exchange/data_dark"][:, 1].mean(axis=0), rtol=0.05)
        assert_allclose(flat, file["exchange/data_white"][:, 1].mean(axis=0), rtol=0.002)
        assert_array_equal(scan.angles, file["exchange/theta"])


def test_helsinki(reference):
    with open_scan(reference / "ct/htc2022_ta_sparse_example.mat") as scan:
        assert (scan.slices, scan.raw(0)[0].shape) == (1, (121, 560))
    assert (scan.source_distance, scan.detector_distance, scan.bin_size) == (410.66, 553.74, 0.2)
    assert_array_equal(scan.angles, np.arange(121) / 2)
