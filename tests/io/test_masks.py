import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image
from scipy.ndimage import uniform_filter1d

from pnp.errors import InputError, InputWarning
from pnp.io import read_mask

HOLE = np.pad(np.ones((6, 9), bool), ((3, 11), (5, 16)))
WHITE = HOLE.astype("u1") * 255


def test_every_form_of_mask(tmp_path, rng):
    images = {
        "bits.png": HOLE,
        "ones.png": HOLE.astype("u1"),
        "labels.png": HOLE * rng.integers(1, 4, HOLE.shape, "u1"),
        "deep.png": HOLE.astype("u2") * 65535,
        "soft.png": uniform_filter1d(WHITE, 3),
        "lossy.jpg": WHITE,
        "red.png": np.dstack([WHITE, 0 * WHITE, 0 * WHITE]),
        "opaque.png": np.dstack([WHITE, WHITE, WHITE, WHITE | 255]),
        "erased.png": np.dstack([rng.integers(0, 256, (*HOLE.shape, 3), "u1"), ~WHITE]),
    }
    for name, pixels in images.items():
        Image.fromarray(pixels).save(tmp_path / name, quality=40)
    np.save(tmp_path / "bool.npy", HOLE)
    np.savez(tmp_path / "both.npz", image=rng.random(HOLE.shape), mask=HOLE * 1.0)
    for path in tmp_path.iterdir():
        assert_array_equal(read_mask(path, HOLE.shape), HOLE, err_msg=path.name, strict=True)
        assert_array_equal(read_mask(path, (*HOLE.shape, 3), invert=True), ~HOLE)


@pytest.mark.parametrize("alpha", [WHITE, ~WHITE], ids=["painted", "cut"])
def test_one_colour_with_alpha_marks_the_smaller_part(tmp_path, alpha):
    Image.fromarray(np.dstack([0 * WHITE, alpha])).save(tmp_path / "m.png")
    with pytest.warns(InputWarning, match="smaller"):
        assert_array_equal(read_mask(tmp_path / "m.png", HOLE.shape), HOLE)


def test_wrong_size_gives_both(tmp_path):
    np.save(tmp_path / "m.npy", HOLE)
    with pytest.raises(InputError, match="20×30 but the image is 8×9"):
        read_mask(tmp_path / "m.npy", (8, 9))


def test_a_photograph_is_doubted_and_cut_at_half(tmp_path):
    ramp = np.linspace(0, 1, 600).reshape(20, 30)
    np.save(tmp_path / "m.npy", ramp)
    with pytest.warns(InputWarning, match="largely grey"):
        assert_array_equal(read_mask(tmp_path / "m.npy", (20, 30)), ramp > 0.5)
