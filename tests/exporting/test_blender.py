"""FBX and USD, and what Blender makes of every export."""

import json
import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from lightning_fit.bodies.load import load_body
from lightning_fit.common.errors import InputError
from lightning_fit.exporting.characters import read_animation
from lightning_fit.exporting.clip import Performer
from lightning_fit.exporting.write import export
from lightning_fit.synth.cycles.install import VARIABLE, find_blender
from tests.export_samples import GltfPlayer, swaying
from tests.exporting.characters import NAMES, write_character

BODY = load_body("open-reduced")
MOTION = swaying(BODY, 8, fps=25.0)
JOINTS = BODY.play(MOTION).joints.numpy()

needs_blender = pytest.mark.skipif(not os.environ.get(VARIABLE), reason=f"set {VARIABLE} to test in Blender")

_IMPORT = """
import json, sys, bpy
found = {}
for path in sys.argv[sys.argv.index("--") + 2 :]:
    bpy.ops.wm.read_factory_settings(use_empty=True)
    scene = bpy.context.scene
    scene.render.fps = 25
    if path.endswith(".glb"):
        bpy.ops.import_scene.gltf(filepath=path, disable_bone_shape=True)
    elif path.endswith(".fbx"):
        bpy.ops.import_scene.fbx(filepath=path, anim_offset=0)
    elif path.endswith(".bvh"):
        bpy.ops.import_anim.bvh(filepath=path)
    else:
        bpy.ops.wm.usd_import(filepath=path)
    (armature,) = (thing for thing in scene.objects if thing.type == "ARMATURE")
    joints = {bone.name: [] for bone in armature.pose.bones}
    for frame in range(8):
        scene.frame_set(frame + path.endswith(".bvh"))  # which always starts at 1
        for bone in armature.pose.bones:
            x, y, z = armature.matrix_world @ bone.head
            joints[bone.name].append([x, z, -y])
    meshes = [thing for thing in scene.objects if thing.type == "MESH" and thing.find_armature()]
    found[path] = {"joints": joints, "fps": scene.render.fps, "skinned": len(meshes), "images": len(bpy.data.images)}
json.dump(found, open(sys.argv[sys.argv.index("--") + 1], "w"))
"""


