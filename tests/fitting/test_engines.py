"""Exported graphs, in ONNX Runtime and in its build for browsers, against PyTorch."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from scipy.spatial.transform import Rotation

from lightning_fit import HeadsetTracker, InputError, load_model
from lightning_fit.bodies.keypoints import keypoint_set
from lightning_fit.exporting.onnx.trace import export_onnx
from lightning_fit.fitting.hmd.network import Wearer, load_network
from lightning_fit.fitting.hmd.streaming import StreamingFit
from lightning_fit.formats.headset import read_headset
from lightning_fit.formats.headset_poses import to_devices
from lightning_fit.methods.fitter.hmd.history import History
from lightning_fit.methods.fitter.keypoints.task import NAMES
from lightning_fit.methods.fitter.task import Parameters
from lightning_fit.solvers.linear import damped_step
from lightning_fit.tools.engines import pack_onnx
from lightning_fit.tools.file_protocol import write_headset_file
from tests.fakes.walker import stroll

pytestmark = pytest.mark.filterwarnings("ignore::lightning_fit.common.errors.InputWarning")

TESTS = Path(__file__).parents[1]
WITHOUT_TORCH = "import runpy, sys; sys.modules['torch'] = None; sys.argv.pop(0); runpy.run_path(sys.argv[0])"
IN_BROWSER_RUNTIME = """
const fs = require("fs"), ort = require("./node_modules/onnxruntime-web/dist/ort.node.min.js");
ort.env.wasm.numThreads = 1;
(async () => {
  const [model, frames, size] = JSON.parse(fs.readFileSync(0));
  const session = await ort.InferenceSession.create(fs.readFileSync(model), {executionProviders: ["wasm"]});
  const tensor = (values, shape) => new ort.Tensor("float32", Float32Array.from(values), shape);
  let state = tensor(Array(size).fill(0), [size]), joints = [];
  for (const [poses, tips] of frames) {
    const inputs = {seconds: tensor([1 / 30], [1]), poses: tensor(poses, [3, 7]), fingertips: tensor(tips, [2, 5, 3])};
    const outputs = await session.run({...inputs, state});
    state = outputs.next_state;
    joints.push(Array.from(outputs.joints.data));
  }
  console.log(JSON.stringify(joints));
})();
"""


@pytest.fixture(scope="module")
def graph(tmp_path_factory):
    return pack_onnx("hmd-temporal", tmp_path_factory.mktemp("engines") / "tracker.onnx")


@pytest.fixture(scope="module")
def walk(body, tmp_path_factory):
    return write_headset_file(stroll(body), tmp_path_factory.mktemp("walk"))


@torch.no_grad()
def in_pytorch(path):
    """All frames at once, which shares neither the graph's history nor its reading of poses."""
    recording, network = read_headset(path, "openxr", "wrist"), load_network("hmd-temporal")
    wearer = Wearer(network, torch.zeros(network.body.num_betas))
    signals = wearer.signals_of(recording[:])
    fit, _ = StreamingFit(wearer)(signals, History(network.lags).extend(signals, torch.tensor(recording.times)))
    return network.body.pose(*fit).joints.numpy()


def furthest(first, second):
    return np.linalg.norm(first - second, axis=-1).max()


def test_the_graph_is_valid_standard_and_describes_itself(graph, body):
    model = onnx.load(graph)
    onnx.checker.check_model(model, full_check=True)
    assert {node.domain for node in model.graph.node} == {""}
    about = {entry.key: entry.value for entry in model.metadata_props}
    assert about["format_version"] == "1" and tuple(json.loads(about["joint_names"])) == body.joint_names

    poses = np.float32([[0, 1.6, 0, 0, 0.6, 0, 0.8], [np.nan] * 7, [0.2, 1.2, -0.3, 0, 0, 0, 1]])
    inputs = {"seconds": np.zeros(1), "fingertips": np.zeros((2, 5, 3)), "state": np.zeros(int(about["state_size"]))}
    rotations, vectors, translation, joints, _, state = onnxruntime.InferenceSession(graph).run(
        None, {name: values.astype(np.float32) for name, values in inputs.items()} | {"poses": poses}
    )
    np.testing.assert_allclose(Rotation.from_quat(rotations).as_rotvec(), vectors, atol=1e-5)
    posed = body.pose(torch.tensor(Rotation.from_quat(rotations).as_matrix()).float(), torch.tensor(translation))
    assert furthest(posed.joints.numpy(), joints) < 1e-5 and np.isfinite(state).all()


