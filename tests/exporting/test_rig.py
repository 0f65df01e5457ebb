"""A motion on the user's character, and glTF animation as input."""

import json
import re
import warnings
from dataclasses import replace

import numpy as np
import pytest

from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.retarget.names import recognise
from lightning_fit.bodies.retarget.shape import measure, rest_joints
from lightning_fit.bodies.retarget.transfer import Retargeter
from lightning_fit.bodies.retarget.vectors import angle
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.exporting.characters import Character, read_animation
from lightning_fit.exporting.write import export
from lightning_fit.formats import bvh
from lightning_fit.formats.glb import GlbBuilder
from lightning_fit.formats.gltf import Channel, animate
from lightning_fit.tools.convert import convert
from tests.export_samples import GltfPlayer, validator_complaints
from tests.exporting.characters import LEG, LIMBS, NAMES, walk, write_character

BODY = load_body("open-reduced")
WALK = walk(BODY)


def joints_of(motion):
    return dict(zip(BODY.joint_names, BODY.play(motion).joints.numpy().swapaxes(0, 1), strict=True))


def played(path):
    player = GltfPlayer(path)
    frames = [player.nodes(frame) for frame in range(len(player.times()))]
    return {name: np.array([nodes[index][:3, 3] for nodes in frames]) for index, name in enumerate(NAMES)}


def worst_limb(theirs, ours, limbs=LIMBS):
    return np.degrees(max(angle(theirs[b] - theirs[a], ours[d] - ours[c]).max() for a, b, c, d in limbs))


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    return write_character(tmp_path_factory.mktemp("rig") / "hero.gltf")


@pytest.fixture(scope="module")
def hero(rig):
    return export(WALK, BODY, rig.with_name("walk.glb"), rig=rig)[0]


def test_the_character_keeps_all_that_it_had(rig, hero):
    before, player = json.loads(rig.read_text()), GltfPlayer(hero)
    after = player.gltf
    assert [node.name for node in after.nodes] == [node["name"] for node in before["nodes"]]
    assert [node.rotation for node in after.nodes][2:] == [node.get("rotation") for node in before["nodes"]][2:]
    assert after.materials[0].name == "paint" and after.images[0].mimeType == "image/png"
    assert player.array(0).tobytes() == rig.with_name("the mesh.bin").read_bytes()[: 48 * len(NAMES)]
    assert [node for node, path in player.tracks() if path == "translation"] == [0]
    assert validator_complaints(hero) == []


def test_limbs_follow_and_the_figure_stands_upright_on_the_floor(hero):
    theirs = played(hero)
    assert worst_limb(theirs, joints_of(WALK)) < 5
    assert np.degrees(angle(theirs["Head"] - theirs["Hips"], np.array([0, 1, 0]))).max() < 5
    assert abs(np.median(np.minimum(theirs["LeftToeBase"], theirs["RightToeBase"])[:, 1]) - 0.02) < 0.01


@pytest.mark.parametrize("kind", [{"vrm": True}, {"posed": True}], ids=["VRM", "saved in a pose"])
def test_the_same_character_in_another_file_moves_alike(kind, hero, tmp_path):
    export(WALK, BODY, tmp_path / "a.glb", rig=write_character(tmp_path / "other.gltf", **kind))
    np.testing.assert_allclose(*(list(played(path).values()) for path in (tmp_path / "a.glb", hero)), atol=1e-3)


def test_feet_stay_planted_on_other_legs(rig, shared_data, tmp_path):
    motion = convert(shared_data / "bvh" / "cmu_07_01.bvh", body="open-reduced").motion
    motion = replace(motion, poses=motion.poses[4::4], translation=motion.translation[4::4], fps=30.0, contacts=None)
    theirs, ours = played(export(motion, BODY, tmp_path / "a.glb", rig=rig)[0]), joints_of(motion)
    scale = LEG / measure(rest_joints(BODY, motion.betas))["leg"]
    for side in ("Left", "Right"):
        true, found = (
            30 * np.diff(p, axis=0) for p in (ours[f"{side.lower()}_foot"], theirs[f"{side}ToeBase"] / scale)
        )
        planted = np.linalg.norm(true, axis=1) < 0.1
        assert planted.sum() > 10 and np.linalg.norm((found - true)[planted][:, ::2], axis=1).mean() < 0.025


def test_expressions_drive_the_character_s_targets_by_name(body, rig, tmp_path):
    expression = np.zeros((2, body.num_expression), np.float32)
    expression[1, body.data.expression_names.index("jawOpen")] = 0.5
    export(replace(walk(body, 2), expression=expression), body, tmp_path / "a.glb", rig=rig)
    assert GltfPlayer(tmp_path / "a.glb").tracks()[len(NAMES) + 1, "weights"].tolist() == [[0, 0], [0, 0.5]]


def test_a_gltf_character_goes_to_bvh_and_that_back_to_gltf(rig, hero, tmp_path):
    export(WALK, BODY, tmp_path / "a.bvh", rig=rig)
    export(WALK, BODY, tmp_path / "b.glb", rig=tmp_path / "a.bvh")
    expected = played(hero)
    for path, tolerance in ((tmp_path / "a.bvh", 1e-4), (tmp_path / "b.glb", 0.03)):
        animation = read_animation(path)
        found = animation.world().positions[:, [animation.names.index(f"mixamorig:{name}") for name in NAMES]]
        expected_here = np.stack(list(expected.values()), axis=1)
        np.testing.assert_allclose(found, expected_here, atol=tolerance)
    assert validator_complaints(tmp_path / "b.glb") == []


