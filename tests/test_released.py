"""A program that was written against the last release keeps working."""

import importlib.util
import json
import pkgutil
from pathlib import Path

import pytest

from tests import released

RELEASE = json.loads((Path(__file__).parent / "frozen" / "released.json").read_text(encoding="utf-8"))


def breaks(old, new):
    """Why a call that suited the parameters `old` may not suit `new`."""
    before, after = ({word.strip("*.="): word for word in words.split()} for words in (old, new))
    ordered, now_ordered = ([word.rstrip("=") for word in words.split() if word[0] != "*"] for words in (old, new))
    if now_ordered[: len(ordered)] != ordered:
        yield f"the positional parameters were {ordered}, and are {now_ordered}"
    for name, word in before.items():
        if name not in after and "..." not in word and "*..." not in new:
            yield f"{name} is gone"
    for name, word in after.items():
        if not word.endswith("=") and "..." not in word and before.get(name, "=").endswith("="):
            yield f"{name} has no default"


@pytest.mark.parametrize(
    ("new", "count"), [("a b= d= *c= *e=", 0), ("a b= c=", 0), ("a *b= *c=", 1), ("a b=", 1), ("a b *c= *d", 2)]
)
def test_breaks_are_told_from_additions(new, count):
    assert len(list(breaks("a b= *c=", new))) == count


def test_names_keep_their_parameters():
    faults = []
    for path, old in RELEASE["names"].items():
        try:
            value = pkgutil.resolve_name(path)
        except (ImportError, AttributeError) as error:
            faults.append(f"{path}: {error}")
        else:
            faults += [f"{path}: {fault}" for fault in breaks(old, released.parameters(value)) if old]
    assert not faults


@pytest.mark.parametrize("module", RELEASE["programs"])
def test_modules_still_run(module):
    spec = importlib.util.find_spec(module)
    if spec.submodule_search_locations:
        assert importlib.util.find_spec(f"{module}.__main__")
    else:
        assert '__name__ == "__main__"' in Path(spec.origin).read_text(encoding="utf-8")


def test_commands_keep_their_flags_and_require_no_more():
    now = released.commands()
    for command, flags in RELEASE["commands"].items():
        assert set(flags.replace("!", "").split()) <= set(now[command].replace("!", "").split()), command
        assert {flag for flag in now[command].split() if flag.endswith("!")} <= set(flags.split()), command


@pytest.mark.parametrize("part", ["config_keys", "shipped"])
def test_configs_keep_their_names_and_keys(part):
    now = getattr(released, part)()
    lost = {name: set(keys.split()) - set(now.get(name, "").split()) for name, keys in RELEASE[part].items()}
    assert not {name: keys for name, keys in lost.items() if keys}
