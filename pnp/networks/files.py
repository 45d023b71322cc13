"""Checkpoints on disk. Nothing read here can run code."""

import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from pnp.errors import InputError
from pnp.io.limits import MAX_NETWORK_BYTES

FORMAT = "pnp-restore-unet"
VERSION = 1


def to_bytes(network: nn.Module, notes: Mapping[str, str]) -> bytes:
    """Our own network as a versioned safetensors file, in half precision."""
    tensors = {name: value.detach().cpu().half().contiguous() for name, value in network.state_dict().items()}
    return safetensors.torch.save(tensors, {**notes, "format": FORMAT, "format_version": str(VERSION)})


def read_tensors(path: Path) -> dict[str, Tensor]:
    """Every tensor in a .pth or .safetensors file, with the keys of nested dicts joined by dots."""
    if not path.is_file():
        raise InputError(f"{path}: no such checkpoint file; check the path.")
    try:
        if _unpacked_size(path) > MAX_NETWORK_BYTES:
            raise InputError(f"{path}: larger than the limit of 2 GiB for a network; save the weights alone.")
        if _is_safetensors(path):
            content = _read_safetensors(path)
        else:
            content = torch.load(path, "cpu", weights_only=True)
    except InputError:
        raise
    except Exception as error:  # the readers raise nearly every type on a damaged file
        code = re.search(r"GLOBAL (\S+)", str(error))
        if code:
            raise InputError(
                f"{path}: holds pickled code ({code[1]}), which is never run; save `model.state_dict()` instead."
            ) from None
        raise InputError(f"{path}: damaged, or not a .pth or .safetensors file of weights; copy it again.") from error
    tensors = _flatten(content, "")
    # Views can make a small file stand for huge tensors. Half precision may double in size as it loads.
    if sum(4 * tensor.numel() for tensor in tensors.values()) > 2 * MAX_NETWORK_BYTES:
        raise InputError(f"{path}: its tensors pass the limit of 2 GiB for a network; save the weights alone.")
    return tensors


def _unpacked_size(path: Path) -> int:
    if not zipfile.is_zipfile(path):
        return path.stat().st_size
    with zipfile.ZipFile(path) as archive:
        return sum(member.file_size for member in archive.infolist())


def _is_safetensors(path: Path) -> bool:
    """Such a file begins with its header's length, in 8 bytes, and then the header's JSON."""
    with path.open("rb") as file:
        return file.read(9)[8:] == b"{"


def _read_safetensors(path: Path) -> dict[str, Tensor]:
    with safetensors.safe_open(path, "pt") as file:
        notes = file.metadata() or {}
        if notes.get("format") == FORMAT and int(notes["format_version"]) > VERSION:
            raise InputError(f"{path}: written in format version {notes['format_version']}; upgrade pnp-restore.")
        return {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118


def _flatten(content: Any, prefix: str) -> dict[str, Tensor]:
    if isinstance(content, Tensor):
        return {prefix[:-1]: content}
    if not isinstance(content, Mapping):
        return {}
    tensors: dict[str, Tensor] = {}
    for key, part in content.items():
        tensors |= _flatten(part, f"{prefix}{key}.")
    return tensors
