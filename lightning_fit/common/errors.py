"""What the library raises and warns with when the input, not the code, is at fault."""

import errno
import importlib
import os
import re
import shlex
import warnings
from types import ModuleType

FULL_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_OUT_OF_MEMORY = re.compile("can't allocate memory|out of memory")


class InputError(Exception):
    """Input that cannot be used. The message names the file, the cause and the remedy."""


class InputWarning(UserWarning):
    """Input that was used in part, or after a repair."""


def explain(error: BaseException) -> str | None:
    """The message for a failure that is due to the input or the machine. None means that it is a bug."""
    if isinstance(error, InputError):
        return str(error)
    cause: BaseException | None = error
    while cause is not None:  # Libraries wrap a full disk in errors of their own, and some keep only its text.
        for code in FULL_DISK:
            if getattr(cause, "errno", None) == code or os.strerror(code) in str(cause):
                name = getattr(cause, "filename", None) or "A file"
                return f"{name} cannot be written: {os.strerror(code)}. Free some space, or write to another disk."
        cause = cause.__cause__ or cause.__context__
    if isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and _OUT_OF_MEMORY.search(str(error))):
        return "There is not enough memory for this. Use a shorter or smaller input, or a smaller batch."
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}. Check the path, its permissions and the free space."
    return None


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        packages = shlex.join(_packages_of(extra))
        elsewhere = f" (or anywhere: pip install {packages})" if packages else ""
        message = f"This needs {module}. In the project's folder, run: pip install '.[{extra}]'{elsewhere}"
        raise InputError(message) from error


def _packages_of(extra: str) -> list[str]:
    """Someone who installed a wheel or a git URL has no project folder."""
    from importlib import metadata

    try:
        requirements = [line.partition(";") for line in metadata.requires("lightning-fit") or ()]
    except metadata.PackageNotFoundError:
        return []
    return [name.strip() for name, _, marker in requirements if re.search(rf"extra == .{extra}.$", marker)]


def warn(message: str, stacklevel: int = 2) -> None:
    """Give an :class:`InputWarning`. ``stacklevel`` counts from the caller, as that of `warnings.warn` does."""
    warnings.warn(message, InputWarning, stacklevel=stacklevel + 1)
