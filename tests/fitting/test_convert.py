import json
import pickle
from dataclasses import replace

import numpy as np
import pybvh
import pytest
import torch
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.floor import support_points
from lightning_fit.common.errors import InputWarning
from lightning_fit.formats.asf_amc import read_amc
from lightning_fit.formats.bvh import read_bvh
from lightning_fit.tools.convert import convert
from tests.fakes.bodies import write_body
from tests.fakes.walker import stroll
from tests.motion_samples import MIXAMO, amc_text, asf_text, exercise, write_amass, write_bvh

CMU = "{0}Arm {0}ForeArm {0}Hand {0}UpLeg {0}Leg {0}Foot"
XSENS = "{0}Shoulder {0}Elbow {0}Wrist {0}Hip {0}Knee {0}Ankle"
ASF = "{1}humerus {1}radius {1}hand {1}femur {1}tibia {1}foot"
REAL_FILES = {
    "bvh/100style_rushed.bvh": (XSENS, "y"),
    "bvh/cmu_05_03.bvh": (CMU, "y"),
    "bvh/cmu_07_01.bvh": (CMU, "y"),
    "bvh/cmu_16_15.bvh": (CMU, "y"),
    "bvh/cmu_35_17.bvh": (CMU, "y"),
    "bvh/cmu_3dsmax_102_01.bvh": (XSENS, "y"),
    "bvh/cmu_daz_10_03.bvh": ("{1}Shldr {1}ForeArm {1}Hand {1}Thigh {1}Shin {1}Foot", "y"),
    "bvh/fair_dab.bvh": (CMU, "z"),
    "bvh/makehuman_tpose.bvh": ("upperarm01.{2} lowerarm01.{2} wrist.{2} upperleg01.{2} lowerleg01.{2} foot.{2}", "z"),
    "bvh/rokoko_mixamo_dance.bvh": (CMU, "y"),
    "amc/05_01.amc": (ASF, "y"),
    "amc/05_03.amc": (ASF, "y"),
}


def limb_directions(positions, names, pattern):
    chains = [pattern.format(side, side[0].lower(), side[0]).split() for side in ("Left", "Right")]
    joints = positions[:, [[list(names).index(name) for name in chain] for chain in chains]]
    bones = np.diff(joints, axis=2)[:, :, [0, 1, 3, 4]]
    return bones / np.linalg.norm(bones, axis=-1, keepdims=True)


def body_limbs(positions, names):
    return limb_directions(positions, [name.title().replace("_", "") for name in names], XSENS)


def mean_degrees(first, second):
    return np.degrees(np.arccos(np.vecdot(first, second).clip(-1, 1))).mean()


@pytest.fixture(scope="module")
def walk(body):
    return stroll(body)


@pytest.fixture
def bvh(tmp_path):
    return write_bvh(tmp_path / "take one.bvh", exercise(6))


@pytest.mark.parametrize("name", REAL_FILES)
def test_real_files(shared_data, body, name):
    pattern, up = REAL_FILES[name]
    source, result = (read_bvh if name.endswith("bvh") else read_amc)(shared_data / name), convert(shared_data / name)
    expected = limb_directions(source[::5].world().positions, source.names, pattern)
    if up == "z":
        expected = expected[..., [0, 2, 1]] * [1, 1, -1]
    posed = body.play(result.motion, slice(None, None, 5))
    assert mean_degrees(body_limbs(posed.joints.numpy(), body.joint_names), expected) < 5
    assert (len(result.motion), result.warnings) == (len(source), ())
    assert np.abs(result.motion.betas).max() < 2.5
    assert posed.orientations[:, 15, 1, 1].median() > 0.5
    assert abs(np.percentile(support_points(body, result.motion)[..., 1].min(axis=1), 20)) < 0.01


def test_the_command_writes_what_outside_tools_read(cli, bvh):
    result = cli("convert", bvh, "out.npz", "out.bvh", "--json")
    report, file = json.loads(result.stdout), np.load("out.npz")
    assert report["protocol"] == {"body": "open", "up": "y", "metres_per_unit": "0.01", "rest": "zero"}
    assert (report["samples"], file["poses"].shape, file["mocap_framerate"]) == (6, (6, 156), 30)
    source = pybvh.read_bvh_file(bvh)
    expected = limb_directions(source.joint_positions(), source.joint_names, CMU)[..., [0, 2, 1]] * [1, -1, 1]
    assert mean_degrees(body_limbs(file["joints"], file["joint_names"]), expected) < 0.1


