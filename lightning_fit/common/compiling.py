"""`torch.compile` for code that is bound by many small operations, on machines with or without a C++ compiler."""

import warnings
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

from lightning_fit.common.errors import InputWarning

P = ParamSpec("P")
R = TypeVar("R")


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    """The same function, compiled as one graph at its first call, or as it stands if that cannot be done here.

    Every new shape of input compiles again, which can take minutes: keep to one. torch caches the result on disk.
    """
    chosen: Callable[P, R] = torch.compile(function, fullgraph=True, dynamic=False)

    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        nonlocal chosen
        try:
            return chosen(*args, **kwargs)
        except torch._dynamo.exc.BackendCompilerFailed as error:
            cause = str(error.inner_exception).partition("\n")[0]
            warnings.warn(f"Running without torch.compile, which failed: {cause}", InputWarning, stacklevel=2)
            chosen = function
            return function(*args, **kwargs)

    return call
