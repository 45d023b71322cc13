"""What was found and done, in one plain sentence."""

from collections.abc import Callable
from typing import Any

Settings = dict[str, Any]

NOISES = {
    "gaussian": "fine, even grain",
    "poisson": "photon noise",
    "camera": "a camera's grain",
    "coarse": "coarse grain",
    "jpeg": "JPEG's blocks and ringing",
    "non-gaussian": "speckle or other uneven noise",
    "impulse": "single wrong pixels",
}
BLURS = {
    "shake": "camera shake",
    "rolled shake": "camera shake with a roll",
    "defocus": "defocus",
    "varying defocus": "defocus in places",
    "gaussian": "an even softness",
}
_FILLS = {
    "texture": "with texture copied from around them",
    "texture and smooth": "with copied texture where they are wide, and else smoothly",
    "smooth": "smoothly",
}
_NOTHING_FOUND = {"deblur": "no blur that can be undone", "denoise": "no noise to remove", "inpaint": "nothing to fill"}


def sentence(task: str, settings: Settings, is_unchanged: bool = False) -> str:
    """It has no full stop, so that the time can follow."""
    if is_unchanged:
        return f"Found {_NOTHING_FOUND.get(task, 'nothing to mend')}, and left the image as it was"
    done = _SENTENCES[task](settings) if task in _SENTENCES else "Done"
    share = min((each for each in _each(settings.get("share_kept")) if each is not None), default=1)
    if share == 1:
        return done
    change = "added detail" if task == "upscale" else "change"
    return f"{done}, but kept only {share:.0%} of the {change}, since more would likely do harm"


def named(value: Any, names: dict[str, str]) -> str:
    """A list has an entry for each channel."""
    return " and ".join(dict.fromkeys(names[each] for each in _each(value) if each in names))


def shown(value: Any, digits: int = 4) -> str:
    if isinstance(value, list | tuple):
        return " / ".join(shown(each, digits) for each in value)
    if isinstance(value, dict):
        return ", ".join(f"{name} {shown(each, digits)}" for name, each in value.items())
    if isinstance(value, float):
        return f"{float(f'{value:.{digits}g}'):g}"  # 1230, and not 1.23e+03
    if value is None:
        return "none"
    return str(value)


def _each(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _deblurred(settings: Settings) -> str:
    blur = named(settings.get("blur"), BLURS)
    if not blur:
        return "Undid the blur that was given"
    if isinstance(settings.get("blur_radius"), float):
        blur += f" with a radius of {shown(settings['blur_radius'], 2)} pixels"
    elif "shake" in blur and isinstance(settings.get("kernel_size"), int):
        blur += f" of up to {settings['kernel_size']} pixels"
    return f"Found {blur}, and undid it"


def _denoised(settings: Settings) -> str:
    noise = named(settings.get("noise"), NOISES) or "noise"
    if settings.get("sigma") and "impulse" not in _each(settings.get("noise")):
        noise += f" of about {shown(settings['sigma'], 2)}"
    if settings.get("stripes"):
        noise += ", and the sensor's stripes"
    if settings.get("noise_left"):
        noise += ", with the help of neighbouring slices"
    return f"Removed {noise}"


def _filled(settings: Settings) -> str:
    return f"Filled the holes {named(settings.get('fill'), _FILLS)}".strip()


def _enlarged(settings: Settings) -> str:
    return f"Made the image {shown(settings.get('factor'))} times as wide and high"


def _reconstructed_scan(settings: Settings) -> str:
    verb = "Back-projected" if settings.get("solver") == "fbp" else "Reconstructed"
    axis = f"an axis at column {settings['center']:.1f}"
    if settings.get("tilt"):
        axis += f" that leans by {shown(settings['tilt'], 2)}°"
    return f"{verb} {settings['size']} × {settings['size']} pixels about {axis}"


def _reconstructed_kspace(settings: Settings) -> str:
    coils = "several coils" if "virtual_coils" in settings else "k-space"
    noise = f", with noise of about {shown(settings['sigma'], 2)}" if settings.get("sigma") else ""
    return f"Reconstructed the image from {coils}{noise}"


_SENTENCES: dict[str, Callable[[Settings], str]] = {
    "deblur": _deblurred,
    "denoise": _denoised,
    "inpaint": _filled,
    "upscale": _enlarged,
    "ct": _reconstructed_scan,
    "mri": _reconstructed_kspace,
    "separate": lambda _: "Split the series into its background and what moves",
}
