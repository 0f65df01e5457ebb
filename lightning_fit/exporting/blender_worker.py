"""The script with which Blender converts between glTF, FBX and USD. It imports nothing from lightning_fit.

Each line of input means that `request.npz` names a `source` and a `target`; `answer.npz` then has an `error`, or none.
"""

import os
import sys
from pathlib import Path

import bpy
import numpy as np

READY = b"lightning_fit: ready\n"


def convert(source: str, target: str, fps: float) -> None:
    bpy.ops.wm.read_factory_settings(use_empty=True)
    scene = bpy.context.scene
    if source.lower().endswith(".fbx"):
        with Path(source).open("rb") as file:
            is_binary = file.read(18) == b"Kaydara FBX Binary"
        if is_binary:
            bpy.ops.import_scene.fbx(filepath=source, anim_offset=0, use_image_search=False)
        else:  # only the newer importer reads text
            bpy.ops.wm.fbx_import(filepath=source, anim_offset=0)
    else:
        scene.render.fps = max(round(fps), 1)
        bpy.ops.import_scene.gltf(filepath=source, disable_bone_shape=True)
    # Blender's glTF code and its FBX reader mishandle a fractional rate, so it is set only for the other writers.
    scene.render.fps_base = 1 if target.lower().endswith(".glb") else scene.render.fps / fps
    scene.frame_start = 0
    scene.frame_end = max((round(action.frame_range[1]) for action in bpy.data.actions), default=0)

    if target.lower().endswith(".fbx"):
        bpy.ops.export_scene.fbx(
            filepath=target,
            apply_scale_options="FBX_SCALE_ALL",
            add_leaf_bones=False,
            use_mesh_modifiers=False,
            bake_anim_use_all_actions=False,
            bake_anim_use_nla_strips=False,
            bake_anim_simplify_factor=0,
            path_mode="COPY",
            embed_textures=True,
        )
    elif target.lower().endswith(".glb"):
        bpy.ops.export_scene.gltf(filepath=target, export_all_influences=True, export_optimize_animation_size=False)
    else:
        bpy.ops.wm.usd_export(
            filepath=target,
            export_animation=True,
            convert_orientation=True,
            export_global_forward_selection="NEGATIVE_Z",
            export_global_up_selection="Y",
        )


def main() -> None:
    folder, replies = Path(sys.argv[-1]), os.dup(1)
    os.dup2(2, 1)  # Blender's progress goes to the log.
    os.write(replies, READY)
    while sys.stdin.readline() == "\n":
        error = ""
        with np.load(folder / "request.npz") as request:
            try:
                convert(str(request["source"]), str(request["target"]), float(request["fps"]))
            except RuntimeError as failure:  # how an operator reports, often with a whole traceback
                lines = [line for line in str(failure).splitlines() if line.strip() and not line.startswith("Location")]
                error = lines[-1].removeprefix("Error: ") if lines else "it gave no reason"
        np.savez(folder / "answer.npz", error=error)
        os.write(replies, READY)


if __name__ == "__main__":
    main()
