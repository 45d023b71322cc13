"""A hand-held camera, for the benchmarks. It shares no code with the product or with its training."""

import io
import math

import cv2
import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy import ndimage
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

_POSES = 64


def to_light(values: np.ndarray) -> np.ndarray:
    return np.where(values < 0.04045, values / 12.92, ((values.clip(0) + 0.055) / 1.055) ** 2.4)


def to_values(light: np.ndarray) -> np.ndarray:
    return np.where(light < 0.0031308, 12.92 * light, 1.055 * light.clip(0) ** (1 / 2.4) - 0.055)


def turns(
    rng: Generator, frame: tuple[int, ...], lengths: tuple[float, float], rolls: tuple[float, float]
) -> np.ndarray:
    """Pitch, yaw and roll at even steps of time, in radians. The focal length is the frame's longer side.

    The path has one of the `lengths` in the middle of the frame. The roll moves a corner one of `rolls` times as far.
    """
    knots = np.cumsum(rng.normal(size=3) + rng.normal(size=(5, 3)), axis=0)
    path = CubicSpline(np.arange(5), knots)(np.linspace(0, 4, _POSES))
    path -= path.mean(0)
    length = rng.uniform(*lengths)
    steps = np.diff(path, axis=0)
    shift = length / max(frame) / np.linalg.norm(steps[:, :2], axis=1).sum()
    roll = rng.uniform(*rolls) * length / (math.hypot(*frame) / 2) / abs(steps[:, 2]).sum()
    return path * (shift, shift, roll)


def shaken(light: np.ndarray, poses: np.ndarray, margin: int) -> np.ndarray:
    """The frame, which is the scene less its `margin`."""
    height, width = (side - 2 * margin for side in light.shape[:2])
    focal = max(height, width)
    lens = np.array([[focal, 0, (width - 1) / 2], [0, focal, (height - 1) / 2], [0, 0, 1]])
    into_scene = np.array([[1, 0, margin], [0, 1, margin], [0, 0, 1]])
    flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    total = np.zeros((height, width, *light.shape[2:]))
    for turn in Rotation.from_rotvec(poses).as_matrix():
        homography = into_scene @ lens @ turn @ np.linalg.inv(lens)
        total += cv2.warpPerspective(
            light.astype(np.float32), homography, (width, height), flags=flags, borderMode=cv2.BORDER_REFLECT_101
        )
    return total / len(poses)


def developed(rng: Generator, light: np.ndarray, noise: float = 1.0) -> np.ndarray:
    """In 8 bits: clipped, with shot noise as after demosaicking, sharpened and saved as a JPEG."""
    light = light.clip(0, 1)
    grain = ndimage.gaussian_filter(rng.normal(size=light.shape), 0.5, axes=(0, 1))
    variance = noise**2 * (rng.uniform(0.5e-4, 2e-4) * light + 1e-6)
    values = to_values(light + np.sqrt(variance) * grain / grain.std())
    values += rng.uniform(0.2, 0.5) * (values - ndimage.gaussian_filter(values, 1, axes=(0, 1)))
    file = io.BytesIO()
    picture = Image.fromarray(np.rint(255 * values.clip(0, 1)).astype(np.uint8))
    picture.save(file, "JPEG", quality=int(rng.integers(85, 96)))
    return np.asarray(Image.open(file))


def luma(values: np.ndarray) -> np.ndarray:
    values = values.clip(0, 1)
    return values @ (0.299, 0.587, 0.114) if values.ndim == 3 else values
