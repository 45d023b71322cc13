"""The noise of a processed photograph, made step by step as a camera makes it (after Brooks et al. 2019)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lab.training.crops import with_channels
from lab.training.dice import chance, log_uniform, uniform
from lab.training.noises import filters
from lab.training.noises.jpeg import compressed

_BAYER = torch.tensor([[[1.0, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]])
_FROM_NEIGHBOURS = [[0.25, 0.5, 0.25], [0.5, 1, 0.5], [0.25, 0.5, 0.25]]  # fills in red or blue
_FROM_CROSS = [[0, 0.25, 0], [0.25, 1, 0.25], [0, 0.25, 0]]  # fills in green
_SAME_COLOUR_PEAK: list[list[float]] = [  # a pixel, less the mean of the nearest four of its colour
    [0, 0, -0.25, 0, 0],
    [0, 0, 0, 0, 0],
    [-0.25, 0, 1, 0, -0.25],
    [0, 0, 0, 0, 0],
    [0, 0, -0.25, 0, 0],
]


def camera_noise(clean: Tensor) -> tuple[Tensor, Tensor]:
    scene = filters.softened(with_channels(clean, 3))
    if chance(0.5):  # noisy photographs are often dark
        scene = scene * uniform(0.3, 1)

    sensor = _Sensor.random()
    if chance(0.55):
        # A camera's own filter comes before its tone curve, so its noise has no bias; nor has a difference.
        noise = (sensor.frame(scene) - sensor.frame(scene)) / math.sqrt(2)
        noise = _after_noise_reduction(noise, scene)
    else:
        frame = sensor.frame(scene)
        scene = sensor.mean_of_frames(scene)
        noise = frame - scene
    if chance(0.1):  # digital zoom
        scene, noise = filters.enlarged(torch.cat([scene, noise]), uniform(1, 2)).chunk(2)
    noisy = filters.in_8_bits(scene + noise)
    if chance(0.4):
        noisy = compressed(noisy, quality=round(uniform(65, 99)))
    return with_channels(noisy, len(clean)), with_channels(scene.clamp(0, 1), len(clean))


def sensor_noise(scene: Tensor) -> Tensor:
    """The noise alone of one frame of an RGB scene."""
    sensor = _Sensor.random()
    return (sensor.frame(scene) - sensor.frame(scene)) / math.sqrt(2)


def processed_noise(scene: Tensor) -> Tensor:
    """The same, mostly after a camera's own filter."""
    noise = sensor_noise(scene)
    return _after_noise_reduction(noise, scene) if chance(0.6) else noise