def test_our_own_bvh_converts_back(body, bvh, tmp_path):
    first = convert(bvh)
    second = convert(first.save(tmp_path / "ours.bvh")[0])
    assert (body.play(first.motion).joints - body.play(second.motion).joints).norm(dim=-1).mean() < 0.005


def test_options_override(cli, tmp_path):
    (tmp_path / "rig.asf").write_text(asf_text())
    (tmp_path / "takes").mkdir()
    (tmp_path / "takes/a.amc").write_text(amc_text(exercise(4)))
    assert "--skeleton" in cli("convert", "takes/a.amc", "a.npz").stderr
    assert cli("convert", "takes/a.amc", "a.npz", "--skeleton", "rig.asf", "--fps", "50").exit_code == 0
    assert np.load("a.npz")["mocap_framerate"] == 50

    odd = write_bvh(tmp_path / "odd.bvh", exercise(4), MIXAMO | {"head": "Kopf"})
    result = cli("convert", odd, "b.npz", "--joint", "head=Kopf", "--up", "z", "--unit", "0.009", "--json")
    assert json.loads(result.stdout)["protocol"] == {
        "body": "open",
        "up": "z",
        "metres_per_unit": "0.009",
        "rest": "zero",
    }


def test_amass_keeps_its_poses_and_on_its_own_model_its_shape(tmp_path):
    source = write_amass(tmp_path / "walk_poses.npz")
    original = np.load(source)
    on_open = np.load(convert(source).save(tmp_path / "open.npz")[0])
    own = np.load(convert(source, body=write_body(tmp_path, "smplh-amass", "male")).save(tmp_path / "own.npz")[0])
    np.testing.assert_allclose(on_open["poses"], original["poses"], atol=1e-5)
    assert not on_open["betas"].any()
    for key in ("poses", "trans", "betas"):
        np.testing.assert_allclose(own[key], original[key], atol=1e-5)


