"""The least weight that keeps the noise of a real, dense scan from becoming marks in a uniform material.

Trials cannot find it, since the binning that makes them quick also takes that noise away. Nor can a fit to
the PSNR, which hardly sees such marks. So these numbers are judgements, from simulated and measured rods.
"""

import math

_EXCESS = 1.4  # under strong, white noise
_STRONG_NOISE = 0.3  # in the image
_NOISE_EXPONENT = 0.4
_COARSENESS_EXPONENT = 1.4  # a network tells coarse noise from structure far less well
_MOST_COARSENESS = 1.3  # a higher reading may be of the object, which changes from view to view too
_TEXTURE_FREQUENCY = 0.1  # cycles a pixel


def least_excess(in_image: float, coarseness: float, knee: float, is_gapless: bool = False) -> float:
    """The errors, over the noise as it is measured from bin to bin. `in_image` is that σ over √views."""
    level = min(in_image / _STRONG_NOISE, 1)
    sure_coarseness = min(max(coarseness, 1), _MOST_COARSENESS)
    excess = _EXCESS * level**_NOISE_EXPONENT * sure_coarseness**_COARSENESS_EXPONENT
    if is_gapless:  # the object then changes too little from view to view to pass for noise
        excess *= max(coarseness / _MOST_COARSENESS, 1)
    return max(1.0, excess / math.sqrt(1 + knee / _TEXTURE_FREQUENCY))  # the filter has done that much
