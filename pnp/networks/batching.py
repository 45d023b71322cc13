"""The calls of a network by slices or files in lockstep go to the GPU as one batch."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass

import torch
from torch import Tensor

from pnp._devices import Value, is_out_of_memory
from pnp._lockstep import give_way, in_lockstep, stop_if_ended, waiting_calls

Network = Callable[..., Sequence[Tensor]]  # the first axis of every argument and answer is the batch


@dataclass(eq=False)
class _Call:
    kind: Hashable
    arguments: Sequence[Tensor]
    answer: Sequence[Tensor] | None = None


def in_batches(work: Callable[[int], Value], positions: Sequence[int]) -> list[Value]:
    """`work` of each position, in lockstep."""
    gpu = torch.cuda.current_device() if torch.cuda.is_initialized() else None  # each thread has its own

    def on_this_gpu(position: int) -> Value:
        with nullcontext() if gpu is None else torch.cuda.device(gpu):
            return work(position)

    return in_lockstep(on_this_gpu, positions)


def batched(network: Network, key: Hashable, *arguments: Tensor) -> Sequence[Tensor]:
    """`network(*arguments)`, at once with the others' calls that have this `key` and the same shapes."""
    stop_if_ended()
    waiting = waiting_calls()
    if waiting is None:
        return network(*arguments)
    device = arguments[0].device
    is_half = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    call = _Call((key, device, is_half, *((each.shape[1:], each.dtype) for each in arguments)), arguments)
    waiting.append(call)
    try:
        give_way()
        if call.answer is None:
            _answer(network, [each for each in waiting if each.kind == call.kind and each.answer is None])
    finally:
        waiting.remove(call)
    return call.answer or network(*arguments)


def _answer(network: Network, calls: Sequence[_Call]) -> None:
    """Unless they are too many for the GPU's memory."""
    if len(calls) < 2:
        return
    try:
        answers = network(*map(torch.cat, zip(*(call.arguments for call in calls), strict=True)))
    except RuntimeError as error:
        if is_out_of_memory(error):
            return
        raise
    sizes = [len(call.arguments[0]) for call in calls]
    for call, *parts in zip(calls, *(answer.split(sizes) for answer in answers), strict=True):
        call.answer = parts
