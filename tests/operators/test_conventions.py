import numpy as np
import pytest
import scipy.signal
import scipy.sparse.linalg
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from skimage.transform import radon

from pnp.errors import InputError, SolverError
from pnp.operators import Blur, Fourier, Gradient, Haar, Linear, Mask, Radon, as_operator
from pnp.operators.foreign import check_adjoint
from pnp.operators.projector import TorchProjector
from tests.support import dense, kernel, pattern, random

FAN = {"source_distance": 150, "detector_distance": 240, "bin_size": 1.6}
BLOBS = [(12, 7, 4.0), (-15, -3, 6.0)]  # x, y and width of Gaussians


def blobs(side):
    up, right = np.meshgrid((side - 1) / 2 - np.arange(side), np.arange(side) - (side - 1) / 2, indexing="ij")
    return torch.tensor(sum(np.exp(-((right - x) ** 2 + (up - y) ** 2) / (2 * w * w)) for x, y, w in BLOBS))


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(1, 6), st.integers(1, 6))
def test_blur_is_a_convolution_centred_at_half_the_size(rows, columns):
    x, k = random(9, 12), kernel(rows, columns)
    shifts = np.ndindex(rows, columns)
    expected = sum(k[i, j] * x.roll((i - rows // 2, j - columns // 2), (0, 1)) for i, j in shifts)
    torch.testing.assert_close(Blur(k, x.shape)(x), expected)
    np.testing.assert_allclose(Blur(k, x.shape, "open")(x), scipy.signal.convolve2d(x, k, "valid"), atol=1e-12)


def test_blur_is_differentiable_in_its_kernel():
    assert torch.autograd.gradcheck(lambda k: Blur(k, (5, 6))(random(5, 6)), kernel(3, 2).requires_grad_())


@pytest.mark.parametrize("shape", [(5, 7), (6, 4)])
def test_fourier_is_the_centred_unitary_dft(shape):
    left, right = (np.exp(-2j * np.pi * np.outer(*[np.arange(n) - n // 2] * 2) / n) / n**0.5 for n in shape)
    x = random(*shape, dtype=torch.complex128)
    np.testing.assert_allclose(Fourier(torch.ones(shape))(x), left @ x.numpy() @ right, atol=1e-12)


def test_fourier_samples_each_coils_image():
    x, maps, sampled = random(5, 6, dtype=torch.complex128), random(3, 5, 6, dtype=torch.complex128), pattern((5, 6))
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(maps * x, (1, 2)), norm="ortho"), (1, 2))
    np.testing.assert_allclose(Fourier(sampled, maps=maps)(x), kspace * sampled.numpy(), atol=1e-12)


def test_the_gradient_is_the_forward_difference_over_the_spacing():
    x, spacing = random(3, 4, 5), (2.0, 1.0, 0.5)
    expected = [np.diff(x, axis=axis, append=x.narrow(axis, 0, 1)) / spacing[axis] for axis in range(3)]
    np.testing.assert_allclose(Gradient(x.shape, spacing)(x), expected, atol=1e-12)


def test_the_haar_bands_are_differences_and_means_of_blocks():
    x = random(6, 9)
    bands = Haar(x.shape, 2)(x)[:, 0, 0]
    (a, b), (c, d) = x[:2, :2]
    torch.testing.assert_close(bands[:3], torch.stack([a - b + c - d, a + b - c - d, a - b - c + d]) / 4)
    torch.testing.assert_close(bands[3], (x[:4, :2].sum() - x[:4, 2:4].sum()) / 16)
    torch.testing.assert_close(bands[6], x[:4, :4].mean())


def test_the_haar_frame_is_parseval_with_ten_bands():
    frame = Haar((6, 9))
    matrix = dense(frame, frame.shape)
    assert frame.out_shape == (10, 6, 9)
    np.testing.assert_allclose(matrix.T @ matrix, np.eye(54), atol=1e-12)


@pytest.mark.parametrize("fan", [False, True])
def test_radon_matches_the_line_integrals_of_gaussians(fan):
    angles = np.array([0, 20, 45, 77, 90, 130, 215, 300.0])
    theta, t = np.deg2rad(angles)[:, None], np.arange(90) - 41.3
    expected = 0
    for x, y, w in BLOBS:
        along, depth = x * np.cos(theta) + y * np.sin(theta), y * np.cos(theta) - x * np.sin(theta)
        miss = (along * 150 - t * (150 + depth)) / np.hypot(150, t) if fan else along - t
        expected = expected + w * np.sqrt(2 * np.pi) * np.exp(-(miss**2) / (2 * w * w))
    A = Radon((80, 80), angles, 90, 41.3, **(FAN if fan else {}))
    np.testing.assert_allclose(A(blobs(80)), expected, atol=0.1)


def test_radon_is_oriented_as_in_scikit_image():
    angles, x = np.arange(0, 180, 23.0), blobs(81)
    np.testing.assert_allclose(
        Radon((81, 81), angles, 81)(x), radon(x.numpy() * (x > 1e-3).numpy(), angles).T, atol=0.1
    )


@pytest.mark.parametrize("fan", [False, True])
def test_radon_agrees_with_astra(fan):
    astra = pytest.importorskip("astra")
    angles, x = np.arange(0, 360, 11.0), blobs(80).float()
    theta = np.deg2rad(angles)
    scan = ("fanflat", 1.6, 100, theta, 150, 90) if fan else ("parallel", 1, 100, theta)
    kind = "line_fanflat" if fan else "linear"
    projector = astra.create_projector(kind, astra.create_proj_geom(*scan), astra.create_vol_geom(80, 80))
    theirs = astra.create_sino(x.numpy(), projector)[1]
    ours = Radon((80, 80), angles, 100, **(FAN if fan else {}))(x).numpy()
    assert np.linalg.norm(ours - theirs) < (2e-2 if fan else 1e-3) * np.linalg.norm(theirs)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(1, 20), st.integers(1, 20), st.integers(1, 60), st.floats(-5, 40), st.booleans())
def test_the_numba_projector_equals_its_torch_twin(rows, columns, bins, center, fan):
    lengths = {"source_distance": 15, "detector_distance": 16} if fan else {}
    A = Radon((rows, columns), [0, 30, 45, 90, 100, 250], bins, center, **lengths)
    x, y = random(2, *A.shape), random(2, *A.out_shape)
    twin = TorchProjector(A.geometry.rays(), A.shape, A.out_shape, x)
    torch.testing.assert_close(A(x), twin.forward(x))
    torch.testing.assert_close(A.adjoint(y), twin.adjoint(y))


@pytest.mark.parametrize(
    ("angles", "lengths"),
    [
        (np.arange(180.0), {}),
        (np.arange(0, 360.1, 2), {}),
        (np.r_[0:90:0.5, 90:180:1.5], {}),
        (np.arange(360.0), FAN),
        (np.arange(100, 330.0), FAN),
    ],
    ids=["half turn", "full turn", "irregular", "fan", "short fan"],
)
def test_filtered_back_projection_inverts_a_dense_scan(angles, lengths):
    A = Radon((80, 80), angles, 100, 47.2, **lengths)
    np.testing.assert_allclose(A.fbp(A(blobs(80))), blobs(80), atol=0.025)


def test_a_scipy_operator_is_accepted():
    matrix, x = random(7, 12), random(2, 3, 4)
    A = as_operator(scipy.sparse.linalg.aslinearoperator(matrix.numpy()), shape=(3, 4))
    y = x.flatten(1) @ matrix.T
    torch.testing.assert_close(A(x), y)
    torch.testing.assert_close(A.adjoint(y), (y @ matrix).view_as(x))


def test_functions_without_an_output_shape_can_be_multiplied():
    x, seen = random(2, 3, 8), pattern((3, 4))
    A = Mask(seen) @ Linear(lambda x: x[..., :4], lambda y: torch.nn.functional.pad(y, (0, 4)), (3, 8))
    assert (A.shape, A.out_shape) == ((3, 8), (3, 4))
    torch.testing.assert_close(A(x), x[..., :4] * seen)


@pytest.mark.parametrize("wrong", [lambda y: y.roll(1, -1), lambda y: 1.05 * y.roll(-1, -1), lambda y: y * np.nan])
def test_a_wrong_adjoint_is_caught(wrong):
    x = random(16, 16)
    check_adjoint(Linear(lambda x: x.roll(1, -1), lambda y: y.roll(-1, -1), x.shape), x, x)
    with pytest.raises(SolverError, match="adjoint is wrong"):
        check_adjoint(Linear(lambda x: x.roll(1, -1), wrong, x.shape), x, x)


def test_a_coarser_scan_gives_the_binned_data():
    A, x = Radon((80, 80), np.arange(0, 360, 23.0), 100, 47.2, **FAN), blobs(80)
    binned = torch.nn.functional.avg_pool1d(A(x), 2) / 2
    torch.testing.assert_close(A.coarser(2)(x.view(40, 2, 40, 2).mean((1, 3))), binned, atol=0.15, rtol=0)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Blur(torch.zeros(3, 3), (8, 8)), "all zero"),
        (lambda: Blur(torch.ones(9, 9), (8, 8), "open"), "too small"),
        (lambda: Blur(torch.ones(3, 3), (8, 8), "mirror"), "boundary"),
        (lambda: Radon((8, 8), [0], source_distance=20), "both"),
        (lambda: Radon((80, 80), [0], source_distance=20, detector_distance=30), "inside"),
        (lambda: Haar((4, 4))(torch.zeros(4, 4, dtype=torch.uint8)), "floating-point"),
        (lambda: Haar((4, 4)).adjoint(torch.zeros(4, 4)), r"ends in \(10, 4, 4\)"),
        (lambda: Haar((4, 4)) @ Haar((5, 4)), "Cannot multiply"),
    ],
)
def test_bad_arguments_are_named(make, words):
    with pytest.raises(InputError, match=words):
        make()
