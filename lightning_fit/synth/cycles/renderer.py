"""Scenes in, passes out, by way of Blender.

with CyclesRenderer(samples=16) as renderer:
    passes = renderer.render(scene)
"""

import zlib
from collections.abc import Collection
from pathlib import Path
from typing import Any, Self

import cv2
import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from lightning_fit.common.errors import InputError
from lightning_fit.geometry.conventions import OPENCV_FLIP
from lightning_fit.geometry.mesh import unit, vertex_normals
from lightning_fit.synth.cycles.install import find_blender
from lightning_fit.synth.cycles.process import BlenderProcess
from lightning_fit.synth.postprocess import develop, locate_landmarks
from lightning_fit.synth.scene import PASSES, Passes, Scene

_PICTURE = frozenset({"rgb", "alpha"})
_LABELS = frozenset(PASSES) - _PICTURE - {"landmarks"}
_OPENCV_FROM_BLENDER = np.diag([*OPENCV_FLIP, 1.0])
_MARGIN = 4
"""Pixels that are traced around the subject."""
_ATLAS_METRES = 2.0
"""About how much skin the side of the UV map spans."""
_CELL_TEXELS = 6
_TEXTURE_SIZES = (256, 512, 1024, 2048)
_ENVIRONMENT_SIZE = (256, 128)

Channels = dict[str, Float[np.ndarray, "height width"]]


class CyclesRenderer:
    """Renders scenes with Blender's path tracer. One Blender process runs from the first picture until `close`.

    `rgb` and `alpha` are traced with three bounces under the environment map at 256 x 128, and denoised. The shadow
    comes from a shadow-catching floor at half the size. The other passes take one ray through each pixel's centre, so
    that no label is an average. Landmarks are projected and tested for visibility as for Embree.

    Use it in a `with` block. A copy that is sent to another process starts a Blender of its own.

    Args:
        samples: Paths for each pixel.
        blender: A folder that `data download blender` filled, a Python that has `bpy`, or Blender's executable. By
            default it is `LIGHTNING_FIT_BLENDER`, or else the download.
    """

    def __init__(self, samples: int = 16, *, blender: str | Path | None = None) -> None:
        if samples < 1:
            raise InputError(f"Cycles cannot render with {samples} samples a pixel. Give 1 or more.")
        self.samples, self.program = samples, find_blender(blender)
        self._process: BlenderProcess | None = None
        self._baked: tuple[object, int, dict[str, np.ndarray]] | None = None

    def render(self, scene: Scene, passes: Collection[str] = PASSES) -> Passes:
        """The named passes of a scene, such as `["rgb", "mask"]`; by default, all of them."""
        wanted = set(passes)
        if unknown := wanted - set(PASSES):
            raise InputError(f"There is no pass {min(unknown)!r}. Choose from {', '.join(PASSES)}.")
        found = locate_landmarks(scene) if "landmarks" in wanted else {}
        if wanted - {"landmarks"}:
            if self._process is None or not self._process.running:
                self._process = BlenderProcess(self.program)
            channels = self._process.call(self._request(scene, wanted))
            images = _labels(scene, channels) if wanted & _LABELS else {}
            images |= _picture(scene, channels) if wanted & _PICTURE else {}
            found |= {name: images[name] for name in wanted & images.keys()}
        return Passes(**found)

    def close(self) -> None:
        """End the Blender process."""
        if self._process is not None:
            self._process.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_process": None, "_baked": None}

    def _request(self, scene: Scene, wanted: set[str]) -> dict[str, Any]:
        subject, view, blender_from_world = scene.subject, scene.view, _blender_from_world(scene)
        if abs(view.intrinsics[0, 1]) > 1e-6 or min(view.size) < 8:
            raise InputError("Blender's cameras have no skew, and at least 8 x 8 pixels. Use the Embree renderer.")

        def placed(points: np.ndarray) -> np.ndarray:
            return (points @ blender_from_world[:3, :3].T).astype(np.float32)

        vertices = placed(subject.vertices)
        shadow = "rgb" in wanted and scene.floor and view.position[1] > 0
        scenes = {"labels": wanted & _LABELS, "picture": wanted & _PICTURE, "shadow": shadow}
        request = {
            "vertices": vertices,
            "normals": vertex_normals(vertices, subject.faces).astype(np.float32),
            "next_vertices": np.float32(subject.vertices if subject.next_vertices is None else subject.next_vertices),
            "faces": subject.faces,
            "uvs": subject.uvs.astype(np.float32),
            "parts": subject.parts,
            "intrinsics": view.intrinsics,
            "world_from_camera": blender_from_world @ np.linalg.inv(view.camera_from_world) @ _OPENCV_FROM_BLENDER,
            "size": view.size,
            "border": _border(scene),
            "scenes": [name for name, needed in scenes.items() if needed],
            "samples": self.samples,
            "seed": zlib.crc32(vertices.tobytes()) >> 1,  # The noise differs between frames, and repeats with them.
        }
        if wanted & _PICTURE:
            radiance = np.asarray(scene.environment.radiance, np.float32)
            request["environment"] = cv2.resize(radiance, _ENVIRONMENT_SIZE, interpolation=cv2.INTER_AREA)
        return request | (self._textures(scene) if wanted & {"rgb", "albedo"} else {})

    def _textures(self, scene: Scene) -> dict[str, np.ndarray]:
        """The person's materials, baked just finely enough for this view."""
        person, view = scene.subject.person, scene.view
        nearest = np.linalg.norm(scene.subject.vertices - view.position, axis=1).min()
        texels = _ATLAS_METRES * view.intrinsics[0, 0] / max(nearest, 1e-3)
        if person.body.data.uvs is None:  # Each triangle then has a cell of the atlas to itself.
            texels = max(texels, _CELL_TEXELS * len(scene.subject.faces) ** 0.5)
        size = next((size for size in _TEXTURE_SIZES if size >= texels), _TEXTURE_SIZES[-1])
        if self._baked is None or self._baked[0] is not person or self._baked[1] != size:
            baked = person.textures(size)
            finish = np.stack([baked.roughness, baked.metallic], axis=-1)
            self._baked = person, size, {"albedo": baked.albedo, "finish": finish}
        return self._baked[2]


