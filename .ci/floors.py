"""Try the lower bounds of pyproject.toml: install exactly those over .venv's packages, and run a quick set of tests.

PyTorch's floor is a download of several gigabytes, so it is installed only with --torch.
"""

import os
import shutil
import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version

CHECKOUT = Path(__file__).parents[1]
EXTRAS = ("slurm",)
WITH_THEIR_DEPENDENCIES = ("torch", "wandb")
"""Their floors need other packages than their latest releases do."""
TESTS = (CHECKOUT / ".ci/floors.txt").read_text().splitlines()


def floors(with_torch: bool) -> dict[str, str]:
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    lines = [*project["dependencies"], *(line for name in EXTRAS for line in project["optional-dependencies"][name])]
    wanted = [each for each in map(Requirement, lines) if each.marker is None or each.marker.evaluate()]
    found = {each.name: bound.version for each in wanted for bound in each.specifier if bound.operator == ">="}
    return {name: version for name, version in found.items() if with_torch or name != "torch"}


def install(pins: dict[str, str], folder: Path) -> None:
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-compile", "--no-warn-conflicts", f"-t{folder}"]
    whole = [f"{name}=={pins[name]}" for name in (*WITH_THEIR_DEPENDENCIES, "numpy", "pillow") if name in pins]
    subprocess.run([*pip, *whole, *["torchvision"] * ("torch" in pins)], check=True)
    rest = [pin for name, version in pins.items() if (pin := f"{name}=={version}") not in whole]
    subprocess.run([*pip, "--no-deps", *rest], check=True)


def installed(folder: Path) -> dict[str, Version]:
    return {
        each.name.lower().replace("_", "-"): Version(each.version)
        for each in metadata.distributions(path=[str(folder)])
    }


if __name__ == "__main__":
    pins = floors(with_torch="--torch" in sys.argv)
    folder = CHECKOUT / ".venv" / f"floors{'-torch' * ('torch' in pins)}"
    if not {name: Version(version) for name, version in pins.items()}.items() <= installed(folder).items():
        shutil.rmtree(folder, ignore_errors=True)
        install(pins, folder)
    print("Testing with", ", ".join(f"{name} {version}" for name, version in pins.items()), flush=True)
    environment = {**os.environ, "PYTHONPATH": str(folder), "OMP_NUM_THREADS": "1"}
    tests = [line for line in TESTS if line and not line.startswith("#")]
    sys.exit(
        subprocess.run(
            [sys.executable, "-m", "pytest", "-q", "--disable-warnings", *tests], cwd=CHECKOUT, env=environment
        ).returncode
    )
