from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.floor import ground, plant, support_points
from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.retarget.animation import Animation
from lightning_fit.bodies.retarget.names import recognise
from lightning_fit.bodies.retarget.options import RetargetOptions
from lightning_fit.bodies.retarget.shape import fit_betas, measure, rest_joints
from lightning_fit.bodies.retarget.transfer import Retargeter
from lightning_fit.bodies.retarget.vectors import swing
from lightning_fit.common.errors import InputError, InputWarning
from tests.motion_samples import MIXAMO, NAMES, VECTORS, exercise

joint = BODY_JOINTS.index


def take(frames=40):
    return replace(exercise(frames), names=tuple(MIXAMO[name] for name in NAMES))


def retarget(body, animation, **options):
    return Retargeter(body, [animation], RetargetOptions(**options)).motions()[0]


def degrees_apart(first, second):
    first, second = (Rotation.from_rotvec(motion.poses.reshape(-1, 3)) for motion in (first, second))
    return np.degrees((first.inv() * second).magnitude()).max()


def with_joint_frames(animation, frames):
    """The same motion on a rig whose joints have these frames at rest."""
    parents = Rotation.concatenate([Rotation.identity(), frames[list(animation.parents[1:])]])
    rotations = [(parents.inv() * Rotation.from_rotvec(row) * frames).as_rotvec() for row in animation.rotations]
    translations = [parents.inv().apply(row) for row in animation.translations]
    return replace(animation, rotations=np.array(rotations), translations=np.array(translations))


@pytest.fixture(scope="module")
def motion(body):
    return retarget(body, take())


def test_limbs_point_as_in_the_source(body, motion):
    source, joints = exercise().world().positions, body.play(motion).joints.numpy()
    for theirs, ours in [("lradius lhand", "left_elbow left_wrist"), ("lfemur ltibia", "left_hip left_knee")]:
        expected = np.subtract(*(source[:, NAMES.index(name)] for name in theirs.split()))
        found = np.subtract(*(joints[:, joint(name)] for name in ours.split()))
        np.testing.assert_allclose(
            *(v / np.linalg.norm(v, axis=1, keepdims=True) for v in (found, expected)), atol=1e-4
        )


def test_knees_and_elbows_bend_about_their_hinges(motion):
    np.testing.assert_allclose(motion.poses[20, joint("left_knee")], [1.3, 0, 0], atol=0.12)
    np.testing.assert_allclose(motion.poses[20, joint("right_elbow")], [0, 1.2, 0], atol=0.15)


def test_forearm_twist_reaches_the_hand(body, motion):
    hand = body.play(motion).orientations[:, joint("left_wrist")].numpy()
    source = exercise().world().orientations[:, NAMES.index("lhand")]
    assert np.degrees(Rotation.from_matrix(hand.mT @ source).magnitude()).max() < 3


def test_the_standing_foot_is_flat_on_the_floor_and_still(body, motion):
    posed = body.play(motion)
    assert np.abs(posed.vertices()[::8, :, 1].amin(dim=1).numpy()).max() < 0.003
    assert posed.orientations[:, joint("right_ankle"), 1, 1].min() > np.cos(np.radians(1))
    assert np.ptp(posed.joints[:, joint("right_ankle")].numpy(), axis=0).max() < 0.01


@pytest.mark.parametrize(("up", "degrees", "unit"), [("z", 90, 0.001), ("y", 0, 0.0254), ("z", 90, 1.0)])
def test_up_axis_and_unit_are_found(body, motion, up, degrees, unit):
    source, turn = take(), Rotation.from_euler("x", degrees, degrees=True).as_matrix()
    turned = replace(source, translations=source.translations @ turn.T / unit, rotations=source.rotations @ turn.T)
    retargeter = Retargeter(body, [turned])
    assert (retargeter.conventions.up, retargeter.conventions.metres_per_unit) == (up, unit)
    assert degrees_apart(retargeter.motions()[0], motion) < 0.01
    np.testing.assert_allclose(retargeter.motions()[0].translation, motion.translation, atol=1e-4)


