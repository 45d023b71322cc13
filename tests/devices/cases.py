"""Small problems that between them take every path of the tasks. A new one is a line in `CASES`."""

import io
import warnings
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import numpy as np
import torch
from PIL import Image
from scipy import ndimage

import pnp
from lab.fit.volumes import body, exact_projections
from pnp.operators import Blur, Downsample, Fourier, Mask, NonUniformFourier, Radon
from pnp.solvers.loop import iterate
from tests import mri_support as mri
from tests.blur_support import hook
from tests.support import sample
from tests.test_recorded import KERNEL, blurred, counts, noise, noisy, scene, sinogram, with_impulses

SHAKE = hook(8, 13)
GREY = noisy(scene())
BLURRED = noisy(blurred(scene()))
WIDE = noisy(blurred(scene(24, 200)))
PHOTO = sample("astronaut", 96)
HOLES = noise((32, 40), 2) > 0.8
PSF = np.array([0.2, 0.6, 0.2])[:, None, None] * KERNEL[1:4, 1:4]
VOLUME = noisy(blurred(np.stack([scene(16, 40) * share for share in (0.2, 0.6, 1, 0.9, 0.5, 0.3)]), PSF / PSF.sum()))

HALF_TURN = np.arange(0, 180, 15.0)
FULL_TURN = np.arange(0, 360, 45.0)
ARC = np.arange(0, 100, 10.0)
SINOGRAM = sinogram(HALF_TURN)
FAN = {"source_distance": 60, "detector_distance": 120, "bin_size": 2}
CONE = {"beam": "cone", "center": 7.5, "tilt": 0, "direction": 1, **FAN}
PROJECTIONS = noisy(exact_projections(body(np.random.default_rng(0), 16), FULL_TURN, (16, 16), **FAN), 0.05)
FLATS = np.full((2, 32), 5000.0)

TISSUE = mri.body(32)
MAPS = mri.ring_coils(4, 32)
LINES = mri.lines(32, 2, centre=12)[:, None] & np.ones(32, bool)
KSPACE = LINES * mri.noisy(mri.fft(MAPS * TISSUE))
ONE_COIL = LINES * mri.noisy(mri.fft(TISSUE))
MANY_COILS = LINES * mri.noisy(mri.fft(mri.ring_coils(10, 32) * TISSUE))
NOISE_SCAN = np.arange(1, 11)[:, None] * mri.noise((10, 400), 1)
FOLDED = mri.noisy(mri.fft(mri.ring_coils(6, 48, 32) * mri.body(48, 32)))[:, ::2]
SLAB = LINES * mri.noisy(mri.fft(np.stack([MAPS * TISSUE, MAPS * TISSUE.T], 1), (-3, -2, -1)))
SPOKES = mri.spokes(16, 32)
RADIAL = mri.noisy(mri.direct_sum(MAPS * TISSUE, SPOKES))

FEW = {"iterations": 2}  # this turns most trials off
TV = {"prior": "tv", **FEW}


def stack(*images):
    return np.stack(images)[..., None]


def lamp_and_filler():
    sharp = 0.55 * scene()
    sharp[10:13, 20:23] = 30
    image = noisy(blurred(sharp, SHAKE), 0.01).clip(0, 1.2)
    image[image == image[image < 1.2].max()] = 1.19  # with nothing just below the top, it would be a drawing
    image[:, :4] = -0.5
    return image


def stars():
    sky = np.full((32, 40), 0.05)
    sky[[8, 15, 24], [30, 9, 21]] = [6, 4, 5]
    return noisy(blurred(sky), 0.005)


def with_hot_pixel(image):
    image = image.copy()
    image[5, 7] = 9
    return image


def with_coarse_noise(image):
    return image + ndimage.gaussian_filter(0.15 * noise(image.shape), 0.8, axes=(0, 1))


def compressed(image):
    file = io.BytesIO()
    Image.fromarray(np.uint8(255 * image)).save(file, "JPEG", quality=20)
    return np.array(Image.open(file))


def reconstruct(operator):
    """As a task: it takes the image to be measured, and then the operator's own arguments."""

    def task(image, *arguments, **options):
        A = operator(*arguments)
        measure = A[0] if isinstance(A, tuple) else A
        if isinstance(image, torch.Tensor):
            return pnp.reconstruct(A, measure(image), **options)
        return pnp.reconstruct(A, measure(torch.tensor(image)).numpy(), **options)

    return task


def functions(filters):
    return (lambda x: x * torch.as_tensor(filters).to(x),) * 2


def case(task, *arguments, **keywords):
    return task, arguments, keywords


