"""A GPU that runs out of memory gets smaller tiles."""

import math
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import pnp
from pnp import jobs
from pnp._devices import halving_tiles
from pnp.automatic.tiling import tile_for
from pnp.operators import ConeBeam
from pnp.priors import load_denoiser
from pnp.tasks.ct.cone.memory import free_memory
from tests.devices.cases import FOLDED, KERNEL, PSF, TV, blurred, noisy, scene
from tests.devices.standin import NAME, plug_in
from tests.support import psnr

STRIP = noisy(blurred(scene(24, 520), mode="wrap"))
TASKS = {
    "deblur": lambda **options: pnp.deblur(STRIP, KERNEL, **options),
    "volume": lambda **options: pnp.deblur(np.stack([STRIP[:8]] * 6), PSF, **options),
    "inpaint": lambda **options: pnp.inpaint(STRIP, np.indices(STRIP.shape).sum(0) % 24 == 0, **options),
    "upscale": lambda **options: pnp.upscale(STRIP[:, :260], **options),
}
SHORTAGES = [
    torch.OutOfMemoryError(),
    RuntimeError("MPS backend out of memory"),
    RuntimeError("Invalid buffer size: 9.75 GiB"),
    RuntimeError("cuFFT error: CUFFT_ALLOC_FAILED"),
    RuntimeError("cuDNN error: CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED"),
]


def with_share_of_peak(share, work):
    """A device with only that share of the memory that `work` takes if it may."""
    roomy = plug_in(capacity=math.inf)
    work()
    return plug_in(capacity=share * roomy.peak)


@pytest.mark.standin
@pytest.mark.parametrize("name", TASKS)
def test_a_task_halves_its_tile(name):
    gpu = with_share_of_peak(0.85, lambda: TASKS[name](device=NAME, **TV))
    with pytest.warns(pnp.InputWarning, match="ran out of memory"):
        result = TASKS[name](device=NAME, **TV)
    assert (gpu.refusals, result.settings["tiles"]) == (1, 2), (gpu.refusals, result.settings)
    np.testing.assert_allclose(result.image, TASKS[name](device="cpu", tile=260, **TV).image, atol=1e-4)


def test_the_tiles_of_a_periodic_image_do_not_wrap_onto_themselves():
    def deblur(**options):
        return pnp.deblur(STRIP, KERNEL, boundary="periodic", **TV, **options).image

    def at_most_400_wide(progress):
        if progress.x.shape[-1] > 400:
            raise torch.OutOfMemoryError

    with pytest.warns(pnp.InputWarning, match="ran out of memory"):
        halved = deblur(device="cpu", callback=at_most_400_wide)
    np.testing.assert_array_equal(halved, deblur(device="cpu", tile=260))


@pytest.mark.standin
@pytest.mark.parametrize("shape", [(1, 1, 24, 760), (150, 1, 32, 32)], ids=["image", "batch"])
def test_a_network_halves_its_own_tile(shape):
    prior = load_denoiser(precision="float32")
    x = torch.tensor(noisy(np.broadcast_to(scene(*shape[2:]), shape), 0.1)).float()
    whole = prior(x, 0.1)
    prior(x[:1, :, :8, :8].to(NAME), 0.1)  # moves the weights
    gpu = with_share_of_peak(0.9, lambda: prior(x.to(NAME), 0.1))
    assert psnr(prior(x.to(NAME), 0.1).cpu(), whole) > 55
    assert gpu.refusals > 0


@pytest.mark.standin
@pytest.mark.parametrize(("width", "share", "tiles"), [(520, 0.85, None), (170, 0.85, 2)], ids=["network", "image"])
def test_the_trained_steps_halve_their_tiles(width, share, tiles):
    """A narrow image is too short for the network to cut, so the task has to."""

    def deblur(**options):
        return pnp.deblur(STRIP[:, :width], KERNEL, **options)

    pnp.deblur(STRIP[:, :24], KERNEL, device=NAME)  # the weights go to the device
    gpu = with_share_of_peak(share, lambda: deblur(device=NAME))
    with warnings.catch_warnings(record=True, action="always") as heard:
        result = deblur(device=NAME)
    assert gpu.refusals > 0
    assert (result.settings["trained_steps"], result.settings.get("tiles")) == (True, tiles)
    assert any("ran out of memory" in str(each.message) for each in heard) == bool(tiles)
    assert psnr(result.image, deblur(device="cpu").image) > 45


