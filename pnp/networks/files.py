"""Checkpoints on disk. Nothing read here can run code."""

import re
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from pnp.errors import InputError
from pnp.io.limits import MAX_NETWORK_BYTES
from pnp.networks.pickles import read_pickle

Network = TypeVar("Network", bound=nn.Module)

_READABLE_VERSIONS = {
    "pnp-restore-unet": (1, 2),
    "pnp-restore-gauge": (1,),
    "pnp-restore-steps": (3,),
    "pnp-restore-judge": (1,),
    "pnp-restore-referee": (1,),
}

# A protobuf that begins with field 1, a small version number, and goes on with one of fields 2 to 8.
_ONNX = re.compile(rb"\x08[\x01-\x1f][\x12\x1a\x22\x28\x32\x3a\x42]")


class Checkpoint(NamedTuple):
    tensors: dict[str, Tensor]  # with the keys of nested dicts joined by dots
    dicts: set[str]  # the prefixes that stand for such a dict, and not for a module


def to_bytes(network: Any, notes: Mapping[str, str]) -> bytes:
    """Our own network as a versioned safetensors file, in half precision."""
    tensors = {name: value.detach().cpu().half().contiguous() for name, value in network.state_dict().items()}
    return safetensors.torch.save(
        tensors, {**notes, "format": network.file_format, "format_version": str(network.file_version)}
    )


def load_own(build: Callable[[], Network], path: Path, kind: str) -> Network:
    """One of our own networks, whose layout is fixed. `kind` names it in the error."""
    tensors = {name: value.float() for name, value in read_tensors(path).items()}
    with torch.device("meta"):  # no first weights are drawn, which would move the user's random numbers on
        network = build()
    shapes = {name: value.shape for name, value in network.state_dict().items()}
    if {name: value.shape for name, value in tensors.items()} != shapes:
        raise InputError(f"{path}: these are not the weights of {kind}.")
    network.load_state_dict(tensors, assign=True)
    return network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def read_tensors(path: Path) -> dict[str, Tensor]:
    return read_checkpoint(path).tensors


def read_checkpoint(path: Path) -> Checkpoint:
    """Every tensor in a .pth or .safetensors file."""
    if not path.is_file():
        raise InputError(f"{path}: no such checkpoint file; check the path.")
    checkpoint = Checkpoint({}, set())
    try:
        if _unpacked_size(path) > MAX_NETWORK_BYTES:
            raise InputError(f"{path}: larger than the limit of 2 GiB for a network; save the weights alone.")
        if _is_safetensors(path):
            content = _read_safetensors(path)
        else:
            _refuse_programs(path)
            content = read_pickle(path)
        _gather(content, "", checkpoint)
    except InputError:
        raise
    except Exception as error:  # the readers raise nearly every type on a damaged file
        code = re.search(r"GLOBAL (\S+)", str(error))
        if code:
            raise InputError(
                f"{path}: holds pickled code ({code[1]}), which is never run; save `model.state_dict()` instead."
            ) from None
        raise InputError(f"{path}: damaged, or not a .pth or .safetensors file of weights; copy it again.") from error
    # Views can make a small file stand for huge tensors. Half precision may double in size as it loads.
    if sum(4 * tensor.numel() for tensor in checkpoint.tensors.values()) > 2 * MAX_NETWORK_BYTES:
        raise InputError(f"{path}: its tensors pass the limit of 2 GiB for a network; save the weights alone.")
    return checkpoint


def _refuse_programs(path: Path) -> None:
    """These formats hold a network's code along with its weights."""
    members = set()
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            members = {name.rpartition("/")[2] for name in archive.namelist()}
    with path.open("rb") as file:
        head = file.read(3)

    if "constants.pkl" in members:
        kind = "a TorchScript program"
        advice = "load it in Python with module = torch.jit.load(path)"
    elif members & {"archive_format", "serialized_exported_program.json"}:
        kind = "a torch.export program"
        advice = "load it in Python with module = torch.export.load(path).module()"
    elif _ONNX.fullmatch(head):
        kind = "an ONNX model"
        advice = "wrap an onnxruntime session in a Python function `module` from tensor to tensor"
    else:
        return
    raise InputError(
        f"{path}: this is {kind}, which is never run from a file; save its state_dict instead, "
        f"or {advice} and give a function of (x, sigma) that calls it as the prior."
    )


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
        _check_version(path, file.metadata() or {})
        return {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118


def _check_version(path: Path, metadata: Mapping[str, str]) -> None:
    readable = _READABLE_VERSIONS.get(metadata.get("format", ""))
    if readable is None:
        return
    version = int(metadata["format_version"])
    if version > max(readable):
        raise InputError(f"{path}: written in format version {version}; upgrade pnp-restore.")
    if version < min(readable):
        raise InputError(
            f"{path}: written in format version {version}, and only version {min(readable)} or later is read; "
            "start from the bundled weights, or convert the file as the changelog says."
        )


def _gather(content: Any, prefix: str, checkpoint: Checkpoint) -> None:
    if isinstance(content, Tensor):
        checkpoint.tensors[prefix[:-1]] = content
    elif isinstance(content, Mapping):
        checkpoint.dicts.add(prefix)
        for key, part in content.items():
            _gather(part, f"{prefix}{key}.", checkpoint)