def test_a_child_s_unit_is_asked_for(body):
    child = replace(take(2), translations=60 * take(2).translations)
    with pytest.warns(InputWarning, match=r"legs of 0\.50 m, give --unit cm"):
        Retargeter(body, [child])
    assert Retargeter(body, [replace(child, unit=0.01)]).conventions.metres_per_unit == 0.01


def test_someone_lying_along_z_is_not_taken_to_stand_in_a_z_up_world(body):
    lying = take()
    lying.rotations[:, 0], lying.translations[:, 0] = (np.pi / 2, 0, 0), (0, 0.45, 0)
    with pytest.warns(InputWarning, match="could be y or z; y was used"):
        assert Retargeter(body, [lying]).conventions.up == "y"


def test_a_rig_whose_bones_all_lie_along_one_axis(body, motion):
    axes = [[0, 1, 0]] + [np.eye(3)[np.abs(v).argmax()] * np.sign(v[np.abs(v).argmax()]) for v in VECTORS[1:]]
    rig = with_joint_frames(take(), Rotation.from_matrix(swing(np.array([0.0, 1, 0]), np.array(axes))))
    retargeter = Retargeter(body, [rig])
    assert retargeter.conventions.rest == "mean"
    found, expected = (body.play(m).joints[:, :22] for m in (retargeter.motions()[0], motion))
    assert (found - expected).norm(dim=-1).max() < 0.02


def test_the_first_frame_as_the_rest_pose(body):
    source = take()
    source.rotations[0] = 0
    rig = with_joint_frames(source, Rotation.concatenate([Rotation.identity(), Rotation.random(len(NAMES) - 1, 0)]))
    assert degrees_apart(retarget(body, rig, rest="first"), retarget(body, source)) < 0.1


def test_a_marker_tilt_of_a_cmu_session_is_removed(body):
    session = exercise(900)
    session.rotations[:, NAMES.index("head"), 0] = np.radians(35)
    gaze = body.play(retarget(body, session), slice(1)).orientations[0, joint("head"), :, 2]
    assert 0 < -np.degrees(np.arcsin(gaze[1].item())) < 10


def test_the_body_s_own_skeleton_comes_back_with_its_fingers(body):
    poses = np.zeros((2, body.num_joints, 3))
    index = body.joint_names.index("left_index1")
    poses[1, index, 2] = -1.0
    rest = body.joint_template.numpy()
    offsets = rest - rest[np.maximum(body.parents, 0)]
    names, parents = (*body.joint_names, ""), (*body.parents, index + 2)
    rotations, offsets = np.pad(poses, ((0, 0), (0, 1), (0, 0))), np.vstack([offsets, offsets[index + 2]])
    motion = retarget(
        body, Animation.rigid("own", names, parents, offsets, np.tile([0, 0.94, 0], (2, 1)), rotations, 30)
    )
    found, expected = (body.play(m).joints[:, :25] for m in (motion, replace(motion, poses=poses)))
    assert (found - expected).norm(dim=-1).max() < 0.001
    assert np.abs(motion.betas).max() < 0.01


def test_the_shape_has_the_skeleton_s_lengths(body):
    betas = np.zeros(body.num_betas)
    betas[:4] = [1.5, -1, 0.5, 1]
    wanted = measure(rest_joints(body, betas))
    fitted = fit_betas(body, wanted)
    found = measure(rest_joints(body, fitted))
    assert abs(found["leg"] - wanted["leg"]) < 0.002
    assert abs(found["arm"] - wanted["arm"]) < 0.01
    assert np.linalg.norm(fitted) <= np.linalg.norm(betas)


def test_grounding_keeps_jumps_and_steps(body, motion):
    still = replace(motion, poses=motion.poses[[0] * 150], translation=motion.translation[[0] * 150])
    height = np.zeros(150)
    height[20:35], height[70:] = 0.3 * np.sin(np.linspace(0, np.pi, 15)), 0.4
    raised = replace(still, translation=still.translation + np.outer(height + 0.7, [0, 1, 0]))
    np.testing.assert_allclose(support_points(body, ground(body, [raised])[0])[..., 1].min(axis=1), height, atol=0.01)


