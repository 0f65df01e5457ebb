"""A GPU's placement rules without a GPU: arithmetic on the CPU, and a note of which tensors would be on one."""

from contextlib import contextmanager

import numpy as np
import pytest
import torch
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakTensorKeyDictionary

DEVICE = torch.device("cpu", 1)
"""What a resident tensor gives as its device. Torch accepts it, and it differs from every other tensor's."""

_CROSSING = {"to", "type_as", "copy_", "__getitem__", "__setitem__", "expand_as", "view_as", "new_tensor"}
"""Operations on a resident tensor whose other arguments may be on the host."""
_MOVES = {"to", "cpu", "type_as", "as_tensor"}
_GET_DEVICE, _SET_DATA = Tensor.device.__get__, Tensor.data.__set__


class PretendDevice(TorchFunctionMode):
    """Fails where CUDA would: on mixing host and device tensors, and on reading a device tensor as an array."""

    residents = WeakTensorKeyDictionary()
    """Shared by all instances, because libraries cache constants per device."""

    def __init__(self, residents=()):
        super().__init__()
        self.operations = 0
        """How many have run on the device."""
        self.residents.update(dict.fromkeys(residents))

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, residents = func.__name__, self.residents
        if name == "__get__" and func == _GET_DEVICE:
            return DEVICE if args[0] in residents else func(*args)
        if name == "__set__" and func == _SET_DATA:  # how a module moves its parameters
            residents.update({args[0]: None}) if args[1] in residents else residents.pop(args[0], None)
            return func(*args)
        if name == "_parse_to":  # `module.to(tensor)`
            device, *rest = func(*args, **kwargs or {})
            return DEVICE if args and isinstance(args[0], Tensor) and args[0] in residents else device, *rest
        if name in ("__get__", "_has_compatible_shallow_copy_type"):
            result = func(*args, **kwargs or {})
            if isinstance(result, Tensor) and args[0] in residents:
                residents[result] = None
            return result

        kwargs = kwargs or {}
        leaves = _leaves([args, list(kwargs.values())])
        tensors = [leaf for leaf in leaves if isinstance(leaf, Tensor)]
        resident = [tensor in residents for tensor in tensors]
        if name in ("numpy", "__array__") and resident[0] and not kwargs.get("force"):
            self.fail("a device tensor is read as an array")

        from_host = name == "__setitem__" and resident[0] and _is_array(args[2]) and args[2] not in residents
        if from_host and any(_is_array(each) or isinstance(each, list | np.ndarray) for each in _as_tuple(args[1])):
            self.fail("a host tensor is scattered into a device tensor")

        on_device = self._destination(name, leaves, resident)
        if on_device is None:
            mixed = any(resident) and any(t.ndim and not there for t, there in zip(tensors, resident, strict=True))
            if mixed and name != "copy_" and not (name in _CROSSING and resident[0]):
                self.fail(f"{name} mixes host and device tensors")
            on_device = resident[0] if name == "copy_" else any(resident)
        result = func(*args, **kwargs)
        if name in _MOVES and tensors and result is tensors[0] and on_device != resident[0]:
            result = result.clone()  # a move makes a new tensor
        if on_device:
            self.operations += 1
            for leaf in _leaves([result]):
                if isinstance(leaf, Tensor):
                    residents[leaf] = None
        return result

    def fail(self, message):
        raise AssertionError(message)

    @staticmethod
    def _destination(name, leaves, resident):
        """Whether an operation that says where its result goes puts it on the device; otherwise `None`."""
        named = [str(leaf) for leaf in leaves if isinstance(leaf, torch.device | str) and str(leaf).startswith("cpu")]
        if named or name == "cpu":
            return str(DEVICE) in named
        return resident[1] if name in ("to", "type_as") and len(resident) == 2 else None


@contextmanager
def pretend_gpu():
    """Within this, `DEVICE` acts as a GPU, and a one-device `Trainer` puts its module and batches there."""
    new_parameter = nn.Parameter.__new__

    def new(cls, data=None, requires_grad=True):
        parameter = new_parameter(cls, data, requires_grad)
        if data is not None and data in PretendDevice.residents:
            PretendDevice.residents[parameter] = None
        return parameter

    with pytest.MonkeyPatch.context() as patch, PretendDevice() as mode:
        patch.setattr(SingleDeviceStrategy, "root_device", property(lambda _: DEVICE))
        patch.setattr(nn.Parameter, "__new__", new)
        yield mode


def _is_array(value):
    return isinstance(value, Tensor) and value.ndim > 0


def _as_tuple(index):
    return index if isinstance(index, tuple) else (index,)


def _leaves(values):
    """Many times quicker than torch's own, and this runs at every operation."""
    found = []
    for value in values:
        if isinstance(value, list | tuple):
            found += _leaves(value)
        else:
            found.append(value)
    return found