BVH_FILES = "cmu_07_01 cmu_daz_10_03 cmu_3dsmax_102_01 100style_rushed rokoko_mixamo_dance fair_dab makehuman_tpose"


@pytest.mark.parametrize("name", BVH_FILES.split())
def test_every_real_skeleton_keeps_its_hierarchy_and_follows_within_five_degrees(name, shared_data, tmp_path):
    rig = shared_data / "bvh" / f"{name}.bvh"
    before, after = (bvh.read_bvh_file(path) for path in (rig, *export(WALK, BODY, tmp_path / "a.bvh", rig=rig)))
    assert [(j.name, j.parent, j.channels) for j in after.joints] == [
        (j.name, j.parent, j.channels) for j in before.joints
    ]
    np.testing.assert_allclose([j.offset for j in after.joints], [j.offset for j in before.joints], atol=1e-7)

    positions = after.animation.world().positions
    positions = positions[..., [0, 2, 1]] * [1, 1, -1] if name in ("fair_dab", "makehuman_tpose") else positions
    theirs = {part: positions[:, joint] for part, joint in recognise(after.animation, {}).joints.items()}
    assert worst_limb(theirs, joints_of(WALK), [limb[2:] * 2 for limb in LIMBS]) < 5


def test_gltf_animation_is_read_back_onto_the_body(hero, tmp_path):
    ours = export(replace(WALK, fps=50.0), BODY, tmp_path / "ours.glb")[0]
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        for path, fps, degrees in ((ours, 50, 0.1), (hero, 30, 5)):
            motion = Retargeter(BODY, [read_animation(path)]).motions()[0]
            assert (len(motion), motion.fps) == (len(WALK), fps)
            assert worst_limb(joints_of(motion), joints_of(WALK), [limb[2:] * 2 for limb in LIMBS]) < degrees


@pytest.mark.parametrize(
    ("interpolation", "values", "expected"),
    [("STEP", [0, 1], 0), ("LINEAR", [0, 1], 0.2), ("CUBICSPLINE", [9, 0, 0, 3, 1, 9], 0.2**3)],
)
def test_sparse_keys_are_interpolated_as_the_file_says(interpolation, values, expected, tmp_path):
    glb = GlbBuilder()
    glb.add("nodes", children=[1])
    glb.add("nodes", translation=[0, 1, 0])
    clock = glb.accessor(np.array([0.0, 1]))
    animate(glb, [Channel(0, "translation", np.outer(values, [1, 0, 0]), clock, interpolation)])
    glb.save(tmp_path / "a.glb")
    animation = read_animation(tmp_path / "a.glb")
    assert (len(animation), animation.translations[6, 0, 0]) == (31, pytest.approx(expected))


def test_an_unknown_bone_is_asked_for_and_can_be_named(hero, tmp_path):
    rig = write_character(tmp_path / "a.gltf", rename=lambda name: name.replace("LeftLeg", "Genou"))
    with pytest.raises(InputError, match=r"--rig-joint left_knee=NAME.*Genou"):
        Character(rig)
    export(WALK, BODY, tmp_path / "a.glb", rig=rig, rig_joints={"left_knee": "Genou"})
    np.testing.assert_allclose(played(tmp_path / "a.glb")["LeftFoot"], played(hero)["LeftFoot"], atol=1e-5)


def test_a_rig_with_no_legs_is_refused(tmp_path):
    rig = write_character(tmp_path / "a.gltf", rename=lambda name: re.sub("UpLeg|Leg|Foot|ToeBase", "Tail", name))
    with pytest.raises(InputError, match=r"no legs.*--rig-joint left_hip=NAME"):
        Character(rig)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda file: file["buffers"][0].update(uri="../the mesh.bin"), "not in its folder"),
        (lambda file: file["buffers"][0].update(byteLength=10**9), "truncated"),
        (lambda file: file["nodes"][4].update(children=[0]) or file["nodes"][-2].pop("children"), "loop"),
        (lambda file: file["skins"][0].update(joints=[99]), "not a sound glTF"),
        (lambda file: file["accessors"][5].update(count=10**12), "not a sound glTF"),
        (lambda file: file.pop("asset"), "lacks 'asset'"),
        (lambda file: file.update(skins=[], nodes=[{}]), "no skeleton"),
    ],
)
def test_a_damaged_file_is_refused(change, message, tmp_path):
    rig = write_character(tmp_path / "a.gltf")
    change(document := json.loads(rig.read_text()))
    rig.write_text(json.dumps(document))
    with pytest.raises(InputError, match=message):
        Character(rig)


def test_mistakes_with_a_rig_are_named(rig, hero, tmp_path):
    with pytest.raises(InputError, match=r"no animation.*--rig"):
        read_animation(rig)
    with pytest.raises(InputError, match="No output can hold the rig"):
        export(WALK, BODY, tmp_path / "a.npz", rig=rig)
    with pytest.raises(InputError, match="overwrite the input"):
        export(WALK, BODY, hero, rig=hero)