@dataclass(frozen=True)
class _Sensor:
    """One camera at one setting. Scenes go back to its light, where the noise arises, and forward again."""

    to_display: Tensor  # the colour matrix, after the white balance
    photon: float  # one electron's share of white
    read: float
    banding: float  # of the read noise, in each row
    clips: bool  # at the black level
    sharing: float  # of detail among the colours, in demosaicing

    @classmethod
    def random(cls) -> "_Sensor":
        saturation = uniform(1, 2)
        colour_matrix = saturation * torch.eye(3) + (1 - saturation) / 3
        white_balance = torch.diag(torch.tensor([uniform(1.2, 2.5), 1, uniform(1.2, 2.5)]))
        photon = log_uniform(3e-5, 1.5e-2)
        return cls(
            to_display=colour_matrix @ white_balance,
            photon=photon,
            read=photon * log_uniform(0.7, 8),
            banding=uniform(0, 0.25) if chance(0.15) else 0.0,
            clips=chance(0.5),
            sharing=0.0 if chance(0.25) else uniform(0.5, 1),
        )

    def frame(self, scene: Tensor) -> Tensor:
        """Only the noise is demosaiced: the target would have the same faults of detail, which are no noise."""
        light = _light(scene)
        filters_of_pixels = _BAYER.tile(1, scene.shape[1] // 2, scene.shape[2] // 2)
        filters_of_pixels = filters_of_pixels.roll(torch.randint(2, (2,)).tolist(), (1, 2))
        raw = (self._raw(light) * filters_of_pixels).sum(0)
        noise = self._sigma(raw) * torch.randn_like(raw) + self.banding * self.read * torch.randn(len(raw), 1)
        if self.clips:
            noise = noise.maximum(-raw)
        return self._displayed(light, _demosaiced(noise, filters_of_pixels, self.sharing))

    def mean_of_frames(self, scene: Tensor) -> Tensor:
        """Of raw ones. Clipping lifts their shadows, and no single frame shows by how much."""
        if not self.clips:
            return scene
        light = _light(scene)
        raw = self._raw(light)
        sigma = self._sigma(raw)
        density = torch.exp(-((raw / sigma).square() / 2).clamp_max(30)) / math.sqrt(2 * math.pi)
        return self._displayed(light, sigma * density - raw * torch.special.ndtr(-(raw / sigma).clamp_max(8)))

    def _raw(self, light: Tensor) -> Tensor:
        return filters.mixed(self.to_display.inverse(), light)

    def _sigma(self, raw: Tensor) -> Tensor:
        return (self.photon * raw + self.read**2).sqrt()

    def _displayed(self, light: Tensor, raw_error: Tensor) -> Tensor:
        light = (light + filters.mixed(self.to_display, raw_error)).clamp(0, 1)
        return torch.where(light < 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


def _light(scene: Tensor) -> Tensor:
    """The sRGB curve, undone."""
    return torch.where(scene < 0.04045, scene / 12.92, ((scene + 0.055) / 1.055) ** 2.4)


def _demosaiced(raw: Tensor, filters_of_pixels: Tensor, sharing: float) -> Tensor:
    """From plain bilinear interpolation to one that shares detail among the colours (Malvar et al. 2004)."""
    is_green = filters_of_pixels[1:2]
    peaks = filters.convolved(raw[None], _SAME_COLOUR_PEAK)
    green = filters.convolved(raw * is_green, _FROM_CROSS) + sharing / 2 * peaks * (1 - is_green)
    differences = (raw - sharing * green) * filters_of_pixels[::2]
    red, blue = sharing * green + filters.convolved(differences, _FROM_NEIGHBOURS)
    return torch.stack([red, green[0], blue])


def _after_noise_reduction(noise: Tensor, scene: Tensor) -> Tensor:
    """What a camera's own filter leaves: faint grain, coarse blotches of colour, and more of both at edges."""
    luma, chroma = filters.to_luma_chroma(noise).split([1, 2])
    luma = filters.blurred(luma, uniform(0.3, 1.6)).lerp(luma, uniform() ** 2)
    if chance(0.4):  # sharpening
        luma = luma + uniform(0, 1.5) * (luma - filters.blurred(luma, uniform(0.7, 2)))
    if chance(0.3):  # coring removes the small values, and leaves specks
        luma = torch.nn.functional.softshrink(luma, uniform(0, 1) * float(luma.std()))
    chroma = filters.blurred(chroma, log_uniform(0.7, 5)).lerp(chroma, 0.2 * uniform() ** 3)
    chroma = _with_level(chroma, log_uniform(0.15, 1.3) * _level(luma))
    noise = filters.from_luma_chroma(torch.cat([luma, chroma]))

    if chance(0.4):
        detail = filters.blurred((scene - filters.blurred(scene, 1.5)).abs().mean(0, keepdim=True), 1.5)
        noise = noise * (1 + uniform(0, 1.2) * torch.tanh(detail / 0.03))
    return _with_level(noise, log_uniform(1.5, 16) / 255)


def _level(noise: Tensor) -> float:
    return float(noise.square().mean().sqrt())


def _with_level(noise: Tensor, level: float) -> Tensor:
    return noise * (level / (_level(noise) + 1e-6))