def _blender_from_world(scene: Scene) -> Float[np.ndarray, "4 4"]:
    """Blender has Z up and the middle of the map at +X. The world is turned, so that the light need not be."""
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("z", -scene.turn).as_matrix() @ np.eye(3)[[2, 0, 1]]
    return matrix


def _border(scene: Scene) -> Float[np.ndarray, " 4"]:
    """Left, bottom, right and top of a box around the subject, as shares of the picture from its lower left corner."""
    pixels, size = scene.view.project(scene.subject.vertices)[:, :2], np.array(scene.view.size)
    lower = np.nan_to_num(pixels.min(axis=0) - _MARGIN, nan=0).clip(0, size - _MARGIN) / size
    upper = np.nan_to_num(pixels.max(axis=0) + _MARGIN, nan=np.inf).clip(_MARGIN, size) / size
    return np.array([lower[0], 1 - upper[1], upper[0], 1 - lower[1]])


def _stack(channels: Channels, name: str, letters: str) -> Float[np.ndarray, "height width channels"]:
    return np.stack([channels[f"{name}.{letter}"] for letter in letters], axis=-1)


def _picture(scene: Scene, channels: Channels) -> dict[str, np.ndarray]:
    alpha = channels["picture.Combined.A"].clip(0, 1)
    lit = None
    if "shadow.Shadow Catcher.R" in channels:
        lit = cv2.resize(_stack(channels, "shadow.Shadow Catcher", "RGB").mean(axis=-1), scene.view.size)
    return {"rgb": develop(scene, _stack(channels, "picture.Combined", "RGB"), alpha, lit), "alpha": alpha}


def _labels(scene: Scene, channels: Channels) -> dict[str, np.ndarray]:
    view, mask = scene.view, channels["labels.Combined.A"] > 0.5
    camera_from_blender = view.camera_from_world[:3, :3] @ _blender_from_world(scene)[:3, :3].T
    flow = np.zeros((*mask.shape, 2), np.float32)
    if scene.subject.next_vertices is not None:
        later = view.project(_stack(channels, "labels.next", "RGB")[mask])[:, :2]
        flow[mask] = np.nan_to_num(later - view.pixels()[mask])
    normals = unit(_stack(channels, "labels.normal", "RGB") @ camera_from_blender.T).astype(np.float32)
    return {
        "mask": mask,
        "parts": (channels["labels.part.X"] * mask).round().astype(np.uint8),
        "depth": channels["labels.Depth.Z"] * mask,
        "normals": normals * mask[..., None],
        "albedo": _stack(channels, "labels.albedo", "RGB") * mask[..., None],
        "uv": _stack(channels, "labels.UV", "UV") * mask[..., None],
        "flow": flow,
    }
