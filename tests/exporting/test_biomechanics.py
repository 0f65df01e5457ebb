"""Joint angles against closed forms and OpenSim's skeletons, and their files against OpenSim's readers."""

import csv
import json
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.joint_angles import OPENSIM_COORDINATES, joint_angles
from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.bodies.retarget.animation import Animation
from lightning_fit.bodies.retarget.options import RetargetOptions
from lightning_fit.bodies.retarget.transfer import Retargeter
from lightning_fit.common.errors import InputError
from lightning_fit.exporting.clip import Performer
from lightning_fit.exporting.write import export
from lightning_fit.formats.bvh import read_bvh
from tests.export_samples import random_body, swaying
from tests.exporting.characters import walk

BODY = load_body("open-reduced")


def straightened(body):
    """The body with vertical legs and level arms at rest, on which angles have a closed form."""
    joints, at = body.data.rest_joints.copy(), body.joint_names.index
    for side in ("left", "right"):
        for root, others, axes in (("hip", ("knee", "ankle"), [0, 2]), ("shoulder", ("elbow", "wrist"), [1, 2])):
            for other in others:
                joints[at(f"{side}_{other}"), axes] = joints[at(f"{side}_{root}"), axes]
    return BodyModel(replace(body.data, rest_joints=joints))


STRAIGHT = straightened(BODY)


def degrees(**turns):
    """Each joint gets intrinsic turns about the body's axes: X left, Y up, Z ahead. It faces +X with its arms down."""
    poses = np.zeros((1, 22, 3), np.float32)
    for name, (axes, *angles) in (
        {"pelvis": ("Y", 90), "left_shoulder": ("Z", -90), "right_shoulder": ("Z", 90)} | turns
    ).items():
        poses[0, BODY.joint_names.index(name)] = Rotation.from_euler(axes, [angles], degrees=True).as_rotvec()
    motion = Motion(poses=poses, translation=np.zeros((1, 3)), betas=np.zeros(1), fps=30)
    return {name: np.degrees(track[0]) for name, track in joint_angles(motion, STRAIGHT).items()}


@pytest.mark.parametrize(
    ("turns", "expected"),
    [
        ({}, {}),
        ({"left_knee": ("X", 60)}, {"knee_angle_l": 60}),
        ({"right_knee": ("X", 140)}, {"knee_angle_r": 140}),
        ({"right_hip": ("XZY", -100, 10, 20)}, {"hip_flexion_r": 100, "hip_adduction_r": 10, "hip_rotation_r": 20}),
        ({"left_hip": ("XZY", 15, 30, 20)}, {"hip_flexion_l": -15, "hip_adduction_l": -30, "hip_rotation_l": -20}),
        ({"left_ankle": ("X", -15), "right_ankle": ("X", 30)}, {"ankle_angle_l": 15, "ankle_angle_r": -30}),
        ({"spine1": ("X", 25), "spine3": ("X", 15)}, {"lumbar_extension": -40}),
        ({"spine2": ("ZY", 10, 20)}, {"lumbar_bending": 10, "lumbar_rotation": 20}),
        ({"pelvis": ("YX", 90, 12)}, {"pelvis_tilt": -12}),
        ({"pelvis": ("YZ", 90, 7)}, {"pelvis_list": 7}),
        ({"pelvis": ("Y", 0)}, {"pelvis_rotation": -90}),
        ({"right_shoulder": ("XZ", -70, 90)}, {"arm_flex_r": 70}),
        ({"left_shoulder": ("Z", -40), "right_shoulder": ("Z", -30)}, {"arm_add_l": -50, "arm_add_r": -120}),
        ({"left_shoulder": ("YZ", -25, -90)}, {"arm_rot_l": 25}),
        ({"left_elbow": ("Y", -80), "right_elbow": ("Y", 130)}, {"elbow_flex_l": 80, "elbow_flex_r": 130}),
        ({"right_elbow": ("XY", 40, 90)}, {"elbow_flex_r": 90, "arm_rot_r": 40}),
        ({"left_wrist": ("X", -90), "right_elbow": ("X", 60)}, {"pro_sup_l": 0, "pro_sup_r": 150}),
    ],
)
def test_closed_form_poses(turns, expected):
    found, expected = degrees(**turns), {"pro_sup_l": 90, "pro_sup_r": 90} | expected
    names = [name for name in OPENSIM_COORDINATES if name not in ("pelvis_tx", "pelvis_ty", "pelvis_tz")]
    assert {name: found[name] for name in names} == pytest.approx({n: expected.get(n, 0) for n in names}, abs=0.01)


