"""What photon counts change in the rule for a blur."""

from dataclasses import dataclass, replace

from torch import Tensor

from pnp.automatic.measurement import AuxiliaryRegulariser
from pnp.automatic.rule import Rule, ShortRun
from pnp.noise.models import PhotonNoise


@dataclass
class Tuned:
    tv_weight: float = 0.6  # over that of a photograph under Gaussian noise
    # SALSA's penalties, over the data term's curvature. These get furthest in a short run.
    tv_data_penalty: float = 0.07
    tv_bound_penalty: float = 0.001


TUNED = Tuned()

# Alone, a denoiser turns the strong, uneven noise of counts into mottle. TV takes half its work,
# and most of its steps are averaged.
AUXILIARY = AuxiliaryRegulariser("tv", share=0.5)
_AVERAGED = 0.7
_BRIGHT_PHOTONS = 30  # in the median pixel; on simulations the two methods are equal at about half of that
# A stack has its structure after these steps. Later ones gain a little on simulated data, but on
# real data they fit the PSF's errors and the camera's fixed pattern, as speckle.
_STACK_STEPS = 15
_STACK_MISFIT = 2  # times the noise; no real microscope has just its PSF, and the bound keeps that from being hidden
_DARKEST_SHARE = 0.002  # of the voxels; a few dead ones change nothing
_BACKGROUND_DEVIATIONS = 4  # of the noise: this near to the darkest level lies an even background
_LEAST_BACKGROUND = 0.03  # of the voxels


def are_bright(sample: Tensor, noise: PhotonNoise) -> bool:
    """Whether their noise is so nearly Gaussian and even that the unrolled network does better."""
    return float(sample.median()) - noise.zero > _BRIGHT_PHOTONS * noise.photon


def unevenness(sample: Tensor, noise: PhotonNoise) -> float:
    """The noise where the light is, over its mean level. A method that is told less turns it into false detail."""
    light = (sample - noise.zero).clamp_min(0)
    return float(light.square().mean().sqrt() / light.mean())


def with_tv_weight(usual: Rule) -> Rule:
    """For counts and for stacks, on which this weight was fitted."""
    return replace(usual, tv_weight=TUNED.tv_weight * usual.tv_weight)


def rule(usual: Rule, is_stack: bool) -> Rule:
    averaged = replace(usual, schedule=usual.schedule._replace(averaged=_AVERAGED))
    if not is_stack:
        return averaged
    short_run = ShortRun(_STACK_STEPS, TUNED.tv_data_penalty, TUNED.tv_bound_penalty)
    return replace(averaged, short_run=short_run)


def expected_misfit(noise: PhotonNoise, is_stack: bool) -> PhotonNoise:
    """The noise, with the floor against which a residual is judged."""
    if not is_stack:
        return noise
    return replace(noise, floor=_STACK_MISFIT * (noise.floor or noise.sigma))


def least_light(sample: Tensor, noise: PhotonNoise, black: float, is_stack: bool) -> float:
    """The image's lower bound, from a `sample` of the data.

    A specimen only adds light to an even background. Where a stack shows one, it is the bound: otherwise
    a PSF with more haze than the microscope's would dig a dark moat around the specimen.
    """
    least = max(noise.zero, min(black, noise.offset))
    if not is_stack:
        return least
    darkest = float(sample.cpu().quantile(_DARKEST_SHARE))
    if least >= darkest:
        return least
    dark_sigma = (noise.photon * (darkest - noise.zero)) ** 0.5
    is_dark = sample < darkest + _BACKGROUND_DEVIATIONS * dark_sigma
    return darkest if is_dark.float().mean() > _LEAST_BACKGROUND else least
