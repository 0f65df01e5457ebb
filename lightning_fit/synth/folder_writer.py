"""Writing a folder of samples so that any number of jobs may share it, and any of them be killed."""

import json
import re
import shutil
import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from PIL import Image

from lightning_fit.bodies.landmark_sets import ALL
from lightning_fit.bodies.parts import PART_NAMES
from lightning_fit.common.errors import InputError
from lightning_fit.common.files import atomic_path
from lightning_fit.formats.cameras import Rig, write_cameras
from lightning_fit.formats.meshes import write_mesh
from lightning_fit.formats.motion_file import write_motion
from lightning_fit.geometry.cameras import Camera
from lightning_fit.synth import coco
from lightning_fit.synth.contact_sheet import draw_contact_sheet
from lightning_fit.synth.folder import (
    FORMAT_VERSION,
    IMAGE_FIELDS,
    LANDMARK_FIELDS,
    MANIFEST,
    Place,
    SynthFolder,
    camera_name,
    sample_name,
    samples_in,
)
from lightning_fit.synth.generator import RenderedShot
from lightning_fit.synth.scene import Passes, Renderer

ALWAYS = ("rgb", "mask", "landmarks")

_HALF_PRECISION = ("alpha", "normals", "albedo")


def claim_folder(folder: Path, settings: Mapping[str, Any]) -> None:
    """Start an empty folder, or make sure that the samples in one were made with these settings."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a new folder for the samples.")
    # Listed once, since another shard may be starting the same folder.
    present = [path.name for path in folder.glob("*") if not path.name.startswith(".")]
    if present and not (folder / MANIFEST).exists():
        raise InputError(f"{folder} holds other files, such as {min(present)}. Name a new or empty folder.")
    if not present:
        manifest = {"format_version": FORMAT_VERSION, "generated": True, "settings": settings}
        names = {"parts": ("background", *PART_NAMES), "landmarks": ALL.names}
        with atomic_path(folder / MANIFEST) as staged:
            staged.write_text(json.dumps(manifest | names, indent=1), encoding="utf-8")
    stored = SynthFolder(folder).settings
    if changed := [key for key in settings if stored.get(key) != settings[key]]:
        differences = "; ".join(f"{key} {stored.get(key)} there, {settings[key]} now" for key in changed)
        raise InputError(
            f"{folder} holds samples made with other settings ({differences}). "
            "Repeat those settings to add to it, or name a new folder."
        )


def write_sample(folder: Path, sample: int, shot: RenderedShot, renderer: Renderer, passes: Collection[str]) -> None:
    """`passes` are those beyond `ALWAYS`, and may include "mesh"."""
    target, rendered = folder / sample_name(sample), {*ALWAYS, *passes} - {"mesh"}
    try:
        with atomic_path(target) as staged:
            records = []
            for frame, view, scene in shot.scenes():
                place, made = Place(sample, frame, view), renderer.render(scene, rendered)
                _write_picture(staged, place, made)
                number = (sample * shot.frames + frame) * len(shot.setups) + view + 1
                records.append(coco.records(number, place, made))
                if "mesh" in passes and view == 0:
                    write_mesh(scene.subject.vertices, scene.subject.faces, staged / "meshes" / f"{frame:04d}.ply")
            coco.write_records(records, staged / coco.FILE)
            write_cameras(_rig(shot), staged / "cameras.toml")
            write_motion(shot.motion, shot.person.body, staged / "motion.npz")
    except OSError:
        if not target.is_dir():  # otherwise another job was first, with the same sample
            raise


def finish_folder(folder: Path) -> SynthFolder:
    """Sum up the samples that are there, until no other job has added one meanwhile."""
    for scratch in folder.glob(".partial-*/*"):
        if re.fullmatch("[0-9]+", scratch.name) and (folder / scratch.name).is_dir():
            shutil.rmtree(scratch.parent, ignore_errors=True)
    for _ in range(3):
        found = SynthFolder(folder)
        coco.gather([folder / sample_name(sample) for sample in found.samples], folder / coco.FILE)
        if samples_in(folder) == found.samples:
            break
    if len(found):
        with atomic_path(folder / "contact_sheet.jpg") as staged:
            Image.fromarray(draw_contact_sheet(found)).save(staged, quality=90)
    return found


def _write_picture(sample: Path, place: Place, made: Passes) -> None:
    image, mask, labels = paths = [sample / place.file(kind) for kind in ("images", "masks", "labels")]
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
    assert made.rgb is not None and made.mask is not None
    for path, values in ((image, cv2.cvtColor(made.rgb, cv2.COLOR_RGB2BGR)), (mask, made.mask * np.uint8(255))):
        path.write_bytes(cv2.imencode(".png", values)[1].tobytes())
    # NumPy's own compressed archive has no fast setting.
    with zipfile.ZipFile(labels, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for field in LANDMARK_FIELDS + IMAGE_FIELDS:
            if (values := getattr(made, field)) is not None:
                with archive.open(f"{field}.npy", "w") as entry:
                    np.save(entry, values.astype(np.float16) if field in _HALF_PRECISION else values)


def _rig(shot: RenderedShot) -> Rig:
    views = [setup.view for setup in shot.setups]
    matrix, rigid = np.array([view.intrinsics for view in views]), np.array([view.camera_from_world for view in views])
    focal = matrix[:, [0, 1], [0, 1]]
    cameras = Camera.create(views[0].size, focal, matrix[:, :2, 2], rigid[:, :3, :3], rigid[:, :3, 3])
    return Rig(tuple(map(camera_name, range(len(views)))), cameras, native=True)
