"""A stand-in for a GPU: tensors on torch's spare device type, which hold real values and keep a GPU's rules.

The arithmetic is the CPU's. Once `register` has run, torch takes this device for the machine's accelerator until the
process ends, so only the process of `conftest.py` calls it.
"""

from collections import Counter
from dataclasses import dataclass, field
from weakref import WeakSet

import torch
from torch.utils import backend_registration

aten = torch.ops.aten

NAME = "standin"

_DOUBLES = (torch.float64, torch.complex128)
_DECOMPOSITIONS = (aten._linalg_eigh, aten._linalg_svd)  # MPS has them only in the newest releases of torch
_COPIES = (aten.copy_, aten._to_copy)
_INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
_FILLS = (aten.fill_, aten.masked_fill, aten.masked_fill_)
_FACTORIES = (
    "arange arange.start arange.start_step empty.memory_format empty_strided eye eye.m fft_fftfreq fft_rfftfreq "
    "full linspace ones rand rand.generator randn randn.generator scalar_tensor zeros"
)
_libraries = []  # their kernels last as long as they do


@dataclass
class Gpu:
    """What the device can do, and what it has done."""

    like_mps: bool = False  # without double precision; otherwise it is like CUDA
    capacity: float | None = None  # bytes; without it, memory is not counted
    peak: int = 0
    refusals: int = 0
    operations: Counter = field(default_factory=Counter)
    convolved: list = field(default_factory=list)  # each input's precision, and whether its channels are last
    storages: WeakSet = field(default_factory=WeakSet)

    def allocate(self, values):
        storage = values.untyped_storage()
        if self.capacity is None or storage in self.storages:
            return
        needed = storage.nbytes() + sum(held.nbytes() for held in self.storages)
        if needed > self.capacity:
            self.refusals += 1
            raise torch.OutOfMemoryError(f"The stand-in is out of memory: {needed} bytes are needed.")
        self.storages.add(storage)
        self.peak = max(self.peak, needed)


_gpu = Gpu()


def plug_in(**abilities):
    """A fresh device in place of the last."""
    global _gpu
    _gpu = Gpu(**abilities)
    return _gpu


class DeviceTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        if _gpu.like_mps and held.dtype in _DOUBLES:
            raise TypeError(f"This device has no {held.dtype}.")
        _gpu.allocate(held)
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        tensor = torch.Tensor._make_wrapper_subclass(cls, held.shape, dtype=held.dtype, device=f"{NAME}:0", **layout)
        torch._C._set_conj(tensor, held.is_conj())
        torch._C._set_neg(tensor, held.is_neg())
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _run(operation, args, kwargs or {})

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"A tensor on {self.device} cannot become an array; use .cpu() first.")
        return self.cpu().numpy(force=True)

    def tolist(self):
        return self.held.tolist()

    def __format__(self, spec):
        return format(self.held, spec)

    def __repr__(self):
        return f"{self.held} on {self.device}"


def _run(operation, args, kwargs):
    tensors = _tensors_in([*args, *kwargs.values()])
    on_device = [each for each in tensors if isinstance(each, DeviceTensor)]
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{operation} on the device got the CPU's generator.")
    if operation.overloadpacket in _COPIES:
        _check_copy(operation, args, kwargs)
    elif on_device:
        _check_operands(operation, args, tensors, on_device[0].device)
    if _gpu.like_mps and operation.overloadpacket in _DECOMPOSITIONS:
        raise NotImplementedError(f"This device has no {operation}.")
    _note(operation, args)

    target = kwargs.get("device") or on_device[0].device
    if "device" in kwargs:
        kwargs = kwargs | {"device": torch.device("cpu")}
    results = operation(*_held(args), **{name: _held(value) for name, value in kwargs.items()})
    return _placed(results, target, tensors if operation._schema.is_mutable else [])


