"""The lens's own softness, which is left in the result of an estimated shake."""

import numpy as np
import pytest
from scipy import ndimage

import pnp
from pnp.automatic.options import Choices
from pnp.errors import InputError
from pnp.tasks.image.blind.search import Blind
from pnp.tasks.image.deblur import Deblur
from pnp.tasks.image.softness import thicknesses
from pnp.tasks.image.spectrum import fit_spectrum
from tests.blur_support import CAMERA, gaussian, hook, photographed

SCENE = CAMERA[20:220, 30:230]
PATH = hook(18, 31)
THICK_PATH = ndimage.gaussian_filter(PATH, 1.1)


@pytest.mark.parametrize("degrees", [0, 30, 45])
@pytest.mark.parametrize("thickness", [0.8, 1.5])
def test_a_paths_thickness_is_measured_across_it(thickness, degrees):
    down, across = np.indices((81, 81)) - 40
    cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    ridge = np.exp(
        -(((down * cosine - across * sine) / thickness) ** 2 + ((down * sine + across * cosine) / 10) ** 2) / 2
    )
    assert thicknesses(ridge, (0.1,))[0] == pytest.approx(thickness, rel=0.08)


def as_if_found(frame, kernel):
    return Deblur(choices=Choices(), found=Blind(kernel / kernel.sum(), {}, [])).run(frame)


@pytest.mark.filterwarnings("ignore::pnp.errors.InputWarning")
def test_a_kernel_that_was_found_too_thick_leaves_the_scene_as_soft_as_it_was_and_a_given_one_is_undone_whole():
    frame, _ = photographed(ndimage.gaussian_filter(SCENE, 0.4), PATH, 0.002)
    estimate = ndimage.rotate(THICK_PATH, 8, reshape=False, order=1)
    ours = as_if_found(frame, estimate)
    crisp = pnp.deblur(frame, estimate)
    assert 0.7 < ours.settings["softness"] <= 1.2
    assert "softness" not in crisp.settings
    expected = ndimage.gaussian_filter(crisp.image, ours.settings["softness"], mode="nearest")
    np.testing.assert_allclose(ours.image, expected, atol=1e-4)


@pytest.mark.parametrize("kernel", [PATH, THICK_PATH, gaussian(1.5)], ids=["thin", "thick", "round"])
def test_an_exact_kernel_is_undone_whole(kernel):
    frame, _ = photographed(SCENE, kernel)
    assert "softness" not in as_if_found(frame, kernel).settings


def test_a_wrong_defocus_is_undone_whole():
    frame, _ = photographed(SCENE, pnp.io.read_kernel("disk:3"), 0.002)
    assert "softness" not in as_if_found(frame, pnp.io.read_kernel("disk:4")).settings


@pytest.mark.parametrize("prior", [None, "tv"])
def test_a_given_softness_is_a_gaussian_on_the_result(prior):
    frame, _ = photographed(SCENE[:90, :90], PATH)
    crisp, soft = (pnp.deblur(frame, PATH, prior=prior, softness=softness).image for softness in (0, 1.5))
    np.testing.assert_allclose(soft, ndimage.gaussian_filter(crisp, 1.5, mode="nearest"), atol=1e-4)


@pytest.mark.parametrize("softness", [-1, 6, float("nan")])
def test_a_softness_that_cannot_be_is_refused(softness):
    with pytest.raises(InputError, match="softness must be from 0 to 5"):
        pnp.deblur(SCENE, PATH, softness=softness)


def test_a_volume_takes_no_softness():
    with pytest.raises(InputError, match="give none with a 3-D kernel"):
        pnp.deblur(np.ones((8, 20, 20)), np.ones((3, 3, 3)), softness=1)


def test_a_soft_photograph_shows_its_kernels_error_in_the_low_frequencies():
    kernel = ndimage.gaussian_filter(hook(34, 55), 1.0)
    frame, _ = photographed(ndimage.gaussian_filter(np.pad(CAMERA, 60, "symmetric"), 0.8), kernel, 0.001)

    def error(given, may_be_soft):
        return fit_spectrum(frame[None], given, False, may_be_soft=may_be_soft).kernel_error / (given**2).sum()

    wrong = ndimage.gaussian_filter(ndimage.rotate(hook(34, 55), 10, reshape=False, order=1), 1.0)
    assert error(wrong, True) > max(0.1, 3 * error(wrong, False))
    assert error(kernel, True) == error(kernel, False) < 0.01
