import numpy as np
import pytest
import torch
from scipy import signal
from scipy.interpolate import RegularGridInterpolator

import pnp
from pnp.errors import InputError
from pnp.operators import Blur, VaryingBlur
from pnp.solvers import SOLVERS
from tests.blur_support import CAMERA, hook
from tests.support import psnr, random


@pytest.mark.parametrize("grid", [(2, 3), (1, 4), (5, 2)], ids=str)
@pytest.mark.parametrize("size", [(3, 3), (4, 5), (1, 2)], ids=str)
def test_each_pixel_is_blurred_by_the_kernel_that_is_interpolated_for_it(grid, size):
    kernels, x = random(*grid, *size).numpy(), random(11, 14).numpy()
    each = np.array([[signal.convolve2d(x, kernel, "valid") for kernel in row] for row in kernels])
    height, width = each.shape[2:]
    each = each.repeat(2, 0) if grid[0] == 1 else each
    between = RegularGridInterpolator((np.linspace(0, height - 1, len(each)), np.linspace(0, width - 1, grid[1])), each)
    expected = [[between((row, column))[row, column] for column in range(width)] for row in range(height)]
    np.testing.assert_allclose(VaryingBlur(kernels, x.shape, "open")(torch.from_numpy(x)), expected, atol=1e-12)


@pytest.mark.parametrize("boundary", ["periodic", "open"])
def test_equal_kernels_are_one_blur(boundary):
    kernel, x = random(4, 5), random(2, 9, 12)
    varying, plain = VaryingBlur(kernel.expand(3, 2, 4, 5), (9, 12), boundary), Blur(kernel, (9, 12), boundary)
    torch.testing.assert_close(varying(x), plain(x))
    torch.testing.assert_close(varying.normal_spectrum(x), plain.normal_spectrum(x))


def test_a_part_has_the_blur_of_the_whole():
    kernels, x = random(3, 4, 3, 3), random(20, 30)
    part = VaryingBlur.of_part(kernels, x.shape, np.arange(5, 16), np.arange(12, 28))
    torch.testing.assert_close(part(x[5:16, 12:28])[1:-1, 1:-1], VaryingBlur(kernels, x.shape)(x)[6:15, 13:27])


def test_it_is_differentiable_in_its_kernels_and_follows_their_updates():
    x, kernels = random(5, 6), random(2, 2, 3, 2)
    assert torch.autograd.gradcheck(lambda k: VaryingBlur(k, x.shape)(x), kernels.clone().requires_grad_())
    A = VaryingBlur(kernels, x.shape)
    before = A(x)
    kernels *= 2
    torch.testing.assert_close(A(x), 2 * before)


@pytest.mark.parametrize("kernels", [np.ones((3, 3)), np.zeros((2, 2, 3, 3)), np.full((2, 2, 3, 3), np.nan)])
def test_what_is_no_grid_of_kernels_is_refused(kernels):
    with pytest.raises(InputError, match="kernel"):
        VaryingBlur(kernels, (8, 8))


@pytest.mark.filterwarnings("ignore::pnp.errors.InputWarning")
@pytest.mark.parametrize("solver", [name for name, each in SOLVERS.items() if each.is_general])
def test_every_general_solver_undoes_it(solver):
    scene = torch.from_numpy(CAMERA[40:88, 90:138]).float()
    shake = hook(6, 9)
    A = VaryingBlur([[shake, shake.T], [shake[::-1], shake.T[::-1]]], scene.shape)
    y = A(scene) + 0.004 * random(48, 48).float()
    prior = "cnn" if solver in ("red", "hqs") else "tv"
    result = pnp.reconstruct(A, y, prior=prior, solver=solver, sigma=0.004)
    assert psnr(result.image.numpy(), scene.numpy()) > psnr(y.numpy(), scene.numpy()) + 3
