"""Text files as people save them: any Unicode encoding, any line ending, within stated limits.

- CSV and other tables may have: any case; commas, semicolons, tabs, bars or spaces between cells; decimal commas; title
  rows; a row of units; `#` comments. Refused: a row with too few or too many cells, a word among numbers, both decimal
  marks in one file.
- BVH, ASF/AMC, OBJ may have: any case; decimal commas. Refused: a word among numbers.
- JSON may have: keys in any case; `NaN` for a gap; `12.0` for a frame number. Refused: a repeated key, a title,
  comments, a trailing comma.
- YAML may have: `00032`, `1:30` and dates, which stay text. Refused: a repeated key; `[0,5, 0,9]`; tabs whose width
  would change the meaning; a config's or sweep's keys in capitals.
- TOML may have: keys in any case. Refused: a title, a repeated key.
"""

import codecs
import json
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import compress, pairwise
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

_NOT_BRACKETS = re.compile(r'(?:[^\[\]{}"]++|"[^"\\]*+(?:\\.[^"\\]*+)*+")++')
_YAML_INTEGER = re.compile(r"[-+]?(?:0|[1-9][0-9_]*|0x[0-9a-fA-F]+)$")
_YAML_FLOAT = re.compile(r"(?ai)[-+]?(?:(?:\d[\d_]*\.\d*|\.\d+|\d+(?=e))(?:e[-+]?\d+)?|\.inf|\.nan)$")
# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: str | Path, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """The file's text with plain newlines and spaces. A missing, empty, binary or oversized file is an `InputError`."""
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
    text = text.replace("\N{NO-BREAK SPACE}", " ")  # as text copied from a web page has them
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
    return parse_json(read_text(path), path)


def parse_json(text: str, where: str | Path) -> Any:
    """The same for text that came from `where`. A repeated key is refused: no one can say which value was meant."""

    def unrepeated(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(entries := dict(pairs)) < len(pairs):
            key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise InputError(f"{where} has the key {key[:40]!r} twice in one object. Remove or rename one.")
        return entries

    try:
        value = json.loads(text, object_pairs_hook=unrepeated)
    except json.JSONDecodeError as error:
        cut_short = error.pos >= len(text.rstrip()) or error.msg.startswith("Unterminated")
        remedy = "It looks truncated: export or copy it again." if cut_short else _json_remedy(text, error.pos)
        place = f"line {error.lineno}, column {error.colno}" if "\n" in text else f"column {error.colno}"
        raise InputError(f"{where} is not valid JSON ({place}: {error.msg}). {remedy}") from None
    except RecursionError:
        raise _too_deep(where) from None
    except ValueError:
        raise InputError(f"{where} holds a number of thousands of digits. Export it again.") from None
    if text.count("[") + text.count("{") > MAX_NESTING:
        brackets = np.frombuffer(_NOT_BRACKETS.sub("", text).encode(), np.uint8)
        if np.where(np.isin(brackets, list(b"[{")), 1, -1).cumsum().max(initial=0) > MAX_NESTING:
            raise _too_deep(where)
    return value


def _json_remedy(text: str, position: int) -> str:
    before, after = text[max(position - 200, 0) : position].rstrip(), text[position : position + 200]
    if after.startswith(("/", "#")):
        return "JSON has no comments: remove it."
    if re.match(r",\s*[\]}]", after) or (before.endswith(",") and after.startswith(("]", "}"))):
        return "Remove the comma before the closing bracket."
    if re.search(r"\d,0?$", before) and after[:1].isdigit():
        return "Write numbers with a decimal point, not a comma."
    return "Correct that line." if before else "Remove whatever comes before the opening bracket."


def _too_deep(where: str | Path) -> InputError:
    return InputError(f"{where} is nested more than {MAX_NESTING} deep. Flatten it.")


class _StringLoader(yaml.SafeLoader):
    """Safe YAML that leaves every scalar as text, and refuses a repeated key or a list with decimal commas."""

    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    problem = f"the key '{key.value}' appears twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)

    def construct_sequence(self, node: yaml.SequenceNode, deep: bool = False) -> list[Any]:
        """YAML would read `[0,5, 0,9]` as four numbers, and `[0,001]` as two."""
        pairs = [(a, b) for a, b in pairwise(node.value) if a.end_mark.line == b.start_mark.line]
        tight = [b.start_mark.index - a.end_mark.index == 1 for a, b in pairs]
        spaced = not all(tight) and not any(map(all, pairwise(tight)))
        for a, b in compress(pairs, tight):
            written = f"{a.value},{b.value}" if a.id == b.id == "scalar" else ""
            if re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", written) and (spaced or re.match(r"[-+]?0,0\d", written)):
                problem = f"'{written}' may be one number or two: write a decimal point, or a space after the comma"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=a.start_mark)
        return super().construct_sequence(node, deep)


