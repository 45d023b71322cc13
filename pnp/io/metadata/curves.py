"""Whether a file says that its values went through the sRGB curve, or one much like it."""

from io import BytesIO

from pnp.io.metadata import exif
from pnp.io.metadata.directories import CAMERA
from pnp.io.picture import Picture

_MIDDLE_GREY = 128
_GREY_TOLERANCE = 10  # levels; a gamma of 2.2 is within 1 of sRGB, 1.8 is 18 away, and linear light 60
_PNG_GAMMAS = (40_000, 50_000)  # times 100,000: 1/2.5 to 1/2
_MAKE = 0x010F
_COLOUR_SPACE = 0xA001
_SRGB = 1


def carries_srgb_curve(picture: Picture) -> bool:
    """By its colour profile; else by a PNG's chunks; else by a camera's EXIF. A file that is silent does not."""
    if picture.profile:
        grey = _middle_grey_as_srgb(picture.profile)
        if grey is not None:
            return abs(grey - _MIDDLE_GREY) <= _GREY_TOLERANCE
    chunks = {body[:4]: body[4:] for body in picture.colour_chunks}
    if b"sRGB" in chunks:
        return True
    if b"gAMA" in chunks:
        return _PNG_GAMMAS[0] <= int.from_bytes(chunks[b"gAMA"]) <= _PNG_GAMMAS[1]
    return is_from_a_camera(picture)


def _middle_grey_as_srgb(profile: bytes) -> int | None:
    """None if the profile cannot be used."""
    from PIL import Image, ImageCms

    try:
        source = ImageCms.ImageCmsProfile(BytesIO(profile))
        mode = "L" if source.profile.xcolor_space.startswith("GRAY") else "RGB"
        patch = Image.new("L", (1, 1), _MIDDLE_GREY).convert(mode)
        converted = ImageCms.profileToProfile(patch, source, ImageCms.createProfile("sRGB"), outputMode="RGB")
    except (OSError, ImageCms.PyCMSError):
        return None
    assert converted is not None
    return converted.tobytes()[1]


def is_from_a_camera(picture: Picture) -> bool:
    """A camera's other spaces, Adobe RGB and Display P3, have nearly the same curve."""
    if picture.exif is None:
        return False
    tags = exif.parse(picture.exif)
    colour_space = tags.get(CAMERA, {}).get(_COLOUR_SPACE)
    return colour_space is not None and (colour_space.numbers == [_SRGB] or _MAKE in tags)
