"""A second device without hardware. Storages are tagged as "cpu:1", and CUDA's rules for mixing are enforced."""

import traceback
from pathlib import Path

import torch
from torch.overrides import TorchFunctionMode

DEVICE, HOST = torch.device("cpu", 1), torch.device("cpu")
MOVES = {"to", "cpu", "type_as", "as_tensor"}
# These take tensors from anywhere, and give nothing that is new.
INDIFFERENT = {"copy_", "view_as", "expand_as", "reshape_as", "backward", "__set__"}
INDIFFERENT |= {"_has_compatible_shallow_copy_type", "_parse_to"}
NO_HOST_SCALARS = {"stack", "cat"}


def is_on_device(tensor):
    return getattr(_storage(tensor), "is_on_device", False)


class FakeDevice(TorchFunctionMode):
    """`faults` names what CUDA would refuse, and where. `operations` counts those on the device."""

    def __init__(self):
        super().__init__()
        self.faults, self.operations = set(), 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        if name == "__get__":
            return _attribute(function, args[0])
        if name in INDIFFERENT:
            return function(*args, **kwargs)
        if name in MOVES and isinstance(args[0], torch.Tensor):
            return _move(function, args, kwargs)
        tensors = list(_tensors([*args, *kwargs.values()]))
        if fault := _fault(name, args, tensors):
            self._note(fault)
        # A result is where it was asked to be, or else with its operands.
        operands = args[:1] if name in ("__getitem__", "__setitem__") else tensors
        asked = kwargs.get("device")
        on_device = any(map(is_on_device, operands)) if asked is None else torch.device(asked) == DEVICE
        result = function(*args, **kwargs)
        if not on_device:
            return result
        self.operations += 1
        if kwargs.get("generator") is not None:
            self._note("a host generator draws on the device")
        return _tag(result.clone() if name == "as_tensor" else result)

    def _note(self, fault):
        frames = [each for each in traceback.extract_stack() if "site-packages" not in each.filename]
        place = next(each for each in reversed(frames) if each.filename != __file__)
        self.faults.add(f"{Path(place.filename).name}:{place.lineno}: {fault}")


def _fault(name, args, tensors):
    on_host = [tensor for tensor in tensors if not is_on_device(tensor)]
    if len(on_host) == len(tensors):
        return None
    if name in ("numpy", "__array__"):
        return "a device tensor is read by NumPy"
    if name in ("__getitem__", "__setitem__"):
        indices = list(_tensors(args[1]))
        if not is_on_device(args[0]) and any(is_on_device(index) and index.dim() for index in indices):
            return "a host tensor is indexed by a device tensor"
        values = _tensors(args[2:])
        if indices and any(each.dim() and is_on_device(each) != is_on_device(args[0]) for each in values):
            return "values are put across devices"
        return None
    in_place = name.startswith("__i") or (name.endswith("_") and not name.endswith("__"))
    writes_to_host = in_place and not is_on_device(tensors[0])
    if (
        on_host
        and name != "grad"
        and (any(each.dim() for each in on_host) or name in NO_HOST_SCALARS or writes_to_host)
    ):
        return f"{name} mixes devices"
    return None


def _attribute(getter, tensor):
    name = getattr(getter.__self__, "__name__", "")
    if name == "device":
        return DEVICE if is_on_device(tensor) else HOST
    if name == "is_cpu":
        return not is_on_device(tensor)
    return _tag(getter(tensor)) if name == "grad" and is_on_device(tensor) else getter(tensor)


def _move(function, args, kwargs):
    to_device = is_on_device(args[0]) and function.__name__ != "cpu"
    for target in (*args[1:], kwargs.get("device")):
        if isinstance(target, torch.Tensor):
            to_device = is_on_device(target)
        elif isinstance(target, str | torch.device):
            to_device = torch.device(target) == DEVICE
    result = function(*args, **kwargs)
    result = result if to_device == is_on_device(args[0]) else result.clone()
    return _tag(result) if to_device else result


def _tensors(nested):
    if isinstance(nested, torch.Tensor):
        yield nested
    elif isinstance(nested, list | tuple):
        for each in nested:
            yield from _tensors(each)


def _storage(tensor):
    return (tensor.values() if tensor.is_sparse_csr else tensor).untyped_storage()


def _tag(result):
    for tensor in _tensors(result):
        _storage(tensor).is_on_device = True
    return result
