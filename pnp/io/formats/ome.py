"""Reading OME-XML: which of its images a file holds, and that image's voxels and optics."""

import math
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from pnp.diagnostics import note
from pnp.io.metadata.lengths import microns_in
from pnp.io.picture import Picture

NO_UNIT = "reference frame"  # OME's name for a length whose unit is not known


@dataclass(frozen=True)
class RecordedOptics:
    """What a file says of how one channel was imaged. None is what it leaves out."""

    na: float | None = None
    immersion: float | str | None = None  # a refractive index, or the medium's name
    emission: float | None = None  # µm
    excitation: float | None = None  # µm


def parse(xml: str | bytes) -> Element:
    """The tree, with plain tags. Its namespace, which names the schema's version, becomes an attribute."""
    root = ElementTree.fromstring(xml)
    namespace = root.tag.rpartition("}")[0].lstrip("{")
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    if namespace:
        root.set("xmlns", namespace)
    return root


def own_part(path: Path, root: Element) -> str | None:
    """The XML, with only the image that has planes in the file `path`; None if there is none.

    Each file of a set describes the images of all, such as one for each position of the stage.
    """
    key = _own_uuid(path, root)
    own = [image for image in root.findall("Image") if _files_of(image) & {key, None}]
    if not own:
        return None
    if len(own) > 1:
        note("first-image-only", f"{path} holds several separate images; only the first of the largest was read.")
    chosen = max(own, key=_pixels_in_a_plane)
    others = _files_of(chosen) - {key, None}
    if others:
        note("several-files", f"{path} is one of {len(others) + 1} files that hold one image; all of it was read.")
    root[:] = [child for child in root if child.tag != "Image" or child is chosen]
    if key:
        root.set("UUID", key)
    return ElementTree.tostring(root).decode()


def _own_uuid(path: Path, root: Element) -> str | None:
    """The key by which planes refer to this file."""
    names = {link.text: link.get("FileName", "") for link in root.iterfind("Image/Pixels/TiffData/UUID")}
    declared = root.get("UUID")
    was_renamed = declared in names and not (path.parent / names[declared]).is_file()
    if not was_renamed:  # some writers declare the first file's key in every file
        for key, name in names.items():
            if name == path.name:
                return key
    if declared not in names and len(names) == 1:  # with no other file, it can only be this one
        return next(iter(names))
    return declared


def _files_of(image: Element) -> set[str | None]:
    """The keys of the files with its planes. None stands for the file that holds the XML."""
    return {planes.findtext("UUID") for planes in image.iterfind("Pixels/TiffData")}


def _pixels_in_a_plane(image: Element) -> int:
    pixels = _child(image, "Pixels")
    return int(pixels.get("SizeX", 0)) * int(pixels.get("SizeY", 0))


def read_description(picture: Picture, xml: str) -> None:
    """Set what the XML of one image tells."""
    picture.ome_xml = xml
    pixels = _child(parse(xml), "Image/Pixels")
    if picture.frame_interval is not None:
        picture.frame_interval = _positive(pixels, "TimeIncrement") or 0.0
    dz, dy, dx = (_microns(pixels, f"PhysicalSize{axis}", "µm") for axis in "ZYX")
    unit: str | None = "µm"
    if pixels.get("PhysicalSizeXUnit") == NO_UNIT:
        dz, dy, dx = (_positive(pixels, f"PhysicalSize{axis}") for axis in "ZYX")
        unit = None
    if dx:
        picture.spacing = (dz or dx, dy or dx, dx)
        picture.unit = unit
        picture.guessed_dz = not dz


def recorded_optics(picture: Picture, channel: int) -> RecordedOptics:
    if picture.ome_xml is None:
        return RecordedOptics()
    root = parse(picture.ome_xml)
    settings = _child(root, "Image/ObjectiveSettings")
    objective = _objective(root, settings.get("ID"))
    colours = _child(root, f"Image/Pixels/Channel[{channel + 1}]")
    return RecordedOptics(
        na=_positive(objective, "LensNA"),
        immersion=_positive(settings, "RefractiveIndex") or _medium(objective) or _medium(settings),
        emission=_microns(colours, "EmissionWavelength", "nm"),
        excitation=_microns(colours, "ExcitationWavelength", "nm"),
    )


def channel_colours(picture: Picture) -> list[tuple[int, ...]]:
    """The red, green and blue of each channel, from 0 to 255. Empty unless all have one."""
    if picture.ome_xml is None:
        return []
    channels = _child(parse(picture.ome_xml), "Image/Pixels").findall("Channel")
    try:
        return [tuple((int(each.get("Color", "")) % 2**32).to_bytes(4)[:3]) for each in channels]
    except ValueError:
        return []


def _objective(root: Element, key: str | None) -> Element:
    """The one that the image names, or else the microscope's only one."""
    objectives = root.findall("Instrument/Objective")
    if key is not None:
        objectives = [objective for objective in objectives if objective.get("ID") == key]
    if len(objectives) == 1:
        return objectives[0]
    return Element("Objective")


def _medium(element: Element) -> str | None:
    name = element.get("Immersion") or element.get("Medium") or "Other"
    if name in ("Other", "Multi"):
        return None
    return name.lower().removesuffix("dipping")


def _child(parent: Element, path: str) -> Element:
    """An empty element, if there is none."""
    return next(parent.iterfind(path), Element("Missing"))


def _positive(element: Element, name: str) -> float | None:
    """None for a missing number, and for the 0 or NaN that writers put in its place."""
    try:
        value = float(element.get(name, ""))
    except ValueError:
        return None
    if 0 < value < math.inf:
        return value
    return None


def _microns(element: Element, name: str, usual_unit: str) -> float | None:
    value = _positive(element, name)
    unit = microns_in(element.get(f"{name}Unit", usual_unit))
    if value and unit:
        return value * unit
    return None
