"""What the library raises and warns with when the input, not the code, is at fault."""

import importlib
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
        raise InputError(f"This needs {module}. In the project's folder, run: pip install '.[{extra}]'") from error
