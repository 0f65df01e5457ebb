"""What the library raises and warns with when the input, not the code, is at fault."""

import importlib
import re
import shlex
from types import ModuleType


class InputError(Exception):
    """Input that cannot be used. The message names the file, the cause and the remedy."""


class InputWarning(UserWarning):
    """Input that was used in part, or after a repair."""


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
