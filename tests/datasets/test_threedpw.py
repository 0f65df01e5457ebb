"""3DPW's reader and protocols, on small generated files in the real layout."""

import json
import pickle

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.keypoints import LAYOUTS, keypoint_set
from lightning_fit.bodies.load import load_body
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.threedpw.data import ThreeDPWConfig, ThreeDPWData
from lightning_fit.datasets.threedpw.protocols import PROTOCOLS
from lightning_fit.geometry.rotations import from_rotvec
from tests.fakes.bodies import write_body

FRAMES = 6
CAMERA = Rotation.from_euler("yx", [0.5, np.pi + 0.1]).as_matrix().astype(np.float32)
# The SMPL joints nearest to Human3.6M's 17, left leg first.
H36M = [0, 1, 4, 7, 2, 5, 8, 6, 12, 15, 15, 16, 18, 20, 17, 19, 21]
LSP = [8, 5, 2, 1, 4, 7, 21, 19, 17, 16, 18, 20, 12, 15]


def person(model, seed):
    """Frame 1 has no valid camera, frame 2 no detection, and frame 3 only faint ones."""
    random = np.random.default_rng(seed)
    poses, betas = 0.15 * random.normal(size=(FRAMES, 72)), random.normal(size=300)
    translation = 0.3 * random.normal(size=(FRAMES, 3))
    pose, shift, shape = (torch.tensor(values).float() for values in (poses, translation, betas[:10]))
    posed = model.pose(from_rotvec(pose.view(-1, 24, 3)), shift, shape)
    seen = posed.points(keypoint_set(model, LAYOUTS["coco18"])).numpy() @ CAMERA.T + [0, 0, 6]
    detections = np.dstack([1900 * seen[..., :2] / seen[..., 2:] + [540, 960], np.full((FRAMES, 18), 0.9)])
    detections[2], detections[3, :, 2] = 0, 0.25
    return {
        "poses": poses,
        "trans": translation,
        "betas": betas,
        "genders": model.data.gender[0],
        "jointPositions": posed.joints.flatten(1).double().numpy(),
        "campose_valid": (np.arange(FRAMES) != 1).astype(float),
        "poses2d": detections.transpose(0, 2, 1),
    }


@pytest.fixture(scope="module")
def download(tmp_path_factory):
    root = tmp_path_factory.mktemp("3DPW")
    genders = ("male", "female", "neutral")
    models = {gender: load_body(write_body(root / "smpl", "smpl-1.0", gender)) for gender in genders}
    np.save(root / "smpl" / "J_regressor_h36m.npy", models["neutral"].data.joint_regressor[H36M])
    cameras = np.tile(np.eye(4), (FRAMES, 1, 1))
    cameras[:, :3, :3], cameras[:, 2, 3] = CAMERA, 6
    for folder, cast in {"train": ["male"], "validation": ["female"], "test": ["male", "female"]}.items():
        people = [person(models[gender], seed) for seed, gender in enumerate(cast)]
        sequence = {key: [one[key] for one in people] for key in people[0]} | {"cam_poses": cameras}
        path = root / "sequenceFiles" / folder / f"courtyard_{folder}_00.pkl"
        path.parent.mkdir(parents=True)
        path.write_bytes(pickle.dumps(sequence, protocol=2))
    return root, models


def batches(root, body, **config):
    samples = ThreeDPWData(ThreeDPWConfig(name="3dpw", root=str(root), **config), body).test_set()
    return [samples.load(chunk) for chunk in samples.chunks]


def true_body(model, seed, shaped=True):
    """A test person in the view frame."""
    truth = person(model, seed)
    rotations = from_rotvec(torch.tensor(truth["poses"]).float().view(-1, 24, 3))
    rotations[:, 0] = torch.tensor(np.diag([1, -1, -1]) @ CAMERA).float() @ rotations[:, 0]
    return rotations, torch.tensor(truth["betas"][:10]).float() * shaped


@pytest.mark.parametrize(
    ("protocol", "people", "frames"),
    [
        ("spin", 2, [0, 2, 3, 4, 5]),
        ("lgd", 2, [0, 2, 3, 4, 5]),
        ("vibe", 2, [0, 1, 4, 5]),
        ("challenge", 4, [0, 3, 4, 5]),
    ],
)
def test_each_protocol_keeps_its_own_frames(download, body, protocol, people, frames):
    found = batches(download[0], body, protocol=protocol)
    assert [(batch.index % FRAMES).tolist() for batch in found] == [frames] * people


