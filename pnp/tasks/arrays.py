"""From a user's array to independent items on about [0, 1], and back."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from pnp._tensors import as_tensor
from pnp.errors import InputError, InputWarning
from pnp.solvers import Result

_MOST_CHANNELS = 4  # a longer last axis of a NumPy array is a width, and the first axis counts slices
_WORST_REASON_FIRST = ("cancelled", "max_iter", "schedule", "converged", "direct")


def choose_device(name: Any, data: Any = None) -> torch.device:
    if name is None:
        return data.device if isinstance(data, Tensor) else torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"The device {str(name)!r} is not available here; use 'cpu'.") from error


def numbers(data: Any, what: str, *, is_complex: bool = False, finite: bool = True) -> Tensor:
    """`data` as a floating-point tensor that loses none of its digits."""
    if not isinstance(data, Tensor) and np.asarray(data).dtype.kind not in "biufc":
        raise InputError(f"The {what} must be an array of numbers, not {type(data).__name__}; read files with pnp.io.")
    x = as_tensor(data)
    if not x.numel():
        raise InputError(f"The {what} is empty: its shape is {tuple(x.shape)}.")
    if x.is_complex() and not is_complex:
        raise InputError(f"The {what} is complex; give its magnitude, or its real and imaginary parts in turn.")
    if finite and (x.is_floating_point() or x.is_complex()) and (bad := x.numel() - int(x.isfinite().sum())):
        raise InputError(f"The {what} holds {bad} NaN or infinite values; fill them first, as `inpaint` does.")
    if x.is_complex():
        return x
    x = x.double() if x.itemsize == 8 or (x.itemsize == 4 and not x.is_floating_point()) else x.float()
    return x.to(x.dtype.to_complex()) if is_complex else x


def working(x: Tensor, data: Any, device: Any) -> Tensor:
    """`x` where it is to be solved: tensors keep their precision, and arrays get the faster single precision."""
    single = torch.complex64 if x.is_complex() else torch.float32
    return x.to(choose_device(device, data), x.dtype if isinstance(data, Tensor) else single)


def each_item(x: Tensor, axes: int, restore: Callable[[Tensor, tuple[int, ...]], Result], data: Any) -> Result:
    """Restore, with settings of its own, each item that fills the last `axes` axes of `x`, which came from `data`."""
    leading = x.shape[: x.ndim - axes]
    # An array can carry no gradient, so a trainable denoiser must not keep every iteration for one.
    with torch.set_grad_enabled(torch.is_grad_enabled() and isinstance(data, Tensor)):
        results = [restore(x[index], index) for index in np.ndindex(*leading)]
    if len(results) == 1:
        return finished(results[0], results[0].image.reshape(leading + results[0].image.shape))
    image = torch.stack([result.image for result in results])
    result = merged(results, image.reshape(leading + image.shape[1:]))
    names = dict.fromkeys(name for each in results for name in each.settings)
    columns = {name: [each.settings.get(name) for each in results] for name in names}
    result.settings = {
        name: column[0] if len(set(map(str, column))) == 1 else column for name, column in columns.items()
    }
    return result


def merged(results: Sequence[Result], image: Any) -> Result:
    longest = max(results, key=lambda result: result.iterations)
    converged, calls = all(result.converged for result in results), sum(result.calls for result in results)
    reason = min((result.stop_reason for result in results), key=_WORST_REASON_FIRST.index)
    doubts = list(dict.fromkeys(doubt for result in results for doubt in result.doubts))
    return Result(image, image, converged, longest.iterations, longest.history, longest.settings, calls, reason, doubts)


def finished(result: Result, image: Any) -> Result:
    result.image = result.x = image
    return result


def as_given(result: Result, data: Any) -> Result:
    return finished(result, result.image.to(data.device) if isinstance(data, Tensor) else result.image.cpu().numpy())


def each_image(
    image: Any, ndim: int, restore: Callable[[Tensor, tuple[int, ...]], Result], finite: bool = True
) -> Result:
    """Apply `restore` to each (C, H, W) image, or (C, Z, H, W) volume, and give back the layout that came in."""
    x = numbers(image, "image", finite=finite)
    if x.ndim < ndim:
        raise InputError(f"The image has the shape {tuple(x.shape)}, but needs {ndim} axes or more.")
    if isinstance(image, Tensor) and x.ndim > ndim and x.shape[-1] <= _MOST_CHANNELS < x.shape[-ndim - 1]:
        message = f"Tensors are (..., C, H, W), but this one is {tuple(x.shape)}; if its channels are last, move them."
        warnings.warn(message, InputWarning, stacklevel=3)
    coloured = x.ndim > ndim and (isinstance(image, Tensor) or x.shape[-1] <= _MOST_CHANNELS)
    channel = -1 if coloured and not isinstance(image, Tensor) else -ndim - 1

    def restore_item(item: Tensor, index: tuple[int, ...]) -> Result:
        # Grey that was saved as colour has the same noise in each channel, which would pass for detail.
        grey = not item.requires_grad and all(torch.equal(item[0], other) for other in item[1:])
        result = restore(item[:1] if grey else item, index)
        return finished(result, result.image.expand_as(item).to(item.dtype))

    x = x.movedim(channel, -ndim - 1) if coloured else x.unsqueeze(channel)
    result = each_item(x, ndim + 1, restore_item, image)
    restored = result.image.movedim(-ndim - 1, channel) if coloured else result.image.squeeze(channel)
    return as_given(finished(result, restored.contiguous()), image)


def planes(x: Tensor) -> np.ndarray:
    """For the estimators, which work in NumPy on (count, H, W)."""
    return x.detach().cpu().numpy().reshape(-1, *x.shape[-2:])


@dataclass
class Units:
    """The map from the data's own units onto about [0, 1]."""

    offset: float
    scale: float
    flat: bool = False  # the data are constant, and so is the result

    @classmethod
    def of(cls, x: Tensor, keep_zero: bool = False) -> "Units":
        """Percentiles, so that a few wild pixels change nothing."""
        values = x.detach().flatten()[:: x.numel() // 2**18 | 1].cpu().double().numpy()
        low, high = np.quantile(values, [0.002, 0.998])
        if x.ndim > 1 and min(x.shape[-2:]) > 1:  # a few small bright objects on a dark ground still set the scale
            high = max(
                high, *(-float(F.max_pool2d(-part, 2).min()) for part in x.detach().reshape(-1, 1, *x.shape[-2:]))
            )
        if not high > low:
            low, high = float(x.detach().min()), float(x.detach().max())
        offset = 0.0 if keep_zero else float(low)
        span = abs(float(high) - offset)
        return cls(offset, span or 1.0, flat=not span)

    def inward(self, x: Tensor) -> Tensor:
        return (x - self.offset).div_(self.scale)

    def outward(self, result: Result, dtype: torch.dtype) -> Result:
        for name in result.settings.keys() & {"sigma", "noise_floor", "epsilon"}:
            result.settings[name] *= self.scale
        result.settings |= {"offset": self.offset, "scale": self.scale}
        return finished(result, (result.image.to(dtype) * (0 if self.flat else self.scale)).add_(self.offset))