@pytest.mark.parametrize("pitch", [np.pi / 2, -np.pi / 2], ids=["face down", "on the back"])
def test_someone_lying_rests_on_the_trunk_with_the_hands_on_the_floor(body, pitch):
    lying = take(2)
    lying.rotations[:] = 0
    lying.rotations[:, 0], lying.translations[:, 0] = (pitch, 0, 0), (0, 0.12, 0)
    lying.rotations[:, NAMES.index("lhand"), 1] = -np.sign(pitch) * 1.2  # towards the floor
    lying.rotations[:, [NAMES.index("lfoot"), NAMES.index("rfoot")], 0] = 1.1
    heights = body.play(retarget(body, lying, up="y", rest="zero")).vertices()[0, :, 1].numpy()
    assert -0.025 < heights[np.isin(body.data.part_labels, [0, 3, 6, 9])].min() < 0.02
    assert abs(heights[body.data.groups["left_hand"]].min()) < 0.015


def test_planting_stops_a_glide(body, motion):
    gliding = replace(motion, translation=motion.translation + np.outer(np.arange(40) / 100, [1, 0, 0]))
    ankle = body.play(plant(body, gliding)).joints[:, joint("right_ankle")].numpy()
    assert np.ptp(ankle, axis=0).max() < 0.04


@pytest.mark.parametrize(
    "limbs",
    [
        "mixamorig:{Side}Shoulder mixamorig:{Side}Arm mixamorig:{Side}ForeArm mixamorig:{Side}Hand "
        "mixamorig:{Side}UpLeg mixamorig:{Side}Leg mixamorig:{Side}Foot mixamorig:{Side}ToeBase",
        "clavicle_{s} upperarm_{s} lowerarm_{s} hand_{s} thigh_{s} calf_{s} foot_{s} ball_{s}",
        "Bip01_{S}_Clavicle Bip01_{S}_UpperArm Bip01_{S}_Forearm Bip01_{S}_Hand "
        "Bip01_{S}_Thigh Bip01_{S}_Calf Bip01_{S}_Foot Bip01_{S}_Toe0",
        "DEF-shoulder.{S} DEF-upper_arm.{S} DEF-forearm.{S} DEF-hand.{S} "
        "DEF-thigh.{S} DEF-shin.{S} DEF-foot.{S} DEF-toe.{S}",
        "{S}_Collar {S}_Shoulder {S}_Elbow {S}_Wrist {S}_Hip {S}_Knee {S}_Ankle {S}_Foot",
        "{side}collar {side}shoulder {side}elbow {side}wrist {side}hip {side}knee {side}ankle {side}toe",
    ],
    ids=["Mixamo", "Unreal", "Biped", "Rigify", "SMPL", "lower case"],
)
def test_naming_schemes(limbs):
    bones = ["clavicle", "humerus", "radius", "hand", "femur", "tibia", "foot", "toes"]
    renamed = {"head": "DEF-spine.006" if "DEF" in limbs else "Bip01 Head"}
    for side in ("Left", "Right"):
        names = limbs.format(Side=side, side=side.lower(), S=side[0], s=side[0].lower()).split()
        renamed |= {side[0].lower() + bone: name for bone, name in zip(bones, names, strict=True)}
    source = replace(exercise(1), names=tuple(renamed.get(name, f"bone{n}") for n, name in enumerate(NAMES)))
    assert recognise(source, {}) == recognise(exercise(1), {})
    assert recognise(source, {}).pair("elbow") == [NAMES.index("lradius"), NAMES.index("rradius")]


def test_unknown_joints_are_asked_for(body, motion):
    source = replace(take(), names=tuple(name.replace("LeftLeg", "Genou") for name in take().names))
    with pytest.raises(InputError, match=r"--joint left_knee=NAME.*Genou"):
        retarget(body, source)
    with pytest.raises(InputError, match="Did you mean 'Genou'"):
        retarget(body, source, names={"left_knee": "genou"})
    with pytest.raises(InputError, match="does not hang from"):
        retarget(body, source, names={"left_knee": "Spine"})
    assert degrees_apart(retarget(body, source, names={"left_knee": "Genou"}), motion) < 1e-3


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"unit": "mm"}, "legs are"), ({"unit": "-1"}, "not a unit"), ({"up": "w"}, "up axis"), ({"rest": "t"}, "rest")],
)
def test_bad_options(body, options, cause):
    with pytest.raises(InputError, match=cause):
        retarget(body, take(), **options)