def test_the_isb_s_other_angles():
    found = degrees(
        pelvis=("YZX", 20, 5, 12), left_ankle=("Z", -10), right_ankle=("Z", 10), right_shoulder=("YZ", 30, 20)
    )
    expected = {"pelvis_obliquity": 5, "pelvis_anterior_tilt": 12, "pelvis_heading": -70, "ankle_inversion_l": 10}
    expected |= {"ankle_inversion_r": 10, "shoulder_plane_r": 30, "shoulder_elevation_r": 70, "shoulder_rotation_r": 0}
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=0.01)


def opencap(path):
    """OpenSim's skeleton as an animation, and the coordinates that its segments' rotations imply."""
    bodies = json.loads(path.read_text())["bodies"]
    turned = {name: Rotation.from_euler("XYZ", body["rotation"])[::5] for name, body in bodies.items()}
    placed = {name: np.array(body["translation"])[::5] for name, body in bodies.items()}
    turned["head"], placed["head"] = turned["torso"], placed["torso"] + turned["torso"].apply([0, 0.5, 0])
    tree = {"pelvis": None, "torso": "pelvis", "head": "torso"}
    for s in "rl":
        for chain in (f"pelvis femur_{s} tibia_{s} talus_{s} toes_{s}", f"torso humerus_{s} ulna_{s} hand_{s}"):
            tree |= zip(chain.split()[1:], chain.split(), strict=False)
    turned[None], placed[None] = Rotation.identity(), 0
    offsets = np.stack([turned[p].inv().apply(placed[name] - placed[p]) for name, p in tree.items()], axis=1)
    local = {name: turned[parent].inv() * turned[name] for name, parent in tree.items()}
    parents = tuple(list(tree).index(parent) if parent else -1 for parent in tree.values())
    rotations = np.stack([rotation.as_rotvec() for rotation in local.values()], axis=1)
    animation = Animation(str(path), tuple(tree), parents, offsets, rotations, 20.0)

    zxy = {name: rotation.as_euler("ZXY", degrees=True).T for name, rotation in local.items()}
    true = dict(zip(("pelvis_tilt", "pelvis_list", "pelvis_rotation"), zxy["pelvis"], strict=True))
    true |= zip(("lumbar_extension", "lumbar_bending", "lumbar_rotation"), zxy["torso"], strict=True)
    for s, sign in (("r", 1), ("l", -1)):
        signs = np.array([[1], [sign], [sign]])
        true |= zip(
            (f"hip_{n}_{s}" for n in ("flexion", "adduction", "rotation")), signs * zxy[f"femur_{s}"], strict=True
        )
        true |= zip((f"arm_{n}_{s}" for n in ("flex", "add")), signs * zxy[f"humerus_{s}"], strict=False)
        true |= {f"knee_angle_{s}": -zxy[f"tibia_{s}"][0], f"ankle_angle_{s}": zxy[f"talus_{s}"][0]}
        true[f"elbow_flex_{s}"] = zxy[f"ulna_{s}"][0]
    return animation, true, placed["pelvis"]