def test_the_example_follows_a_whole_real_recording_without_torch(graph, shared_data, tmp_path):
    source, example = shared_data / "headset" / "quest3_hands.csv", TESTS.parent / "examples" / "onnx_tracker.py"
    subprocess.run([sys.executable, "-c", WITHOUT_TORCH, example, graph, source, tmp_path / "joints.npy"], check=True)
    assert furthest(np.load(tmp_path / "joints.npy"), in_pytorch(source)) < 5e-4


def test_the_graph_runs_in_onnxruntime_web(graph, walk):
    if not shutil.which("node") or not (TESTS / "node_modules" / "onnxruntime-web").is_dir():
        pytest.skip("needs Node.js, and npm ci --prefix tests")
    poses, tips = to_devices(read_headset(walk)[:], "openxr", "wrist")
    frames = [[pose.ravel().tolist(), tip.ravel().tolist()] for pose, tip in zip(poses, tips, strict=True)]
    size = int(onnxruntime.InferenceSession(graph).get_modelmeta().custom_metadata_map["state_size"])
    given = json.dumps([str(graph), frames, size])
    run = subprocess.run(["node", "-e", IN_BROWSER_RUNTIME], cwd=TESTS, input=given, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert furthest(np.reshape(json.loads(run.stdout), (len(frames), -1, 3)), in_pytorch(walk)) < 5e-4


def test_both_runtimes_agree_on_uneven_fast_and_paused_clocks(walk):
    poses, tips = to_devices(read_headset(walk)[:], "unity", "grip")
    poses[5:9, 1] = np.nan
    times = np.cumsum(np.resize([0.03, 0.002, 0.002, 0.05, 0.011, 0.2, 0.02, 0.9], 16))
    trackers = [HeadsetTracker("hmd", axes="unity", hands="grip", runtime=name) for name in ("auto", "torch")]
    assert trackers[0].runtime == "onnx"
    fast, eager = ([each.step(t, *poses[n], tips[n]).joints for n, t in enumerate(times)] for each in trackers)
    assert furthest(np.stack(fast), np.stack(eager)) < 5e-4


def test_the_keypoint_fitter_is_exported(body, tmp_path):
    session, method = onnxruntime.InferenceSession(pack_onnx("keypoints", tmp_path / "a.onnx")), load_model("keypoints")
    points = body.play(stroll(body, 9)).points(keypoint_set(body, NAMES))[-1]
    keypoints = torch.cat(
        [points[:, [2, 1]] * torch.tensor([400, -400]) + 900, torch.full((len(NAMES), 1), 0.9)], dim=1
    )
    keypoints[3] = 0
    with torch.no_grad():
        observation = method.observe(keypoints[None, :, :2], keypoints[None, :, 2], NAMES)
        projection = method.task.camera(Parameters(*(iterates[-1] for iterates in method.fit(observation))))
    keypoints[3, 0] = torch.nan
    joints, projected = session.run(["joints", "projected"], {"keypoints": keypoints.numpy()})
    assert furthest(joints, projection.posed.joints[0].numpy()) < 5e-4
    assert np.nanmedian(np.linalg.norm(projected - keypoints[:, :2].numpy(), axis=-1)) < 5


def test_views_writes_in_place_and_solves_are_traced():
    def function(matrix, vector):
        work = matrix.clone()
        work.diagonal().add_(vector[:4])
        work[1:, 0] *= work[0, 1:4]
        return damped_step(work, vector[:4], vector.abs() + 0.1), torch.atan2(work[0], work[1]), work.mT @ work

    session = onnxruntime.InferenceSession(
        export_onnx(function, {"matrix": torch.ones(4, 6), "vector": torch.zeros(6)}, ["a", "b", "c"], {})
    )
    inputs = {"matrix": torch.randn(4, 6), "vector": torch.randn(6)}
    results = session.run(None, {name: values.numpy() for name, values in inputs.items()})
    for result, expected in zip(results, function(**inputs), strict=True):
        np.testing.assert_allclose(result, expected, atol=1e-4)
    with pytest.raises(InputError, match="uses sort"):
        export_onnx(lambda vector: vector.sort()[:1], {"vector": torch.zeros(6)}, ["a"], {})


def test_other_models_are_refused(tmp_path):
    with pytest.raises(InputError, match="has no ONNX form"):
        pack_onnx("hmd-lbfgs-gmm", tmp_path / "a.onnx")
    assert not list(tmp_path.iterdir())