def test_a_motion_file_moves_between_bodies(body, bvh, tmp_path):
    first, model = convert(bvh), write_body(tmp_path, "smplx-old")
    saved = first.save(tmp_path / "open.npz")[0]
    np.testing.assert_allclose(convert(saved).motion.translation, first.motion.translation, atol=1e-6)
    moved = convert(saved, body=model).save(tmp_path / "smplx.npz")[0]
    model.unlink()
    back = convert(moved, body="open").motion
    np.testing.assert_allclose(back.poses, first.motion.poses, atol=1e-5)
    assert (body.play(back).joints - body.play(first.motion).joints).norm(dim=-1).mean() < 0.01


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["absent.bvh", "out.npz"], "does not exist"),
        (["cut.bvh", "out.npz"], "truncated"),
        (["shape.npz", "out.npz"], "not a motion"),
        (["take one.bvh", "out.blend"], ".glb"),
        (["take one.bvh", "take one.bvh"], "overwrite"),
        (["take one.bvh", "out.npz", "--fps", "0"], "above zero"),
        (["take one.bvh", "out.npz", "--joint", "head"], "has no '='"),
    ],
)
def test_bad_input_leaves_nothing(cli, bvh, tmp_path, arguments, cause):
    (tmp_path / "cut.bvh").write_text(bvh.read_text()[:-100])
    np.savez(tmp_path / "shape.npz", betas=np.zeros(16))
    result = cli("convert", *arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert cause in result.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cut.bvh", "shape.npz", "take one.bvh"]


def test_a_shell_pattern_replaces_no_take(cli, tmp_path):
    takes = [write_bvh(tmp_path / f"{frames}.bvh", exercise(frames)) for frames in (4, 5, 6)]
    before = [take.read_bytes() for take in takes]
    for arguments in (takes, takes[:2], [*takes, "all.glb"]):
        result = cli("convert", *arguments)
        assert result.exit_code == 2 and "--each" in result.stderr
    assert [take.read_bytes() for take in takes] == before and len(list(tmp_path.iterdir())) == 3
    assert [cli("convert", takes[0], "again.bvh").exit_code for _ in range(2)] == [0, 0]
    assert cli("convert", takes[0], "-o", takes[1]).exit_code == 0


def test_exchanged_sides_are_put_back(body, tmp_path):
    right = write_bvh(tmp_path / "right.bvh", exercise(6))
    wrong = tmp_path / "wrong.bvh"
    wrong.write_text(right.read_text().replace("Left", "?").replace("Right", "Left").replace("?", "Right"))
    with pytest.warns(InputWarning, match="left and right exchanged"):
        mended = convert(wrong).motion
    np.testing.assert_allclose(body.play(mended).joints, body.play(convert(right).motion).joints, atol=1e-3)


def test_a_child_is_not_silently_made_an_adult(shared_data):
    child = shared_data.parent / "cases/derived/bvh_child.bvh"
    with pytest.warns(InputWarning, match="--unit"):
        assert convert(child).quality.measures["height_m"] > 1.5
    assert convert(child, unit="cm").quality.measures["height_m"] < 1.45


def parameters(layout, poses, trans):
    matrices = Rotation.from_rotvec(poses.reshape(-1, 3)).as_matrix().reshape(len(poses), 22, 3, 3)
    flat, smpl = poses.reshape(len(poses), -1), np.pad(poses, ((0, 0), (0, 2), (0, 0)))
    return {
        "smpl": {"poses": smpl.reshape(len(poses), -1), "trans": trans},
        "by joint": {"pose": smpl, "transl": trans, "betas": np.zeros((len(poses), 10))},
        "batched": {"root_orient": flat[None, :, :3], "pose_body": flat[None, :, 3:], "trans": trans[None]},
        "matrices": {"global_orient": matrices[:, :1], "body_pose": matrices[:, 1:], "transl": trans},
        "scaled": {"smpl_poses": smpl, "smpl_trans": 90 * trans, "smpl_scaling": np.array([90.0])},
    }[layout] | {"fps": 30}


@pytest.mark.parametrize(
    ("layout", "suffix", "degrees"),
    [
        ("smpl", "npz", 0),
        ("by joint", "npy", 90),
        ("batched", "npz", 180),
        ("matrices", "pt", 0),
        ("scaled", "pkl", 90),
    ],
)
def test_smpl_parameters_under_any_names_and_axes(body, walk, tmp_path, layout, suffix, degrees):
    turn, poses, pelvis = Rotation.from_euler("x", degrees, True), walk.poses[:, :22].copy(), body.joint_template[0]
    poses[:, 0] = (turn * Rotation.from_rotvec(poses[:, 0])).as_rotvec()
    content = parameters(layout, poses, turn.apply(walk.translation + pelvis.numpy()) - pelvis.numpy())
    path = tmp_path / f"walk.{suffix}"
    {
        "npz": lambda: np.savez(path, **content),
        "npy": lambda: np.save(path, content),
        "pkl": lambda: path.write_bytes(pickle.dumps(content)),
        "pt": lambda: torch.save({"smpl_params_global": {k: torch.tensor(v) for k, v in content.items()}}, path),
    }[suffix]()
    result = convert(path, ground=False)
    assert result.warnings == ()
    np.testing.assert_allclose(body.play(result.motion).joints[:, :22], body.play(walk).joints[:, :22], atol=1e-4)
    with pytest.warns(InputWarning, match="--up"):
        convert(path, up="x")


def test_a_batch_of_tracks_is_several_people(walk, tmp_path):
    content = parameters("batched", walk.poses[:, :22], walk.translation)
    np.savez(tmp_path / "two.npz", **{key: np.repeat(v, 2, axis=0) for key, v in content.items() if key != "fps"})
    with pytest.warns(InputWarning, match="no frame rate"):
        two = convert(tmp_path / "two.npz")
    two = replace(two, people=(two.people[0], replace(two.people[1], person=4, first_frame=9)))
    again = convert(two.save(tmp_path / "ours.npz")[0], body="open-reduced")
    assert [(one.person, one.first_frame) for one in again.people] == [(0, 0), (4, 9)]


def test_clean_plants_sliding_feet_and_keeps_the_pose(cli, body, shared_data, tmp_path):
    first = convert(shared_data / "bvh/cmu_16_15.bvh")
    walk = replace(
        first.motion, poses=first.motion.poses[4:280:4], translation=first.motion.translation[4:280:4], fps=30
    )
    drift = np.arange(len(walk))[:, None] / 30 * [0.15, -0.02, 0]
    replace(first, motion=replace(walk, translation=walk.translation + drift)).save(tmp_path / "sliding.npz")
    report = json.loads(cli("convert", "sliding.npz", "clean.npz", "--clean", "--json").stdout)
    assert report["quality"]["slide_mm_s"] < 30 and abs(report["quality"]["hover_mm"]) < 5
    assert report["metrics"]["moved_mm"] < 40 and 0.4 < np.load("clean.npz")["contacts"].mean() < 0.7
    assert "--clean" in cli("convert", "sliding.npz", "a.npz", "--config", "contact.speed=1").stderr
