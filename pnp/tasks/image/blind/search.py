"""The kernel of a photograph that came without one."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pnp.automatic.options import Choices
from pnp.diagnostics import Diagnostic, doubt, note
from pnp.errors import InputError
from pnp.operators.transfer_curves import srgb_to_light
from pnp.solvers import Result
from pnp.tasks.image.blind.defocus import Round
from pnp.tasks.image.blind.find import SMALLEST_SIDE, find_blur
from pnp.tasks.image.blind.photograph import Photograph, unclipped
from pnp.tasks.image.blind.refocus import find_focus
from pnp.tasks.image.padding_detection import filled_in, find_padding, with_rim

SUSPECTS = "the blur may differ over the frame, or was not found well; crop to the part that matters, or give a kernel"
_NO_BLUR = "No blur was found, so the image was left as it is; to sharpen it all the same, give a kernel."
_UNEVEN = doubt(
    "uneven-blur",
    "Parts of the image are sharp and parts blurred, as with a moving subject or a shallow focus. No single kernel "
    "explains that, so the image was left as it is; to sharpen what is out of focus, give --refocus, "
    "or else crop it to the blurred part.",
)
_UNEXPLAINED = doubt(
    "unexplained-blur",
    "The image looks blurred, but no kernel was found that would mend it, so it was left as it is; "
    "crop it to a part with strong edges, or give a kernel.",
)
_DOUBTS = {"uneven": _UNEVEN, "unexplained": _UNEXPLAINED}

_ANY_BLUR = Round(0, 2)  # stands in for the kernel while padding is looked for


class Blind(NamedTuple):
    kernel: np.ndarray
    report: dict[str, Any]
    doubts: list[Diagnostic]


@torch.inference_mode(False)  # the search takes gradients, whatever its caller does
@torch.no_grad()
def find_kernel(x: Tensor, white: float | None, all_data: bool, refocus: bool, choices: Choices) -> Blind:
    """Of a (C, H, W) image. It carries the sRGB curve if it has a `white`."""
    if min(x.shape[1:]) < SMALLEST_SIDE:
        raise InputError(
            f"The image is {x.shape[1]}×{x.shape[2]}, too small to show its blur, which takes {SMALLEST_SIDE} pixels "
            "a side; give a kernel."
        )

    image = x.detach().to("cpu", copy=True)
    valid = torch.ones_like(image[0], dtype=torch.bool)
    padding = None
    if not all_data:
        valid = unclipped(image)
        padding = find_padding(image.numpy(), _ANY_BLUR.kernel().numpy())
    if white is None:
        grey = image.mean(0)
    else:
        grey = torch.stack([srgb_to_light(plane / white) for plane in image]).mean(0)
    if padding is not None:
        gap = with_rim(padding)
        grey = torch.from_numpy(filled_in(grey[None].numpy(), gap)[0])
        valid &= torch.from_numpy(~gap)

    if white is None and grey.max() > grey.min():
        grey = (grey - grey.min()) / (grey.max() - grey.min())
    photo = Photograph(grey.float(), valid, is_encoded=white is not None)
    found = (find_focus if refocus else find_blur)(photo, partial(choices.stop_if_cancelled, x))
    doubts = [_DOUBTS[found.trouble]] if found.trouble else []
    return Blind(found.kernel, found.report, doubts)


def unchanged(x: Tensor, found: Blind) -> Result:
    """For an image with no blur to undo."""
    result = Result.direct(x.clone())
    result.diagnostics = list(found.doubts)
    if not found.doubts:
        note("no-blur", _NO_BLUR)
    return result
