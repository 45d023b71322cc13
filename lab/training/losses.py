"""What a denoiser's training lowers."""

from torch import Tensor

from lab.training.examples import Batch

_LEAST_LEVEL = 0.01  # added to σ in the loss, so that the faintest noise does not rule it
_LEAST_ERROR = 1e-5  # 50 dB; added to a crop's error, for the same reason
_LOSS_GAIN = 100  # brings the gradient's norm to about 1, where it is clipped


def error_over_level(restored: Tensor, batch: Batch) -> Tensor:
    """The error grows about as σ does, so this gives every noise level a like say."""
    levels = batch.sigma.mean((1, 2, 3)) + _LEAST_LEVEL
    return _LOSS_GAIN * (_errors(restored, batch) / levels).mean()


def log_error(restored: Tensor, batch: Batch) -> Tensor:
    """The mean PSNR, in effect: for examples that differ far more in difficulty than in σ."""
    return (_errors(restored, batch) + _LEAST_ERROR).log().mean()


def _errors(restored: Tensor, batch: Batch) -> Tensor:
    return (restored - batch.target).square().mean((1, 2, 3))