@pytest.mark.parametrize("trial", ["opencap_walk", "opencap_squat"])
def test_angles_agree_with_opencap_s_skeletons(trial, shared_data):
    animation, true, pelvis = opencap(shared_data / "video" / trial / "sample_mocap.json")
    options = RetargetOptions(up="y", unit="m", names={"left_elbow": "ulna_l", "right_elbow": "ulna_r"}, ground=False)
    found = joint_angles(Retargeter(BODY, [animation], options).motions()[0], BODY)
    errors = {name: np.abs(np.degrees(found[name]) - track).mean().round(1) for name, track in true.items()}
    print(trial, {name: float(error) for name, error in errors.items()})
    assert max(errors[f"knee_angle_{side}"] for side in "lr") < 3 and max(errors.values()) < 6
    assert np.abs(np.column_stack([found[f"pelvis_t{axis}"] for axis in "xyz"]) - pelvis).mean() < 0.02


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    folder, motion = tmp_path_factory.mktemp("trial"), walk(BODY, 12)
    contacts = np.zeros((12, 4), bool)
    contacts[:5, 0], contacts[3:8, 3] = True, True
    motion = replace(motion, contacts=contacts)
    written = export(motion, BODY, [folder / f"walk{suffix}" for suffix in (".csv", ".mot", ".trc", ".svg")])
    assert written[4:] == [folder / "walk_events.csv"]
    return folder, motion


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_opensim_reads_the_angles_and_the_markers(trial):
    opensim = pytest.importorskip("opensim")
    opensim.Logger.removeFileSink()
    folder, motion = trial
    table, storage = opensim.TimeSeriesTable(str(folder / "walk.mot")), opensim.Storage(str(folder / "walk.mot"))
    assert table.getColumnLabels() == OPENSIM_COORDINATES and storage.isInDegrees() and storage.getSize() == 12
    np.testing.assert_allclose(table.getIndependentColumn(), np.arange(12) / 30, atol=1e-6)
    knee = np.degrees(joint_angles(motion, BODY)["knee_angle_l"])
    np.testing.assert_allclose(table.getDependentColumn("knee_angle_l").to_numpy(), knee, atol=1e-4)
    np.testing.assert_allclose([float(row["knee_angle_l"]) for row in rows(folder / "walk.csv")], knee, atol=1e-4)

    markers = opensim.TimeSeriesTableVec3(str(folder / "walk.trc"))
    assert markers.getTableMetaDataAsString("Units") == "m"
    assert opensim.MarkerData(str(folder / "walk.trc")).getNumMarkers() == markers.getNumColumns() == 58
    centre, outer, inner = (markers.getDependentColumn(name)[5].to_numpy() for name in ("LKJC", "LKNE", "LKNM"))
    np.testing.assert_allclose(centre, BODY.play(motion).joints[5, BODY.joint_names.index("left_knee")], atol=1e-5)
    assert np.linalg.norm((outer + inner) / 2 - centre) < 0.02 and outer[0] > inner[0] + 0.08


def test_contacts_become_events_and_the_plot_has_its_panels(trial):
    events = [(row["frame"], row["side"], row["event"]) for row in rows(trial[0] / "walk_events.csv")]
    assert events == [("3", "right", "toe_strike"), ("5", "left", "heel_off"), ("8", "right", "toe_off")]
    assert "Knee: flexion" in (trial[0] / "walk.svg").read_text()


def test_a_recorded_walk_gives_alternating_heel_strikes_on_the_shared_clock(shared_data, tmp_path):
    motion = Retargeter(BODY, [read_bvh(shared_data / "bvh" / "cmu_07_01.bvh")[1:]]).motions()[0]
    export(motion, BODY, tmp_path / "a.csv", people=[Performer(motion, 120, present=np.arange(len(motion)) != 1)])
    table = rows(tmp_path / "a.csv")
    assert (len(table), float(table[0]["time"])) == (len(motion) - 1, 1)
    strikes = [row for row in rows(tmp_path / "a_events.csv") if row["event"] == "heel_strike"]
    assert len(strikes) >= 4 and all(a["side"] != b["side"] for a, b in pairwise(strikes))
    for strike in strikes:
        assert float(table[int(strike["frame"]) - 121][f"hip_flexion_{strike['side'][0]}"]) > 15


def test_what_cannot_be_written_is_refused(tmp_path):
    hand = random_body("mano")
    with pytest.raises(InputError, match="needs a whole body"):
        export(swaying(hand), hand, tmp_path / "a.mot")
    (tmp_path / "a_events.csv").write_text("the laboratory's own")
    with pytest.raises(InputError, match="foot contacts"):
        export(walk(BODY, 2), BODY, tmp_path / "a.mot")