CASES = {
    "deblur-blind": case(pnp.deblur, noisy(blurred(sample("camera", 64)))),
    "deblur-lamps-and-filler": case(pnp.deblur, lamp_and_filler(), SHAKE, gamma="srgb"),
    "deblur-grid": case(pnp.deblur, BLURRED, np.array([[KERNEL, KERNEL.T], [KERNEL[::-1], KERNEL]])),
    "deblur-stars": case(pnp.deblur, stars(), KERNEL),
    "deblur": case(pnp.deblur, BLURRED, KERNEL),
    "deblur-steps-colour": case(pnp.deblur, noisy(blurred(PHOTO[:32, :40], KERNEL[..., None])), KERNEL, gamma="srgb"),
    "deblur-steps-tiles": case(pnp.deblur, WIDE, KERNEL, tile=100),
    "deblur-colour": case(pnp.deblur, noisy(blurred(PHOTO[:32, :40], KERNEL[..., None])), KERNEL, **FEW),
    "deblur-periodic": case(pnp.deblur, BLURRED, KERNEL, boundary="periodic", prior="wavelet", **FEW),
    "deblur-poisson": case(pnp.deblur, counts(blurred(scene())), KERNEL, noise="poisson", **FEW),
    "deblur-impulse": case(pnp.deblur, with_impulses(blurred(scene())), KERNEL, noise="impulse", **FEW),
    "deblur-coarse": case(pnp.deblur, with_coarse_noise(blurred(scene())), KERNEL, noise="coarse", **FEW),
    "deblur-tiles": case(pnp.deblur, WIDE, KERNEL, tile=100, **FEW),
    "deblur-periodic-tiles": case(pnp.deblur, WIDE, KERNEL, tile=100, boundary="periodic", **TV),
    "deblur-stack": case(pnp.deblur, stack(BLURRED, with_hot_pixel(BLURRED)), KERNEL, **FEW),
    "deblur-volume": case(pnp.deblur, VOLUME[..., None], PSF, spacing=(2, 1, 1), **FEW),
    "deblur-blocks": case(pnp.deblur, counts(VOLUME.clip(0))[..., None], PSF, noise="poisson", tile=20, **TV),
    "denoise": case(pnp.denoise, noisy(PHOTO, 0.05)),
    "denoise-gaussian": case(pnp.denoise, GREY, noise="gaussian"),
    "denoise-poisson": case(pnp.denoise, counts(scene()), noise="poisson"),
    "denoise-camera": case(pnp.denoise, with_coarse_noise(PHOTO), noise="camera"),
    "denoise-coarse": case(pnp.denoise, with_coarse_noise(scene()), noise="coarse"),
    "denoise-jpeg": case(pnp.denoise, compressed(PHOTO), noise="jpeg"),
    "denoise-impulse": case(pnp.denoise, with_impulses(scene()), noise="impulse", **FEW),
    "denoise-stack": case(pnp.denoise, stack(GREY, with_hot_pixel(GREY))),
    "denoise-neighbours": case(pnp.denoise, stack(GREY, scene() + 0.02 * noise(GREY.shape, 5)), neighbours=1),
    "denoise-speckle": case(pnp.denoise, PHOTO[..., 0] * noise((96, 96)) ** 2),
    "denoise-stripes": case(pnp.denoise, noisy(PHOTO[..., 0]) + 0.1 * noise(96, 3)),
    "denoise-shadows": case(pnp.denoise, noisy(PHOTO[..., 0]) + 200 * (np.arange(96) < 30)),
    "denoise-tiles": case(pnp.denoise, WIDE, tile=100, **TV),
    "inpaint": case(pnp.inpaint, GREY, 255.0 * HOLES, **FEW),
    "inpaint-noisy": case(pnp.inpaint, counts(PHOTO[:32, :40]), HOLES, noise="poisson", sigma=4, **FEW),
    "inpaint-stack": case(pnp.inpaint, stack(GREY, np.where(HOLES, np.nan, with_hot_pixel(GREY))), **TV),
    "inpaint-tiles": case(pnp.inpaint, WIDE, noise(WIDE.shape, 2) > 1, tile=128, **TV),
    "inpaint-soft": case(pnp.inpaint, GREY, ndimage.gaussian_filter(1.0 * (scene() > 0.7), 0.8), **TV),
    "inpaint-sparse": case(pnp.inpaint, GREY, noise(GREY.shape, 2) > -1),
    "upscale": case(pnp.upscale, PHOTO[:20, :24], **FEW),
    "upscale-steps": case(pnp.upscale, PHOTO[:20, :24]),
    "upscale-stack": case(pnp.upscale, stack(GREY, BLURRED)[:, :16, :16], 3, kernel=KERNEL, sigma=0.02, **FEW),
    "upscale-tiles": case(pnp.upscale, WIDE[:, :100], tile=100, **TV),
    "ct": case(pnp.ct, SINOGRAM, HALF_TURN),
    "ct-fan": case(pnp.ct, sinogram(FULL_TURN, source=60), FULL_TURN, **FAN, **TV),
    "ct-arc": case(pnp.ct, sinogram(ARC), ARC, center=15.5, **FEW),
    "ct-counts": case(pnp.ct, counts(np.exp(-SINOGRAM / 8), 5000), HALF_TURN, flats=FLATS, rings=True, **FEW),
    "ct-cut-off": case(pnp.ct, SINOGRAM[:, 7:-7], HALF_TURN, **TV),
    "ct-stack": case(pnp.ct, np.stack([SINOGRAM, 2 * SINOGRAM]), HALF_TURN, solver="fbp"),
    "ct-split": case(pnp.ct, SINOGRAM, HALF_TURN, split_views=True, **TV),
    "cone": case(pnp.ct, PROJECTIONS, FULL_TURN, **CONE, **FEW),
    "cone-tv": case(pnp.ct, PROJECTIONS, FULL_TURN, **CONE, sigma=0.05, **TV),
    "cone-fdk": case(pnp.ct, PROJECTIONS, FULL_TURN, beam="cone", **FAN, solver="fbp"),
    "mri": case(pnp.mri, KSPACE),
    "mri-one-coil": case(pnp.mri, ONE_COIL, 1.0 * LINES, **FEW),
    "mri-partial": case(pnp.mri, ONE_COIL * (np.arange(32) > 9)[:, None], **TV),
    "mri-maps": case(pnp.mri, KSPACE, maps=MAPS, **FEW),
    "mri-calibration": case(pnp.mri, KSPACE, calibration=KSPACE, **TV),
    "mri-many-coils": case(pnp.mri, MANY_COILS, noise_scan=NOISE_SCAN, **TV),
    "mri-folded": case(pnp.mri, FOLDED, **TV),
    "mri-off-centre": case(pnp.mri, np.fft.fft2(MAPS * TISSUE) + mri.noise(KSPACE.shape, 0.1), **TV),
    "mri-stack": case(pnp.mri, np.stack([KSPACE, 0 * KSPACE]), **TV),
    "mri-volume": case(pnp.mri, SLAB, volume=True, maps=MAPS[:, None].repeat(2, 1), as_is=True, **TV),
    "mri-radial": case(pnp.mri, RADIAL, trajectory=SPOKES, size=32),
    "mri-radial-maps": case(pnp.mri, RADIAL, trajectory=SPOKES, size=32, maps=MAPS, **TV),
    "reconstruct-blur": case(reconstruct(lambda kernel: Blur(kernel, GREY.shape)), GREY, KERNEL, **FEW),
    "reconstruct-mask": case(reconstruct(Mask), GREY, ~HOLES, **TV),
    "reconstruct-radon": case(reconstruct(lambda angles: Radon(GREY.shape, angles)), GREY, HALF_TURN, **FEW),
    "reconstruct-fourier": case(reconstruct(lambda maps: Fourier(LINES, maps=maps)), TISSUE + 0j, MAPS, **FEW),
    "reconstruct-radial": case(
        reconstruct(lambda k: NonUniformFourier(k, (16, 16))), TISSUE[::2, ::2] + 0j, SPOKES / 2, **TV
    ),
    "reconstruct-downsample": case(reconstruct(lambda kernel: Downsample(GREY.shape, 2, kernel)), GREY, KERNEL, **FEW),
    "reconstruct-functions": case(reconstruct(functions), GREY, 1.0 * ~HOLES),
    "reconstruct-batch": case(reconstruct(lambda k: Blur(k, GREY.shape)), np.stack([[GREY], [BLURRED]]), KERNEL, **TV),
}
VOLUMES = ("deblur-volume", "deblur-blocks")


