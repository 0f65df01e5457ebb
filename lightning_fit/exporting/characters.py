"""Other people's skeletons, in BVH, glTF, VRM and FBX: as motion to read, and as characters to put a motion on."""

import tempfile
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.bodies.retarget.animation import Animation
from lightning_fit.bodies.retarget.character import CharacterRetargeter
from lightning_fit.common.errors import InputError
from lightning_fit.formats.bvh import read_bvh, read_bvh_file
from lightning_fit.formats.bvh_writer import write_animation_bvh
from lightning_fit.formats.glb import GltfFile
from lightning_fit.formats.gltf import write_animation_glb
from lightning_fit.formats.gltf_skeleton import GltfSkeleton
from lightning_fit.synth.cycles.install import find_blender
from lightning_fit.synth.cycles.process import BlenderProcess

ANIMATION_SUFFIXES = (".bvh", ".glb", ".gltf", ".vrm", ".vrma", ".fbx")

_WORKER = Path(__file__).with_name("blender_worker.py")


def read_animation(path: str | Path) -> Animation:
    """The skeleton and the animation in a BVH, glTF or FBX file."""
    return read_bvh(path) if Path(path).suffix.lower() == ".bvh" else _gltf_skeleton(Path(path)).take()


class Character:
    """A user's character, which takes any motion and is written with all that its file had."""

    def __init__(self, path: str | Path, joints: Mapping[str, str] | None = None) -> None:
        """`joints` gives the file's name for any of the body's joints that is not recognised."""
        self.path = path = Path(path)
        if not path.is_file():
            raise InputError(f"The rig {path} {'is a folder' if path.is_dir() else 'does not exist'}. Check the path.")
        if path.suffix.lower() not in ANIMATION_SUFFIXES:
            raise InputError(f"{path} is not a rig that can be read. Give a .glb, .gltf, .vrm, .fbx or .bvh file.")
        self._file = read_bvh_file(path) if path.suffix.lower() == ".bvh" else _gltf_skeleton(path)
        skeleton = self._file.rest if isinstance(self._file, GltfSkeleton) else self._file.animation
        self._retargeter = CharacterRetargeter(skeleton, joints or {}, self._file.movable)

    @property
    def has_textures(self) -> bool:
        return isinstance(self._file, GltfSkeleton) and bool(self._file.file.document.get("images"))

    def write_glb(self, motion: Motion, body: BodyModel, path: Path) -> None:
        animation = self._retargeter.animate(body, motion)
        if isinstance(self._file, GltfSkeleton):
            tracks = () if motion.expression is None else motion.expression.T
            self._file.write(animation, dict(zip(body.data.expression_names, tracks, strict=False)), path)
        else:
            conventions = self._retargeter.conventions
            write_animation_glb(replace(animation, up=conventions.up, unit=conventions.metres_per_unit), path)

    def write_bvh(self, motion: Motion, body: BodyModel, path: Path) -> None:
        like = None if isinstance(self._file, GltfSkeleton) else self._file
        write_animation_bvh(self._retargeter.animate(body, motion), path, like)


def whole_rate(fps: float) -> float:
    """The rate at which a .glb's keys fall on Blender's frames."""
    return float(max(round(fps), 1))


def convert_in_blender(source: Path, target: Path, shown: Path, fps: float = 30.0) -> None:
    """FBX to .glb, or a .glb at `whole_rate(fps)` to FBX or USD at `fps`. Messages name the file `shown`."""
    blender = BlenderProcess(find_blender(purpose=shown), _WORKER, f"converting {shown}")
    try:
        error = str(
            blender.call({"source": str(source.absolute()), "target": str(target.absolute()), "fps": fps})["error"]
        )
    finally:
        blender.close()
    if error or not target.is_file():
        remedy = "Export it again, as binary FBX or as .glb" if source == shown else "Write .glb, and convert that"
        raise InputError(f"Blender could not convert {shown}: {error.rstrip('.') or 'it wrote nothing'}. {remedy}.")


def _gltf_skeleton(path: Path) -> GltfSkeleton:
    if path.suffix.lower() != ".fbx":
        return GltfSkeleton(GltfFile.read(path))
    return GltfSkeleton(_from_fbx(path, path.resolve(), path.stat().st_mtime_ns))


@lru_cache(maxsize=1)
def _from_fbx(path: Path, *version: object) -> GltfFile:
    """Kept, since a rig is read once before a fit, to check it, and once after."""
    with tempfile.TemporaryDirectory(prefix="lightning_fit-") as folder:
        convert_in_blender(path, Path(folder, "converted.glb"), path)
        return replace(GltfFile.read(Path(folder, "converted.glb")), source=str(path))
