"""Tasks and settings in plain words."""

from collections.abc import Iterator
from typing import Any

from pnp.jobs import Done
from pnp.jobs.options import Task

FINDING_THE_BLUR = "Finding the blur"
_TRY_DENOISE = "If the image is grainy, choose Denoise"
NO_BLUR_TO_PREVIEW = f"No blur was found that can be undone, so there is nothing to preview. {_TRY_DENOISE}."

_NOISES = {
    "gaussian": "Fine, even grain",
    "poisson": "Photon noise, which grows with the light",
    "camera": "A camera's grain, which varies with the brightness",
    "coarse": "Coarse grain",
    "jpeg": "JPEG's blocks and ringing",
    "non-gaussian": "Speckle, or noise with many strong values",
    "impulse": "Single pixels that are plain wrong",
}
_BLURS = {
    "shake": "Camera shake",
    "rolled shake": "Camera shake, with a roll that makes it differ over the frame",
    "defocus": "Out of focus",
    "varying defocus": "Out of focus in places",
    "gaussian": "An even softness",
    "none": "None that could be undone",
}
_PRIORS = {
    "cnn": "A neural network",
    "tv": "Total variation, which favours flat parts with sharp edges",
    "wavelet": "Wavelets, which favour smooth parts with few edges",
    "soft threshold": "Soft thresholding, which favours a few bright points on black",
    "patches": "Patches from the rest of the image",
    "spline": "A smooth surface through the known pixels",
}
_FILLS = {
    "texture": "Texture was copied from around them, so what they show is invented",
    "texture and smooth": "The wide ones got texture that was copied from around them, and the others a smooth fill",
    "smooth": "Filled smoothly, with no texture invented",
}
# The settings that need only a heading and a phrase around their value.
_PHRASES = {
    "gain": ("Camera", "One photon counts as {}"),
    "center": ("Axis", "The scan turns about column {}"),
    "tilt": ("Tilt", "The axis leans by {}°"),
    "virtual_coils": ("Coils", "Combined into {}"),
    "softness": ("Lens", "Its own softness, of {} pixels, was left"),
    "scene": ("Scene", "Taken for {} on a dark ground"),
    "highlights": ("Highlights", "They are {}, so their values had no say"),
    "filler_pixels": ("Filler", "{} pixels of padding were left as they are"),
    "hot_pixels": ("Hot pixels", "{} were set aside"),
    "stripes": ("Stripes", "Those of the sensor, of about {}, were removed"),
    "noise_left": ("Neighbours", "Averaging with them left {} of the noise"),
    "fallback": ("Check", "The first result had lost detail, so gentler settings were tried ({})"),
    "exposures": ("Shadows", "The range is so wide that it was restored at {} exposures"),
    "impulses": ("Wrong pixels", "{} were replaced"),
    "factor": ("Size", "{} times as wide and high"),
    "tiles": ("Parts", "Restored in {} overlapping parts"),
}
_SHORTEST_WORD = 4  # a task with a shorter name is an abbreviation


def task_name(task: Task) -> str:
    if len(task.name) < _SHORTEST_WORD:
        return task.name.upper()
    return task.name.capitalize()


def task_summary(task: Task) -> str:
    return f"{task.help[0].upper()}{task.help[1:]}."


def explained(done: Done) -> Iterator[tuple[str, str]]:
    """Headings and phrases for the settings that most people care about."""
    settings = done.settings
    if "blur" in settings:
        yield "Blur", _named(settings["blur"], _BLURS)
    if "sigma" in settings:
        kind = _named(settings.get("noise"), _NOISES) or "Noise and other errors"
        yield "Noise", f"{kind}; about {shown(settings['sigma'], 3)} in the file's units"
    if "fill" in settings:
        yield "Holes", _named(settings["fill"], _FILLS)
    yield "Method", _method(done)
    for name, (heading, phrase) in _PHRASES.items():
        if settings.get(name):
            yield heading, phrase.format(shown(settings[name]))
    if settings.get("corrections"):
        yield "Corrected", ", ".join(settings["corrections"]).capitalize()
    yield "Time", f"{done.seconds:.1f} s"


def _method(done: Done) -> str:
    if done.settings.get("solver") == "fbp":
        return "Filtered back-projection"
    prior = _named(done.settings.get("prior"), _PRIORS)
    if not prior and done.settings.get("blur") == "none":
        return f"The image was left as it is. {_TRY_DENOISE}"
    if not prior:
        return "The image was left as it is"
    if done.iterations <= 1:
        return f"{prior}; one pass"
    return f"{prior}; {done.iterations} steps"


def _named(value: Any, names: dict[str, str]) -> str:
    """A list has an entry for each channel."""
    values = value if isinstance(value, list) else [value]
    return " / ".join(dict.fromkeys(names.get(each, str(each)) for each in values if each))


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
