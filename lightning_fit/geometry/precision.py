"""Geometry stays in float32: bfloat16 resolves a metre only to 4 mm, and TF32 to half a millimetre."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch
from torch import Tensor


def full_precision(like: Tensor) -> AbstractContextManager[object]:
    """Switch autocast off on the device of `like`, and TF32 with it."""
    device = like.device.type
    casting = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
    no_casts = torch.autocast(device, enabled=False) if casting else nullcontext()
    if torch.compiler.is_compiling() or _products_are_exact():  # a compiled graph has one setting throughout
        return no_casts
    return _exact_within(no_casts)


@contextmanager
def exact_products() -> Iterator[None]:
    """Multiply float32 matrices in float32, whatever `torch.set_float32_matmul_precision` was given."""
    restore = _switch_tf32_off()
    try:
        yield
    finally:
        restore()


def has_bfloat16(device: torch.device) -> bool:
    """Whether the hardware multiplies in bfloat16. A CPU that does not is up to fifty times slower in it."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()


@contextmanager
def _exact_within(outer: AbstractContextManager[object]) -> Iterator[None]:
    with outer, exact_products():
        yield


def _products_are_exact() -> bool:
    try:
        return torch.get_float32_matmul_precision() == "highest"
    except RuntimeError:  # torch refuses to answer once a backend has a setting of its own
        return False


def _switch_tf32_off() -> Callable[[], None]:
    """Returns the function that undoes it."""
    if _products_are_exact():
        return lambda: None
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:
        overall = "highest"
    backends = [getattr(backend, "matmul", None) for backend in (torch.backends.cuda, torch.backends.mkldnn)]
    own = [(backend, getattr(backend, "fp32_precision", None)) for backend in backends]  # torch 2.9 and later
    torch.set_float32_matmul_precision("highest")

    def restore() -> None:
        torch.set_float32_matmul_precision(overall)
        for backend, setting in own:
            if backend is not None and setting is not None:
                backend.fp32_precision = setting

    return restore