def as_tensors(name, device, double=False):
    """A case's arguments and keywords as a user of torch would give them."""
    _, (data, *others), keywords = CASES[name]

    def converted(value):
        if not isinstance(value, np.ndarray):
            return value
        tensor = torch.tensor(value)
        if not double and value.dtype in (np.float64, np.complex128):
            tensor = tensor.to(torch.complex64 if tensor.is_complex() else torch.float32)
        return tensor.to(device)

    if data.shape[-1] <= 4:  # channels come first
        data = np.moveaxis(data, -1, -4 if name in VOLUMES else -3)
    return [converted(each) for each in (data, *others)], {key: converted(each) for key, each in keywords.items()}


def _two_steps(*arguments, max_iter, **keywords):
    return iterate(*arguments, max_iter=min(max_iter, 2), **keywords)


# The later rounds of a loop repeat the same operations, and the stand-in is slow.
SHORTCUTS = {
    "pnp.solvers.problem.iterate": _two_steps,
    "pnp.solvers.ordered_subsets.iterate": _two_steps,
    "pnp.operators.krylov._MOST_CG_STEPS": 5,
    "pnp.automatic.baseline._STEPS": 4,
    "pnp.automatic.splits._MOST_TRIED_FOLDS": 1,
    "pnp.tasks.mri.joint._WITH_GAPS": (3, 4),
    "pnp.tasks.mri.joint._NEWTON_STEPS": 3,
}


@contextmanager
def shortened(shortcuts=SHORTCUTS):
    with ExitStack() as patches, warnings.catch_warnings(action="ignore", category=pnp.InputWarning):
        for target, value in shortcuts.items():
            patches.enter_context(patch(target, value))
        yield


def run(name, device=None, tensors_on=None, double=False, shortcuts=SHORTCUTS):
    """The result of a case, from arrays or from tensors."""
    task, arguments, keywords = CASES[name]
    if tensors_on:
        arguments, keywords = as_tensors(name, tensors_on, double)
    with shortened(shortcuts):
        return task(*arguments, device=device, **keywords)
