import torch

from pnp.operators import Identity
from pnp.priors import TV, Box, Prior, SoftThreshold, Wavelet, load_denoiser
from pnp.solvers import admm


class Ridge(Prior):
    """½‖x‖²."""

    def shrink(self, z, threshold):
        return z / (1 + threshold)


def test_each_prior_has_a_name():
    class MyTV(TV):
        pass

    priors = [TV(), Wavelet(), SoftThreshold(), Box(), load_denoiser(), Ridge(), MyTV()]
    assert [prior.name for prior in priors] == ["tv", "wavelet", "soft threshold", "box", "cnn", "Ridge", "MyTV"]


def test_a_subclass_needs_only_shrink():
    y = torch.arange(12.0).view(3, 4)
    torch.testing.assert_close(admm(Identity((3, 4)), y, Ridge(), 0.5).image, y / 1.5, atol=1e-3, rtol=0)
