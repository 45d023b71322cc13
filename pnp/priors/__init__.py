"""Priors: what images look like. Any callable `(x, sigma) -> x` is one too."""

from pnp.priors.base import Box, Prior
from pnp.priors.cnn import load_denoiser
from pnp.priors.norms import SoftThreshold, Wavelet
from pnp.priors.tv import TV

__all__ = ["TV", "Box", "Prior", "SoftThreshold", "Wavelet", "load_denoiser"]
