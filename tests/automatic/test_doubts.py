"""Each fault gives a doubt that names it, and the same data without the fault give none."""

import warnings

import numpy as np
import pytest
import torch
from scipy.signal import fftconvolve

import pnp
from pnp.io import read_kernel
from pnp.operators import Radon
from pnp.operators.fourier import to_kspace
from tests.support import coil_maps, random, sample

RNG = np.random.default_rng(0)
KERNEL = read_kernel("motion:11,30")
SCENE = sample("camera", 96)
BLURRED = RNG.normal(fftconvolve(SCENE, KERNEL, "valid"), 0.004)
GRAINY = RNG.normal(BLURRED, 0.05)
SALTED = np.where(RNG.random(SCENE.shape) < 0.03, 1, SCENE)

PHANTOM = sample("phantom", 48)
ANGLES = np.arange(0, 180, 6.0)
SINOGRAM = RNG.normal(Radon(PHANTOM.shape, ANGLES, 48)(torch.tensor(PHANTOM)).numpy(), 0.03)

MAPS = coil_maps(48).numpy()
LINES = (np.arange(48) % 2 == 0) | (abs(np.arange(48) - 24) < 6)
KSPACE = LINES * (to_kspace(torch.tensor(MAPS * PHANTOM)).numpy() + RNG.normal(0, 0.004, (4, 48, 48, 2)) @ [1, 1j])
NOISY_KSPACE = KSPACE + LINES * (RNG.normal(0, 0.03, (4, 48, 48, 2)) @ [1, 1j])

KEPT = RNG.random((48, 48)) < 0.7
SMALL = torch.tensor(sample("camera", 24)).float()
PATTERNS = random(300, 24 * 24).float()
SUMS = PATTERNS @ SMALL.flatten()
CAMERA = (lambda x: PATTERNS @ x.flatten(), lambda y: (y @ PATTERNS).view(24, 24))


def deblur(image=BLURRED, kernel=KERNEL, **options):
    return pnp.deblur(image, kernel, **options)


def ct(angles=ANGLES, center=23.5):
    return pnp.ct(SINOGRAM, angles, center=center, prior="tv")


def masked(observed, image):
    return pnp.reconstruct(pnp.operators.Mask(observed), image, prior="tv")


def mirrored(x, sigma):
    """A prior for images that are symmetric, as this one is not."""
    return (x + x.flip(-1)) / 2


GOOD = {
    "blur": deblur,
    "blur and strong noise": lambda: deblur(GRAINY),
    "blur with its sigma": lambda: deblur(GRAINY, sigma=0.05),
    "blur, twice as smooth": lambda: deblur(strength=2),
    "blur in tiles": lambda: deblur(np.pad(BLURRED, ((0, 0), (0, 90)), "edge"), tile=48),
    "counts": lambda: deblur(np.random.default_rng(0).poisson(50 * BLURRED), noise="poisson"),
    "a clean photograph": lambda: pnp.denoise(SCENE),
    "impulses, as such": lambda: pnp.denoise(SALTED, noise="impulse"),
    "upscale": lambda: pnp.upscale(sample("camera", 48)),
    "ct": ct,
    "mri": lambda: pnp.mri(KSPACE, maps=MAPS, prior="cnn"),
    "a whole image for a mask": lambda: masked(KEPT, PHANTOM),
    "an image with its holes": lambda: masked(KEPT, PHANTOM * KEPT),
    "camera": lambda: pnp.reconstruct(CAMERA, SUMS),
}
BAD = {
    "the kernel's direction": (lambda: deblur(kernel=read_kernel("motion:11,120")), "kernel is likely wrong"),
    "a kernel too large": (lambda: deblur(kernel=read_kernel("disk:7")), "kernel's shape and size"),
    "a sigma too low": (lambda: pnp.mri(NOISY_KSPACE, maps=MAPS, sigma=0.003, prior="cnn"), "If you gave sigma"),
    "a sigma too high": (lambda: deblur(sigma=0.15), "less noise than the given sigma"),
    "impulses": (lambda: pnp.denoise(SALTED), "noise='impulse'"),
    "the axis": (lambda: ct(center=27), "the axis"),
    "the angles": (lambda: ct(2 * ANGLES), "the angles"),
    "the coil maps": (lambda: pnp.mri(KSPACE, maps=MAPS[::-1], prior="cnn"), "coil maps"),
    "the patterns' order": (lambda: pnp.reconstruct(CAMERA, SUMS.roll(1), prior="tv"), "their order"),
    "an inverted mask": (lambda: masked(~KEPT, SCENE[:48, :48] * KEPT), "inverted or another"),
    "another mask": (lambda: masked(KEPT.T, SCENE[:48, :48] * KEPT), "inverted or another"),
    "the prior": (lambda: pnp.reconstruct(CAMERA, SUMS, prior=mirrored), "prior likely does not suit"),
}


@pytest.mark.parametrize("name", GOOD)
def test_good_data_give_no_doubt(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error", pnp.InputWarning)
        assert GOOD[name]().doubts == []


@pytest.mark.parametrize("name", BAD)
def test_a_fault_is_named_in_the_result_and_in_a_warning(name):
    restore, words = BAD[name]
    with pytest.warns(pnp.InputWarning) as caught:
        (doubt,) = restore().doubts
    assert words in doubt
    assert doubt in [str(warning.message) for warning in caught]


def test_the_slices_of_a_stack_give_a_doubt_once():
    with pytest.warns(pnp.InputWarning):
        assert len(pnp.denoise(np.stack([SALTED, SCENE, SALTED.T])).doubts) == 1