def _placed(result, device, operands):
    """A result on `device`, unless it is one of the `operands`, changed in place."""
    if isinstance(result, list | tuple):
        return type(result)(_placed(each, device, operands) for each in result)
    if not isinstance(result, torch.Tensor):
        return result
    for tensor in operands:
        if _held(tensor) is result:
            return _with_layout_of(result, tensor)
    return result if device.type == "cpu" else DeviceTensor(result)


def _tensors_in(value):
    if isinstance(value, list | tuple):
        return [tensor for each in value for tensor in _tensors_in(each)]
    return [value] if isinstance(value, torch.Tensor) else []


def _held(value):
    if isinstance(value, list | tuple):
        return [_held(each) for each in value]
    return value.held if isinstance(value, DeviceTensor) else value


def _with_layout_of(held, tensor):
    """An operation in place may have changed the shape."""
    if (tensor.shape, tensor.stride()) != (held.shape, held.stride()):
        tensor.data = DeviceTensor(held)
    return tensor


def _check_copy(operation, args, kwargs):
    """MPS rounds doubles on their way in, but cannot make them on the way out."""
    if operation.overloadpacket is aten.copy_:
        source, dtype = args[1], args[0].dtype
    else:
        source, dtype = args[0], kwargs.get("dtype")
    if _gpu.like_mps and not source.is_cpu and dtype in _DOUBLES and dtype != source.dtype:
        raise TypeError(f"This device has no {dtype}; move to the CPU first.")


def _check_operands(operation, args, tensors, device):
    """Of the CPU's tensors, a GPU takes only indices, and single numbers in elementwise work."""
    indices = args[1] if operation.overloadpacket in _INDEXING else []
    takes_numbers = torch.Tag.pointwise in operation.tags or operation.overloadpacket in _FILLS + _INDEXING
    for tensor in tensors:
        if _gpu.like_mps and tensor.dtype in _DOUBLES:
            raise TypeError(f"This device has no {tensor.dtype}, which {operation} got.")
        is_written = operation._schema.is_mutable and tensor is args[0]
        is_number = takes_numbers and tensor.ndim == 0 and not is_written
        is_index = any(tensor is index for index in indices)
        if tensor.device != device and not (tensor.is_cpu and (is_number or is_index)):
            raise RuntimeError(f"{operation} got tensors on two devices, {device} and {tensor.device}.")


def _note(operation, args):
    _gpu.operations[operation.overloadpacket.__name__] += 1
    if operation is aten.convolution.default and args[0].ndim == 4:
        _gpu.convolved.append((args[0].dtype, args[0].is_contiguous(memory_format=torch.channels_last)))


class _Backend(backend_registration._DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


def register():
    backend_registration._setup_privateuseone_for_python_backend(NAME, _Backend())
    # Otherwise `module.to` would assign to `.data`, which leaves the held values behind.
    torch.__future__.set_overwrite_module_params_on_conversion(True)

    kernels = torch.library.Library("aten", "IMPL")
    for name in _FACTORIES.split():
        packet, _, overload = name.partition(".")
        kernels.impl(name, _factory(getattr(getattr(aten, packet), overload or "default")), "PrivateUse1")
    kernels.impl("_copy_from", _copy_from, "PrivateUse1")
    for convolution in (aten.conv2d.default, aten.conv_transpose2d.input):
        kernels.impl(convolution, _in_half_precision(convolution), "AutocastPrivateUse1")
    others = torch.library.Library("_", "IMPL")
    others.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    _libraries.extend([kernels, others])


def _factory(operation):
    return lambda *args, **kwargs: _run(operation, args, kwargs)


def _copy_from(source, destination, non_blocking=False):
    """`torch.tensor(..., device=)` comes this way."""
    _held(destination).copy_(_held(source))
    return destination


def _in_half_precision(convolution):
    def autocast(*args):
        half = torch.get_autocast_dtype(NAME)
        with torch.autocast(NAME, enabled=False):
            return convolution(*(each.to(half) if isinstance(each, torch.Tensor) else each for each in args))

    return autocast