class _Loader(_StringLoader):
    """Reads `1e-4` as a number. `00032`, `1:30` and dates stay text, where YAML 1.1 has 26, 90 and an object."""

    yaml_implicit_resolvers: dict[Any, Any] = {  # noqa: RUF012
        first: [(tag, pattern) for tag, pattern in resolvers if tag.endswith(("bool", "null", "merge"))]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }


class _Dumper(yaml.SafeDumper):
    """Quotes the text that either `_Loader` or a YAML 1.1 reader would take for a number."""


for _user in (_Loader, _Dumper):
    _user.add_implicit_resolver("tag:yaml.org,2002:int", _YAML_INTEGER, list("-+0123456789"))
    _user.add_implicit_resolver("tag:yaml.org,2002:float", _YAML_FLOAT, list("-+0123456789."))


def read_yaml(path: str | Path) -> Any:
    """Parse a YAML file into plain values. Tags that would build Python objects are refused."""
    return parse_yaml(read_text(path, MAX_YAML_BYTES), path)


def parse_yaml(text: str, path: str | Path, *, strings: bool = False) -> Any:
    """The same for text that came from `path`. With `strings`, every scalar stays as it was written."""
    try:
        return _load_yaml(text, path, _StringLoader if strings else _Loader)
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        remedy = "Indent with spaces, not tabs." if "'\\t'" in str(error.problem) else "Correct that line."
        raise InputError(f"{path} is not valid YAML ({line}{error.problem}). {remedy}") from None
    except RecursionError:
        raise _too_deep(path) from None
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{path} is not valid YAML ({str(error).splitlines()[0]}). Correct it.") from None


def yaml_text(value: Any) -> str:
    """YAML that `read_yaml` gives back as `value`."""
    return yaml.dump(value, Dumper=_Dumper, sort_keys=False, allow_unicode=True)


def _load_yaml(text: str, path: str | Path, loader: type[yaml.SafeLoader]) -> Any:
    """YAML forbids tabs. They are taken for spaces where the meaning does not depend on how wide they are."""

    def load(source: str) -> Any:
        value = yaml.load(source, loader)
        _check_expansion(value, path)
        return value

    try:
        return load(text)
    except yaml.MarkedYAMLError as error:
        if "'\\t'" not in str(error.problem):
            raise
        with suppress(yaml.MarkedYAMLError):
            narrow, wide = (load(text.expandtabs(width)) for width in (2, 8))
            if narrow == wide:
                return narrow
        raise


def _check_expansion(value: object, path: str | Path) -> None:
    """Aliases let a few lines stand for billions of values, or for a list that contains itself."""
    level, count = [value], 0
    for _ in range(MAX_NESTING + 1):
        containers = [item for item in level if isinstance(item, dict | list)]
        count += sum(map(len, containers))
        if count > MAX_YAML_VALUES:
            raise InputError(f"{path} expands to more than {MAX_YAML_VALUES:,} values. Use fewer aliases.")
        level = [child for item in containers for child in (item.values() if isinstance(item, dict) else item)]
        if not level:
            return
    raise _too_deep(path)
