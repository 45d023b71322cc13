"""PSNR and SSIM against `--reference`."""

import numpy as np

from pnp import io
from pnp.cli.messages import warn
from pnp.cli.source import Source
from pnp.errors import InputError

_WHITES = (1, 255, 65535)


class Scores:
    """Takes the result a slice at a time."""

    def __init__(self, name: str, source: Source) -> None:
        self.name, self.reference = name, io.read_image(name)
        self.truth = np.abs(pixels) if np.iscomplexobj(pixels := self.reference.pixels) else pixels.astype(float)
        if not np.isfinite(self.truth).all():
            raise InputError(f"{name} holds NaN or infinite values; give a complete reference.")
        self.sliced = source.stack and self.reference.stack and len(self.truth) == len(source.indices)
        self.white = source.like.white if source.like else None
        self.errors: list[float] = []
        self.ssims: list[float] = []

    def add(self, image: np.ndarray) -> None:
        from skimage.metrics import structural_similarity

        truth = self.truth[len(self.errors)] if self.sliced else self.truth
        image = np.abs(image) if np.iscomplexobj(image) else image.astype(float)
        if truth.shape != image.shape:
            raise InputError(f"{self.name} is {truth.shape}, but the result is {image.shape}; give one that matches.")
        factor, low, high = self._factor(image, truth), self.truth.min(), self.truth.max()
        filled = (white for white in _WHITES if low >= -0.05 * white and 0.5 * white < high <= 1.05 * white)
        peak = self.reference.white or (self.white and self.white * factor) or next(filled, None)
        image = np.clip(image * factor, min(low, 0), max(high, peak)) if peak else image * factor
        span = float(peak or high - low or 1)
        self.errors.append(float(np.mean((image - truth) ** 2)) / span**2)
        colour = -1 if image.ndim > 2 and image.shape[-1] <= 4 else None
        if min(image.shape[:colour]) >= 7:
            self.ssims.append(float(structural_similarity(truth, image, data_range=span, channel_axis=colour)))

    def _factor(self, image: np.ndarray, truth: np.ndarray) -> float:
        """What brings the result to the reference's units: the two files may differ in depth."""
        if not (image.any() and truth.any()):
            return 1.0
        ratio = float(abs(truth).mean() / abs(image).mean())
        factors = np.array([a / b for a in _WHITES for b in _WHITES])
        factor = float(factors[abs(np.log(ratio / factors)).argmin()])
        if self.white and self.reference.white and self.white != self.reference.white:
            factor = self.reference.white / self.white
        if not 0.5 < ratio / factor < 2:
            warn(f"{self.name} is {ratio / factor:.3g} times as bright as the result; check that their units agree.")
        return factor

    def figures(self) -> dict[str, float | None]:
        psnr = float(-10 * np.log10(max(float(np.mean(self.errors)), 1e-30)))
        return {"psnr": psnr, "ssim": float(np.mean(self.ssims)) if self.ssims else None}
