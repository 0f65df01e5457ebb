"""Run by `.ci/wheel` in the environment that has the wheel: is it whole, and does it declare what it imports?"""

import ast
import os
import re
import sys
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

import lightning_fit

CHECKOUT, PACKAGE = Path(sys.argv[1]), Path(lightning_fit.__file__).parent
ASSETS = ("checkpoints", "configs", "data", "sweeps")
RUN_BY_BLENDER = {PACKAGE / "synth/cycles/worker.py", PACKAGE / "exporting/blender_worker.py"}
NOT_ON_ARM = ("cholespy", "embreex", "ezc3d")
SMALL = [
    "data=sampled",
    "data.clips=8",
    "data.max_samples=8",
    "trainer.enable_progress_bar=false",
    "wandb.mode=disabled",
]


def missing_files() -> Iterator[str]:
    for folder, installed in {"lightning_fit": PACKAGE, **{name: PACKAGE / "assets" / name for name in ASSETS}}.items():
        for path in (CHECKOUT / folder).rglob("[!.]*"):
            if "__pycache__" not in path.parts and not (installed / path.relative_to(CHECKOUT / folder)).exists():
                yield f"{path} is not in the wheel"


def undeclared_imports() -> Iterator[str]:
    """An import is of a dependency. An extra's package comes through `require`, or is imported for types alone."""
    declared: dict[str, set[str]] = {}
    for line in metadata.requires("lightning-fit"):
        extra = re.search(r"extra == .(\w+)", line)
        declared.setdefault(extra[1] if extra else "", set()).add(canonical(re.match(r"[\w.-]+", line)[0]))
    providers = metadata.packages_distributions()
    for path in sorted(set(PACKAGE.rglob("*.py")) - RUN_BY_BLENDER):
        found = [(module.partition(".")[0], extra) for module, extra in imports(ast.parse(path.read_bytes()))]
        required = {top: extra for top, extra in found if extra}
        for top, extra in found:
            extra = extra or required.get(top, extra)  # once it is required, its submodules may be imported
            allowed = set().union(*declared.values()) if extra is None else declared.get(extra, set())
            own = top in sys.stdlib_module_names or top == "lightning_fit"
            if not own and allowed.isdisjoint(map(canonical, providers.get(top, [top]))):
                yield f"{path.relative_to(PACKAGE)} imports {top}, which is not in {extra or 'the dependencies'}"


def imports(node: ast.AST, extra: str | None = "") -> Iterator[tuple[str, str | None]]:
    """Each module with the extra that should provide it: "" for the dependencies, and None for any."""
    match node:
        case ast.Import(names):
            yield from ((alias.name, extra) for alias in names)
        case ast.ImportFrom(module, level=0):
            yield module, extra
        case ast.Call(ast.Name("require"), [ast.Constant(module), ast.Constant(named)]):
            yield module, named
        case ast.If(ast.Name("TYPE_CHECKING")):
            extra = None
    for child in ast.iter_child_nodes(node):
        yield from imports(child, extra)


def canonical(name: str) -> str:
    return re.sub(r"[-_.]+", "-", name).lower()


def use_it() -> Iterator[str]:
    """Train, evaluate, rank and fit without the packages that Arm lacks, and note any file opened in the checkout."""
    opened: set[str] = set()
    sys.addaudithook(lambda event, args: event == "open" and not isinstance(args[0], int) and opened.add(args[0]))
    sys.modules.update(dict.fromkeys(NOT_ON_ARM))  # importing one now fails
    from lightning_fit.cli.app import app
    from lightning_fit.experiment.registry import DATA_SETS, METHODS

    for registry in (METHODS, DATA_SETS):
        for name in registry.built_in:
            registry[name]
    heading = ",".join(f"head_{column}" for column in ("x", "y", "z", "qx", "qy", "qz", "qw"))
    Path("tête à tête.csv").write_text(f"time,{heading}\n0,0,1.6,0,0,0,0,1\n0.02,0,1.6,0,0,0,0,1\n")
    commands = {
        "mes essais/é/model.safetensors": ["train", "demo", "trainer.max_steps=2", "out=mes essais/é", *SMALL],
        "mes essais/livré": ["eval", "hmd", "out=mes essais/livré", *SMALL],
        "mes essais/leaderboard.html": ["leaderboard", "mes essais"],
        "ma tête.glb": ["fit", "hmd", "tête à tête.csv", "--out", "ma tête.glb"],
    }
    for output, words in commands.items():
        if app(words, standalone_mode=False) or not Path(output).exists():
            yield f"`lightning-fit {' '.join(words)}` did not write {output}"
    for path in sorted(Path(os.fsdecode(name)).resolve() for name in list(opened)):
        borrowed = any(path.is_relative_to((CHECKOUT / folder).resolve()) for folder in (".venv", ".ci"))
        if path.is_relative_to(CHECKOUT) and not borrowed:
            yield f"{path} was read from the checkout"


if __name__ == "__main__":
    if not PACKAGE.is_relative_to(sys.prefix):
        sys.exit(f"lightning_fit was imported from {PACKAGE}, not from the wheel")
    if problems := [*missing_files(), *undeclared_imports(), *use_it()]:
        sys.exit("\n".join(problems))
    print("The wheel is whole, and works outside the checkout.")
