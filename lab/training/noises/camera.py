"""The noise of a processed photograph, made step by step as a camera makes it (after Brooks et al. 2019)."""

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

    noise = _developed(scene) - scene
    if chance(0.55):
        noise = _after_noise_reduction(noise, scene)
    if chance(0.1):  # digital zoom
        noise = filters.enlarged(noise, uniform(1, 2))
    noisy = filters.in_8_bits(scene + noise)
    if chance(0.4):
        noisy = compressed(noisy, quality=round(uniform(65, 99)))
    return with_channels(noisy, len(clean)), with_channels(scene, len(clean))


def _developed(scene: Tensor) -> Tensor:
    """Back to the sensor's light, where the noise arises, and forward again."""
    light = torch.where(scene < 0.04045, scene / 12.92, ((scene + 0.055) / 1.055) ** 2.4)
    saturation = uniform(1, 2)  # that the colour matrix adds
    colour_matrix = saturation * torch.eye(3) + (1 - saturation) / 3
    white_balance = torch.diag(torch.tensor([uniform(1.2, 2.5), 1, uniform(1.2, 2.5)]))
    to_display = colour_matrix @ white_balance

    # Only the noise is demosaiced: the target would have the same faults of detail, which are no noise.
    filters_of_pixels = _BAYER.tile(1, scene.shape[1] // 2, scene.shape[2] // 2)
    filters_of_pixels = filters_of_pixels.roll(torch.randint(2, (2,)).tolist(), (1, 2))
    raw = (filters.mixed(to_display.inverse(), light) * filters_of_pixels).sum(0)
    noise = _demosaiced(_sensor_noise(raw), filters_of_pixels)

    light = (light + filters.mixed(to_display, noise)).clamp(0, 1)
    return torch.where(light < 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


def _sensor_noise(raw: Tensor) -> Tensor:
    photon = log_uniform(3e-5, 1.5e-2)  # one electron's share of white
    read = photon * log_uniform(0.7, 8)
    noise = (photon * raw + read**2).sqrt() * torch.randn_like(raw)
    if chance(0.15):  # banding
        noise = noise + uniform(0, 0.25) * read * torch.randn(len(raw), 1)
    if chance(0.5):  # clipped at the black level
        noise = noise.maximum(-raw)
    return noise


def _demosaiced(raw: Tensor, filters_of_pixels: Tensor) -> Tensor:
    """From plain bilinear interpolation to one that shares detail among the colours (Malvar et al. 2004)."""
    sharing = 0.0 if chance(0.25) else uniform(0.5, 1)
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