@pytest.mark.standin
def test_with_room_nothing_is_cut():
    gpu = with_share_of_peak(1.0, lambda: TASKS["deblur"](device=NAME, **TV))
    assert "tiles" not in TASKS["deblur"](device=NAME, **TV).settings
    assert gpu.refusals == 0


@pytest.mark.parametrize("error", SHORTAGES)
def test_halving_ends_at_the_least_tile(error):
    def attempt(tile):
        tried.append(tile)
        raise error

    tried = []
    with pytest.raises(RuntimeError) as raised:
        halving_tiles(attempt, 1001, 200)
    assert (tried, raised.value) == ([1001, 501, 251, 200], error)


def test_another_error_is_not_tried_again():
    def attempt(tile):
        tried.append(tile)
        raise RuntimeError("an illegal memory access")

    tried = []
    with pytest.raises(RuntimeError, match="illegal"):
        halving_tiles(attempt, 1000, 200)
    assert tried == [1000]


@pytest.mark.parametrize("error", SHORTAGES)
def test_a_file_that_does_not_fit_fails_in_plain_words(error, tmp_path, monkeypatch):
    def refuse(*_):
        raise error

    monkeypatch.setattr("pnp.jobs.batch.restore_file", refuse)
    np.save(tmp_path / "in.npy", STRIP)
    (outcome,) = jobs.run(jobs.Request("denoise", [str(tmp_path / "in.npy")], tmp_path / "out.npy")).outcomes
    assert "not enough memory" in outcome.message


@pytest.mark.parametrize(("ranks", "free"), [("", 1600), ("2", 1600), ("3", 1100)])
def test_a_cone_beam_gets_its_share_of_the_gpu_and_what_torch_keeps(ranks, free, monkeypatch):
    monkeypatch.setenv("LOCAL_WORLD_SIZE", ranks)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (1000, 8000))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 700)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 100)
    assert free_memory(torch.device("cuda")) == free


@pytest.mark.parametrize(("gigabytes", "tile"), [(2, 1280), (8, 2560), (24, 2560), (80, 5120), (800, 5120)])
def test_a_gpus_tile_grows_with_its_free_memory(gigabytes, tile, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr("pnp._devices.free_on_gpu", lambda device: gigabytes * 2**30)
    photograph = SimpleNamespace(device=torch.device("cuda"), shape=(3, 4000, 6000))
    assert tile_for(photograph, None) == tile
    assert tile_for(photograph, 500) == 500
    assert tile_for(torch.empty(3, 4000, 6000), None) == 1280


@pytest.mark.standin
def test_fdk_holds_no_more_volumes_than_its_plan_allows():
    A = ConeBeam((128, 128, 128), [0, 120, 240], (128, 128), source_distance=400, detector_distance=400)
    y = torch.rand(A.out_shape, generator=torch.Generator().manual_seed(0))
    gpu = plug_in(capacity=math.inf)
    volume = A.fbp(y.to(NAME)).cpu()
    assert gpu.peak < 3 * volume.nbytes, gpu.peak / volume.nbytes
    torch.testing.assert_close(volume, A.fbp(y), atol=1e-4, rtol=0)


def test_folded_mri_gives_eigh_few_matrices_at_a_time(monkeypatch):
    whole = pnp.mri(FOLDED, **TV)
    counts = []
    eigh = torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda batch: (counts.append(batch.shape[:-2].numel()), eigh(batch))[1])
    monkeypatch.setattr("pnp.tasks.mri.coils.MATRICES_AT_ONCE", 100)
    np.testing.assert_allclose(pnp.mri(FOLDED, **TV).image, whole.image, atol=1e-5)
    assert max(counts) == 100
