"""SCUNet, SwinIR, NAFNet and the other architectures of spandrel. It gets only tensors, and never the file."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pnp.errors import InputError
from pnp.networks.any_module import AnyModule
from pnp.networks.layouts import Tensors, under

# Where our own layouts refuse one of these, it is a variant that spandrel would misread.
_OURS = ("DnCNN", "DRUNet")
_OTHER_PURPOSES = {"FaceSR": "restores faces", "Inpainting": "fills holes"}
# Spandrel lists these under restoration, with the denoisers.
_OTHER_ARCHITECTURES = {
    "FFTformer": "removes blur",
    "HVICIDNet": "brightens dark photographs",
    "MixDehazeNet": "removes haze",
    "RetinexFormer": "brightens dark photographs",
}


def build_from_zoo(tensors: Tensors, prefixes: list[str], path: Path) -> AnyModule | None:
    """From the tensors under the first of the `prefixes` that holds a network. None if none does."""
    from spandrel import MAIN_REGISTRY

    supported = [each for each in MAIN_REGISTRY.architectures("detection") if each.architecture.id not in _OURS]
    for prefix in prefixes:
        state = under(tensors, prefix)
        for support in supported:
            if support.detect(state):
                return _as_denoiser(_load(support.architecture, state, path), path)
    return None


def prefixes_of(tensors: Tensors, depth: int = 4) -> Iterator[str]:
    """Those under which a network may stand: the dicts and wrapping modules that training scripts put around it."""
    yield ""
    for length in range(1, depth + 1):
        parts = (name.split(".") for name in tensors)
        yield from dict.fromkeys(".".join(each[:length]) + "." for each in parts if _may_wrap(each, length))


def _may_wrap(parts: list[str], length: int) -> bool:
    return len(parts) > length + 1 and not any(part.isdigit() for part in parts[:length])


def _load(architecture: Any, state: Tensors, path: Path) -> Any:
    try:
        return architecture.load(state)
    except Exception as error:  # each architecture's loader fails in its own way
        raise InputError(
            f"{path}: it looks like a {architecture.name}, but some of its tensors are missing or do not fit; "
            "build your own module in Python and give that as the prior."
        ) from error


def _as_denoiser(descriptor: Any, path: Path) -> AnyModule:
    if other_use := _other_use(descriptor):
        raise InputError(
            f"{path}: this {descriptor.architecture.name} model {other_use}, and a prior has to be a denoiser; "
            "use a checkpoint that was trained to remove noise."
        )
    # The descriptor's public call clamps to [0, 1] and forbids gradients. This is the part of it that runs the model.
    run = descriptor._call_fn
    sizes = descriptor.size_requirements
    return AnyModule(
        descriptor.model,
        lambda module, x, sigma: run(module, x),
        descriptor.input_channels,
        sizes.multiple_of,
        sizes.minimum,
        sizes.square,
    )


def _other_use(descriptor: Any) -> str | None:
    if use := _OTHER_PURPOSES.get(descriptor.purpose) or _OTHER_ARCHITECTURES.get(descriptor.architecture.id):
        return use
    if descriptor.scale != 1:
        return f"enlarges images {descriptor.scale} times"
    if descriptor.input_channels != descriptor.output_channels:
        return f"turns {descriptor.input_channels} channels into {descriptor.output_channels}"
    if descriptor.input_channels not in (1, 3):
        return f"works on {descriptor.input_channels} channels, and not on grey or colour images"
    return None
