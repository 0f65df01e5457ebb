"""Each paper's suite from its downloads to its table, on tiny files in the real layouts and with tiny networks."""

import csv
import json
import pickle
import shlex
from pathlib import Path

import numpy as np
import pytest

from lightning_fit.bodies.load import load_body
from lightning_fit.common.assets import asset
from lightning_fit.common.text import read_yaml
from lightning_fit.datasets.motion.amass_protocols import Recording, assign_splits
from lightning_fit.experiment.leaderboard import references
from tests.datasets.test_deforming import write_anime, write_cape
from tests.datasets.test_threedpw import CAMERA, FRAMES, H36M, person
from tests.fakes.bodies import write_body
from tests.fakes.clips import write_surreal
from tests.motion_samples import write_amass

REFERENCES = Path(references.__file__).with_name(references.REFERENCES_FILE)
BRIEF = "trainer.max_steps=3 trainer.limit_val_batches=0 wandb.mode=disabled data.batch_size=2 data.num_workers=0"
FITTER = "method.fitter.iterations=1 method.loss.edges=8 " + " ".join(
    f"method.fitter.{name}=[8]" for name in ("initial_widths", "widths", "control_widths")
)
TINY = {
    "hmd-paper": FITTER,
    "hmd-lbfgs": "method.iterations=1",
    "keypoints-paper": FITTER,
    "face-paper": f"{FITTER} data.samples=40",
    "face-lm": "method.iterations=1 data.samples=40",
    "acap-paper": "body=open-reduced data.identities=2 data.poses=2 data.max_samples=2 method.fit.iterations=1 "
    "method.network.encoder_width=8 method.network.decoder_widths=[8,8]",
    "npm-paper": "method.metric_points=200 method.shape.size=4 method.pose.size=4 method.fit.resolution=16 "
    "method.fit.adam.passes=1 method.encoders.resolution=16 method.encoders.points=64 method.encoders.hidden=8 "
    "method.encoders.shape_channels=[4,4] method.encoders.pose_channels=[4,4] data.stride=1 data.fill_cavities=false "
    "data.stored_sdf_points=512 data.stored_surface_points=128 data.sdf_points=64 data.flow_points=64 "
    "data.view_points=64 method.fit.adam.surface_points=128 method.fit.adam.points=64"
    " method.shape.mlp.width=64 method.pose.mlp.width=64",
    "depth-skinned": "method.metric_points=200 method.keyframes=1 method.headings=1 method.start_poses=1 "
    "method.polish=0 method.steps=1 data.stride=1",
    "mocap-paper": "method.network.side=16 method.network.channels=[4] method.network.features=4 "
    "method.network.width=8 method.adapt.steps=1 method.adapt.vertices=32 data.crop=16",
    "mocap-direct": "method.adapt.steps=1 method.adapt.vertices=32 data.crop=16",
    "landmarks-paper": "body=open-reduced method.pretrained=false method.body.backbone=test_resnet "
    "method.body.size=[32,32] method.sparse_body=null method.hand=null method.sparse_hand=null method.face=null "
    "data.renderer=embree data.people=1 data.size=40 data.closeup=0 data.crop=[32,32] data.max_samples=2",
    "multiview-paper": "method.scene.landmarks=sparse method.iterations=1 data.max_samples=1",
}


@pytest.fixture(scope="module")
def downloads(tmp_path_factory):
    root = tmp_path_factory.mktemp("downloads")
    takes = {Recording.of(Path(f"CMU/01/01_{number:02d}_poses.npz")): f"CMU/01/01_{number:02d}" for number in range(99)}
    tested = next(take for take, split in assign_splits(list(takes), "fitter", None).items() if split == "test")
    for name in (*list(takes.values())[:4], takes[tested], "HumanEva/S1/Box_1", "Transitions/mazen/walk", "SSM/a/run"):
        write_amass(root / "amass" / f"{name}_poses.npz", frames=20)
    files = {gender: write_body(root / "3dpw/smpl", "smpl-1.0", gender) for gender in ("male", "female", "neutral")}
    smpl = load_body(files["female"])

    np.save(root / "3dpw/smpl/J_regressor_h36m.npy", smpl.data.joint_regressor[H36M])
    cameras = np.tile(np.eye(4), (FRAMES, 1, 1))
    cameras[:, :3, :3], cameras[:, 2, 3] = CAMERA, 6
    (root / "3dpw/sequenceFiles/test").mkdir(parents=True)
    sequence = {key: [value] for key, value in person(smpl, 0).items()} | {"cam_poses": cameras}
    (root / "3dpw/sequenceFiles/test/downtown_00.pkl").write_bytes(pickle.dumps(sequence, protocol=2))

    for split in ("train", "val", "test"):
        write_surreal(root / "surreal/cmu" / split / "run0/01_01", smpl, 2)
    (root / "surreal/smpl").symlink_to(root / "3dpw/smpl")

    sequences = ["00032/shortlong_hips", "00032/longshort_hips", "00096/jerseyshort_tilt_twist"]
    write_cape(root / "cape", dict.fromkeys(sequences, (1, 2)), smpl.data.template, smpl.data.faces)
    write_anime(root / "deforming4d/humanoids/AJ_Run/AJ_Run.anime", 1, 3)
    for gender in files:
        write_body(root, "smplh-amass", gender)
    return {path.name: path for path in root.iterdir()} | {"smpl": files["neutral"]}


def shrunk(row):
    entry = dict(row) if isinstance(row, dict) else {"eval": row}
    command = "train" if "train" in entry else "eval"
    tiny = next((words for start, words in TINY.items() if entry[command].startswith(start)), "")
    words = [*shlex.split(entry[command]), *shlex.split(tiny), *BRIEF.split() * (command == "train")]
    return {**entry, command: shlex.join([*words, "trainer.enable_progress_bar=false"])}


@pytest.mark.parametrize(
    ("paper", "boards", "quoted"),
    [("fitter", [4, 4, 2, 1], 4), ("acap", [3], 1), ("npm", [5], 1), ("mocap", [5], 1), ("humans", [1, 1], 0)],
)
def test_a_papers_suite_ends_in_its_table(cli, downloads, paper, boards, quoted):
    suite = read_yaml(asset("configs/suites") / f"paper-{paper}.yaml")
    Path("suite.yaml").write_text(json.dumps({**suite, "models": list(map(shrunk, suite["models"]))}))
    inputs = [f"{name}={downloads[name]}" for name in suite["inputs"] if name in downloads]
    outcome = cli("leaderboard", "--suite", "suite.yaml", "--no-wandb", *inputs)
    assert outcome.exit_code == 0, outcome.stderr
    rows = list(csv.DictReader(Path("runs/leaderboard.csv").read_text().splitlines()))
    assert np.bincount([int(row["board"]) for row in rows])[1:].tolist() == boards, outcome.stdout
    assert outcome.stdout.count("Beside ") == quoted and all(row["rank"] for row in rows)
    if quoted:  # a misspelt name would leave a row out of the published table
        names = {name for table in read_yaml(REFERENCES).values() for name in table["rows"]}
        assert {row["model"] for row in rows} - {"depth-skinned"} <= names


def test_a_papers_dry_run_asks_for_its_downloads(cli):
    outcome = cli("leaderboard", "--suite", "paper-mocap", "--dry-run", "surreal=nowhere")
    assert outcome.exit_code == 2 and "Add smpl=PATH: The neutral SMPL model file." in outcome.stderr