def test_vibe_counts_only_the_limbs_points():
    limbs = [n for n, name in enumerate(LAYOUTS["coco18"]) if not name.endswith(("nose", "neck", "eye", "ear"))]
    seen = np.ones((2, 18))
    seen[0, limbs[6:]] = seen[1, limbs[7:]] = 0
    assert PROTOCOLS["vibe"].keeps(np.ones(2, bool), seen).tolist() == [False, True]


@pytest.mark.parametrize(
    ("protocol", "model"), [("spin", "female"), ("vibe", "neutral"), ("lgd", "male"), ("challenge", "female")]
)
def test_only_the_protocols_own_truth_scores_zero(download, protocol, model):
    root, models = download
    rotations, betas = true_body(models["female"], seed=1)
    for name, fitted in models.items():
        batch = batches(root, fitted, protocol=protocol)[-1]
        scores = batch.scorer(fitted.pose(rotations[batch.index % FRAMES], betas=betas), batch)
        assert (scores.get("mpjpe_mm", scores["pa_mpjpe_mm"]).max() < 0.05) == (name == model)


@pytest.mark.parametrize(("protocol", "root_joints"), [("spin", [0]), ("vibe", [1, 2])])
def test_the_fourteen_joints_and_their_root(download, protocol, root_joints):
    root, models = download
    neutral, truth = models["neutral"], models["female" if protocol == "spin" else "neutral"]
    batch = batches(root, neutral, protocol=protocol)[-1]
    rotations, betas = true_body(truth, seed=1)
    rotations = rotations[batch.index % FRAMES]
    fitted, true = neutral.pose(rotations.flip(0)), truth.pose(rotations, betas=betas)
    offsets = neutral.data.joint_regressor @ (fitted.vertices() - true.vertices()).numpy()
    expected = np.linalg.norm(offsets[:, LSP] - offsets[:, root_joints].mean(1, keepdims=True), axis=-1).mean(-1)
    np.testing.assert_allclose(batch.scorer(fitted, batch)["mpjpe_mm"], 1000 * expected, atol=0.05)


def test_the_challenges_angle_and_thresholds(download):
    root, models = download
    model = models["female"]
    batch = batches(root, model, protocol="challenge")[-1]
    rotations, betas = true_body(model, seed=1)
    rotations = rotations[batch.index % FRAMES]
    rotations[:, 4] = rotations[:, 4] @ from_rotvec(torch.tensor([np.pi / 2, 0, 0]))
    scores = batch.scorer(model.pose(rotations, betas=betas), batch)
    # One knee of nine joints turns by 90 degrees, which carries one of twelve joints, the ankle, far away.
    for name, expected in {"mpjae_deg": 10, "pck_percent": 1100 / 12, "auc_percent": 1100 / 12}.items():
        np.testing.assert_allclose(scores[name], expected, atol=0.05)


@pytest.mark.parametrize("protocol", ["lgd", "challenge"])
def test_the_shipped_fitter_recovers_the_generated_people(download, cli, protocol):
    done = cli("eval", "keypoints", "data=3dpw", f"data.root={download[0]}", f"data.protocol={protocol}", "--json")
    assert done.exit_code == 0, done.stderr
    result = json.loads(done.stdout)
    assert (result["protocol"]["3dpw"], result["protocol"]["keypoints"]) == (protocol, "coco18 detected")
    assert result["metrics"]["pa_mpjpe_mm"] < 150
    assert result["metrics"].get("mpjpe_mm", 0) < 200, "the fit and the truth are in the same frame"


def test_what_is_missing_is_named(download, body, tmp_path):
    with pytest.raises(InputError, match="sequenceFiles/test"):
        batches(tmp_path, body)
    with pytest.raises(InputError, match=r"SMPL_MALE\.pkl.*challenge"):
        batches(download[0], body, smpl=str(tmp_path))
    with pytest.raises(InputError, match="spin, vibe, challenge, lgd"):
        batches(download[0], body, protocol="mine")
    (tmp_path / "test").mkdir()
    (tmp_path / "test" / "cut.pkl").write_bytes(pickle.dumps({"poses": [np.zeros((3, 72))]}))
    with pytest.raises(InputError, match=r"cut\.pkl.*genders"):
        batches(tmp_path, body)
