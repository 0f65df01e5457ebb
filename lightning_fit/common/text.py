"""Text files as people save them: any Unicode encoding, any line ending, within stated limits."""

import codecs
import json
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from lightning_fit.common.errors import InputError, InputWarning

MAX_TEXT_BYTES = 2**30
MAX_YAML_BYTES = 2**24
MAX_YAML_VALUES = 1_000_000
MAX_NESTING = 100
MAX_MAGNITUDE = 1e12

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: str | Path, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """The file's text with plain newlines. A missing, empty, binary or oversized file is an `InputError`."""
    path = Path(path)
    try:
        size = path.stat().st_size
        if size > max_bytes:
            raise InputError(
                f"{path} is {size / 2**20:,.0f} MB, over the limit of {max_bytes / 2**20:,.0f} MB. "
                "Split it into smaller files."
            )
        raw = path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Give the path of a file.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path and its permissions.") from None

    # DOS editors end a file with Ctrl-Z, and a file saved twice may carry two byte-order marks.
    text = _decode(raw, path).lstrip("\ufeff").rstrip("\x1a")
    if not text or text.isspace():
        raise InputError(f"{path} is empty. Export or copy it again.")
    return re.sub(r"\r+\n?", "\n", text) if "\r" in text else text


def _decode(raw: bytes, path: Path) -> str:
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(
                f"{path} starts as {encoding.upper()} text but is truncated or binary. Save it again as UTF-8."
            ) from None
        text = raw.decode("cp1252", errors="replace")
        if "\0" not in text:
            message = f"{path} is not UTF-8, so it was read as Windows-1252. Save it as UTF-8 if names look wrong."
            warnings.warn(message, InputWarning, stacklevel=3)
    if "\0" in text:
        raise InputError(f"{path} is binary, not text. Check that it is the right file and was copied whole.")
    return text


def _encoding(raw: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows itself by a zero in every other byte of its ASCII characters.
    even, odd = raw[0:64:2], raw[1:64:2]
    if odd and all(even) and odd.count(0) > len(odd) / 2:
        return "utf-16-le"
    if odd and all(odd) and even.count(0) > len(even) / 2:
        return "utf-16-be"
    return "utf-8"


def parse_numbers(words: Sequence[str], where: str) -> np.ndarray:
    """Finite numbers from words that were split at white space, so that a comma can only be a decimal mark."""
    try:
        numbers = np.array(words, dtype=np.float64)
    except ValueError:
        numbers = np.array([_parse_number(word, where) for word in words])
    if not (usable := np.abs(numbers) < MAX_MAGNITUDE).all():
        raise InputError(
            f"{where}: '{words[int(usable.argmin())]}' is not finite, or is absurdly large. Export it again."
        )
    return numbers


def _parse_number(word: str, where: str) -> float:
    try:
        return float(word.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        raise InputError(f"{where}: '{word[:40]}' is not a number. Correct it, or export the file again.") from None


def read_json(path: str | Path) -> Any:
    """Parse a JSON file. NaN and Infinity, which Python writes, are accepted."""
    text = read_text(path)
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        cut_short = error.pos >= len(text.rstrip()) or error.msg.startswith("Unterminated")
        remedy = "It looks truncated: export or copy it again." if cut_short else "Correct that line."
        where = f"line {error.lineno}, column {error.colno}"
        raise InputError(f"{path} is not valid JSON ({where}: {error.msg}). {remedy}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path} is nested too deeply or holds an overlong number. Export it again.") from None


class _Loader(yaml.SafeLoader):
    """Safe YAML that reads `1e-4` as a number and refuses a repeated key."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    problem = f"the key '{key.value}' appears twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?(?:\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+0123456789.")
)


class _StringLoader(_Loader):
    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012


def read_yaml(path: str | Path) -> Any:
    """Parse a YAML file into plain values. Tags that would build Python objects are refused."""
    return parse_yaml(read_text(path, MAX_YAML_BYTES), path)


def parse_yaml(text: str, path: str | Path, *, strings: bool = False) -> Any:
    """The same for text that came from `path`. With `strings`, every scalar stays as it was written."""
    try:
        value = yaml.load(text, _StringLoader if strings else _Loader)
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        remedy = "Indent with spaces, not tabs." if "'\\t'" in str(error.problem) else "Correct that line."
        raise InputError(f"{path} is not valid YAML ({line}{error.problem}). {remedy}") from None
    except RecursionError:
        raise InputError(f"{path} is nested more than {MAX_NESTING} deep. Flatten it.") from None
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{path} is not valid YAML ({str(error).splitlines()[0]}). Correct it.") from None
    _check_expansion(value, path)
    return value


def _check_expansion(value: object, path: str | Path) -> None:
    """Aliases let a few lines stand for billions of values, or for a list that contains itself."""
    level, count = [value], 0
    for _ in range(MAX_NESTING):
        containers = [item for item in level if isinstance(item, dict | list)]
        count += sum(map(len, containers))
        if count > MAX_YAML_VALUES:
            raise InputError(f"{path} expands to more than {MAX_YAML_VALUES:,} values. Use fewer aliases.")
        level = [child for item in containers for child in (item.values() if isinstance(item, dict) else item)]
        if not level:
            return
    raise InputError(f"{path} is nested more than {MAX_NESTING} deep. Flatten it.")