@pytest.fixture(scope="module")
def exports(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exports")
    export(MOTION, BODY, [folder / f"own{suffix}" for suffix in (".glb", ".bvh", ".fbx", ".usdc", ".usdz")])
    rig = write_character(folder / "hero.gltf", rename=str)
    export(MOTION, BODY, [folder / f"hero{suffix}" for suffix in (".glb", ".fbx", ".usdz")], rig=rig)
    return folder


@pytest.fixture(scope="module")
def imported(exports):
    (exports / "import.py").write_text(_IMPORT)
    files = [path for path in exports.iterdir() if path.stem in ("own", "hero") and path.suffix != ".gltf"]
    blender = find_blender()
    options = ["-I"] if blender.name.startswith("python") else ["--background", "--python"]
    command = [blender, *options, exports / "import.py", "--", exports / "found.json", *files]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    found = json.loads((exports / "found.json").read_text())
    return {path.name: found[str(path)] for path in files}


@needs_blender
@pytest.mark.parametrize("suffix", [".glb", ".bvh", ".fbx", ".usdc", ".usdz"])
def test_blender_puts_every_joint_within_a_millimetre(suffix, imported):
    found = imported[f"own{suffix}"]
    joints = np.stack([found["joints"][name] for name in BODY.joint_names], axis=1)
    assert np.linalg.norm(joints - JOINTS, axis=-1).max() < 1e-3
    assert (found["fps"], found["skinned"]) == (25, suffix != ".bvh")


@needs_blender
@pytest.mark.parametrize("suffix", [".glb", ".fbx", ".usdz"])
def test_blender_plays_the_user_s_character_with_its_texture(suffix, exports, imported):
    found, player = imported[f"hero{suffix}"], GltfPlayer(exports / "hero.glb")
    expected = [[nodes[joint][:3, 3] for joint in range(len(NAMES))] for nodes in map(player.nodes, range(8))]
    joints = np.stack([found["joints"][name] for name in NAMES], axis=1)
    assert np.linalg.norm(joints - expected, axis=-1).max() < 1e-3
    assert (found["skinned"], found["images"]) == (1, 1)


@needs_blender
def test_fbx_is_read_as_motion_and_as_a_rig(exports, tmp_path):
    def joints(path):
        animation = read_animation(path)
        assert (len(animation), animation.fps) == (8, 25)
        return animation.world().positions[:, [animation.names.index(name) for name in NAMES]]

    expected = joints(exports / "hero.glb")
    np.testing.assert_allclose(joints(exports / "hero.fbx"), expected, atol=1e-3)
    export(MOTION, BODY, tmp_path / "again.glb", rig=exports / "hero.fbx")
    np.testing.assert_allclose(joints(tmp_path / "again.glb"), expected, atol=2e-3)


@needs_blender
def test_fbx_keeps_time_at_a_fractional_rate(tmp_path):
    glide = replace(MOTION, poses=0 * MOTION.poses, fps=23.976)
    read = read_animation(export(glide, BODY, tmp_path / "a.fbx")[0])
    speed = (read.translations[6, 0, 2] - read.translations[0, 0, 2]) / 6 * read.fps
    assert speed == pytest.approx(2 / 7 * glide.fps, rel=1e-4)


@needs_blender
def test_a_damaged_fbx_is_refused(exports, tmp_path):
    (tmp_path / "cut.fbx").write_bytes((exports / "hero.fbx").read_bytes()[:2000])
    with pytest.raises(InputError, match=r"could not convert .*cut\.fbx.*Export it again"):
        read_animation(tmp_path / "cut.fbx")


def test_usd_s_own_skinning_gives_the_model_s_mesh_and_hides_the_absent(body, tmp_path):
    pytest.importorskip("pxr")
    from pxr import Usd, UsdGeom, UsdSkel

    expression = np.random.default_rng(0).random((2, body.num_expression), np.float32) ** 4
    first = swaying(body, 2, expression=expression)
    people = [Performer(first), Performer(replace(first, expression=None), 3)]
    stage = Usd.Stage.Open(str(export(first, body, tmp_path / "a.USDC", people=people)[0].rename(tmp_path / "a.usdc")))
    meshes = [UsdGeom.Mesh.Get(stage, f"/motion/person{number}/body") for number in range(2)]
    shown = [[mesh.ComputeVisibility(frame) != "invisible" for frame in range(5)] for mesh in meshes]
    assert shown == [[1, 1, 0, 0, 0], [0, 0, 0, 1, 1]]
    uvs = UsdGeom.PrimvarsAPI(meshes[0]).GetPrimvar("st").ComputeFlattened()
    np.testing.assert_allclose(uvs, body.data.uvs[body.data.uv_faces.ravel()], atol=1e-6)

    assert UsdSkel.BakeSkinning(stage.Traverse())
    for mesh, person in zip(meshes, people, strict=True):
        points = np.array(mesh.GetPointsAttr().Get(person.first_frame + 1))
        assert np.linalg.norm(points - body.play(person.motion).vertices()[1].numpy(), axis=-1).max() < 1e-3


def test_a_missing_tool_is_named_with_its_remedy(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "pxr", None)
    monkeypatch.delenv(VARIABLE, raising=False)
    with pytest.raises(InputError, match=r"pip install '\.\[usd\]'"):
        export(MOTION, BODY, [tmp_path / "a.npz", tmp_path / "a.usdc"])
    with pytest.raises(InputError, match=r"a\.fbx needs Blender.*data download blender"):
        export(MOTION, BODY, [tmp_path / "a.npz", tmp_path / "a.fbx"])
    assert not list(tmp_path.iterdir())
