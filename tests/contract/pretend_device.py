"""A GPU's placement rules without a GPU: arithmetic on the CPU, and a note of which tensors would be on one."""

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakTensorKeyDictionary

DEVICE = torch.device("cpu", 1)
"""What a resident tensor gives as its device. Torch accepts it, and it differs from every other tensor's."""

_CROSSING = {"to", "type_as", "copy_", "__getitem__", "__setitem__", "expand_as", "view_as", "new_tensor"}
"""Operations on a resident tensor whose other arguments may be on the host."""


class PretendDevice(TorchFunctionMode):
    """Fails where CUDA would: on mixing host and device tensors, and on reading a device tensor as an array."""

    residents = WeakTensorKeyDictionary()
    """Shared by all instances, because libraries cache constants per device."""

    def __init__(self, residents):
        super().__init__()
        self.residents.update(dict.fromkeys(residents))

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, func.__name__
        leaves = tree_leaves([args, kwargs])
        tensors = [leaf for leaf in leaves if isinstance(leaf, Tensor)]
        resident = [tensor in self.residents for tensor in tensors]
        if func == Tensor.device.__get__:
            return DEVICE if resident[0] else func(*args)
        if name in ("numpy", "__array__"):
            assert kwargs.get("force") or not resident[0], "a device tensor is read as an array"

        on_device = self._destination(name, leaves, resident)
        if on_device is None:
            mixed = any(resident) and any(t.ndim and not there for t, there in zip(tensors, resident, strict=True))
            assert not mixed or (name in _CROSSING and resident[0]), f"{name} mixes host and device tensors"
            on_device = any(resident)
        result = func(*args, **kwargs)
        if tensors and result is tensors[0] and on_device != resident[0]:
            result = result.clone()  # a move makes a new tensor
        if on_device:
            self.residents.update(dict.fromkeys(leaf for leaf in tree_leaves(result) if isinstance(leaf, Tensor)))
        return result

    @staticmethod
    def _destination(name, leaves, resident):
        """Whether an operation that says where its result goes puts it on the device; otherwise `None`."""
        named = [leaf for leaf in leaves if isinstance(leaf, torch.device) or (isinstance(leaf, str) and leaf == "cpu")]
        if named or name == "cpu":
            return DEVICE in named
        return resident[1] if name in ("to", "type_as") and len(resident) == 2 else None
