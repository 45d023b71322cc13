"""Tasks and settings in plain words."""

import re
from collections.abc import Iterator

from pnp.jobs import TASKS, Done
from pnp.jobs.options import Kind, Option, Task
from pnp.jobs.summary import NOISES, named, shown
from pnp.remedies import reworded

FINDING_THE_BLUR = "Finding the blur"
_TRY_DENOISE = "If the image is grainy, choose Denoise"
NO_BLUR_TO_PREVIEW = f"No blur was found that can be undone, so there is nothing to preview. {_TRY_DENOISE}."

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
    "virtual_coils": ("Coils", "Combined into {}"),
    "softness": ("Lens", "Its own softness, of {} pixels, was left"),
    "scene": ("Scene", "Taken for {} on a dark ground"),
    "highlights": ("Highlights", "They are {}, so their values had no say"),
    "filler_pixels": ("Filler", "{} pixels of padding were left as they are"),
    "hot_pixels": ("Hot pixels", "{} were set aside"),
    "stripes": ("Stripes", "Those of the sensor, of about {}, were removed"),
    "noise_left": ("Neighbours", "Averaging with them left {} of the noise"),
    "fallback": ("Check", "The first result had lost detail, so gentler settings were tried ({})"),
    "share_kept": ("Check", "The whole change would likely have done harm, so a share of {} was kept"),
    "exposures": ("Shadows", "The range is so wide that it was restored at {} exposures"),
    "impulses": ("Wrong pixels", "{} were replaced"),
    "tiles": ("Parts", "Restored in {} overlapping parts"),
}
_TITLES = {option.flag[2:]: option.title for task in TASKS.values() for option in task.options}
_TITLES["uncertainty"] = "Error map"
_SLICES_FROM_0 = re.compile(r"the slices 0 to (\d+)")
_SHORTEST_WORD = 4  # a task with a shorter name is an abbreviation


def task_name(task: Task) -> str:
    if len(task.name) < _SHORTEST_WORD:
        return task.name.upper()
    return task.name.capitalize()


def task_summary(task: Task) -> str:
    return f"{_capitalised(task.help)}."


def title_of(option: Option) -> str:
    return option.title or option.name.replace("_", " ").capitalize()


def hint_for(option: Option) -> str:
    """A field cannot be repeated, as a flag can."""
    if option.kind is Kind.SLICES:
        return "which to reconstruct: 5, 1-10 or 1,4,9"
    return (option.help or "").replace("repeat it", "list several").removeprefix("widefield, confocal: ")


def for_the_page(message: str) -> str:
    """With fields in place of flags, and slices that count from 1."""
    message = _SLICES_FROM_0.sub(lambda found: f"the slices 1 to {int(found[1]) + 1}", message)
    return reworded(message.removeprefix("argument ").replace("--mask/--missing", "--mask"), _as_field)


def _as_field(flag: str, value: str | None) -> str:
    title = _TITLES.get(flag) or flag.replace("-", " ").capitalize()
    return f"“{title}”" if value is None else f"“{title}: {value}”"


def explained(done: Done) -> Iterator[tuple[str, str]]:
    """Headings and phrases for the settings that most people care about, beside the summary."""
    settings = done.settings
    if settings.get("sigma") and "noise" in settings:
        kind = _capitalised(named(settings["noise"], NOISES))
        yield "Noise", f"{kind}; about {shown(settings['sigma'], 3)} in the file's units"
    if "fill" in settings and not done.is_unchanged:
        yield "Holes", named(settings["fill"], _FILLS)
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
    prior = named(done.settings.get("prior"), _PRIORS)
    if not prior and done.settings.get("blur") == "none":
        return f"The image was left as it is. {_TRY_DENOISE}"
    if not prior or done.is_unchanged:
        return "The image was left as it is"
    if done.iterations <= 1:
        return f"{prior}; one pass"
    return f"{prior}; {done.iterations} steps"


def _capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]
