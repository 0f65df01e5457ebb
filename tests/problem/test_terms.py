"""Every term's gradient against finite differences of its energy, and the limits against closed forms."""

import numpy as np
import pytest
import torch

from lightning_fit.bodies.joint_limits import beyond_limits
from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.keypoints import LAYOUTS, keypoint_set
from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError
from lightning_fit.geometry.cameras import Camera
from lightning_fit.geometry.rotations import from_rotvec
from lightning_fit.problem import BodyState, FitConfig, HeadsetPoses, Keypoints2D, Points3D, fit_sequence
from lightning_fit.problem.calibration import with_extras
from lightning_fit.problem.contact import Floor, Ground
from lightning_fit.problem.energy import Problem
from lightning_fit.problem.intersection import self_intersection
from lightning_fit.problem.priors import KnownHeight, joint_limits, pose_prior
from lightning_fit.solvers.terms import linearise, total_energy

COCO = LAYOUTS["coco17"]


@pytest.fixture(scope="module")
def exact(body):
    return BodyModel(body.data).double()


def hand_on_rail(posed):
    yield posed.residuals(["left_wrist"], lambda wrist: (wrist[..., 1:] - 0.3).sin() / 0.1)


@pytest.mark.parametrize(
    "name", ["points", "keypoints", "headset", "pose", "limits", "intersection", "floor", "height", "own"]
)
def test_gradients_match_finite_differences(exact, name):
    torch.manual_seed(0)
    poses = 0.4 * torch.randn(2, 22, 3, dtype=torch.float64)
    poses[:, 1, 2], poses[:, 2, 2] = -0.3, 0.3  # the legs cross
    state = BodyState.of(exact, from_rotvec(poses), betas=torch.randn(4))
    other = exact.pose(from_rotvec(poses + 0.05 * torch.randn_like(poses)))
    points, camera = other.points(keypoint_set(exact, COCO)), Camera.looking_at((1, 0, 4), (0, 0, 0), (640, 480), 500)
    camera = camera.map(lambda values: values.double() if values.is_floating_point() else values)
    observations = [
        Points3D(points, COCO),
        Keypoints2D(camera.project(points), COCO, camera, refine=("pose", "focal")),
        HeadsetPoses(other.joints[:, [15, 20, 21]], other.orientations[:, [15, 20, 21]], offsets=0.1 * torch.eye(3)),
    ]
    problem = Problem.of(exact, observations, 30, FitConfig(betas=4))
    up = torch.tensor([0.0, 1, 0], dtype=torch.float64)
    term = dict(zip(("points", "keypoints", "headset"), problem.observations, strict=True)) | {
        "pose": pose_prior,
        "limits": joint_limits,
        "intersection": self_intersection,
        "floor": Floor(Ground(up, -0.6 * up)),
        "height": KnownHeight(1.6),
        "own": hand_on_rail,
    }
    stage, state = problem.stage(identity=True, extras=problem.unknowns()), with_extras(state, problem.unknowns())

    def terms(step):
        return problem.posed(stage.free.retract(state, step), torch.arange(2), stage).evaluate([term[name]])

    direction = torch.randn(2, len(stage.free), dtype=torch.float64)
    direction[1, -stage.free.shared :] = direction[0, -stage.free.shared :]
    slope = 2 * (linearise(terms(0 * direction), len(stage.free)).gradient() * direction).sum(-1)
    measured = (total_energy(terms(1e-6 * direction)) - total_energy(terms(-1e-6 * direction))) / 2e-6
    assert slope.abs().max() > 1
    np.testing.assert_allclose(slope, measured, rtol=2e-3)


def test_knees_and_elbows_bend_one_way_on_both_sides():
    poses = torch.zeros(2, 22, 3)
    for name, axis, bent in (("left_knee", 0, 1), ("right_knee", 0, 1), ("left_elbow", 1, -1), ("right_elbow", 1, 1)):
        poses[:, BODY_JOINTS.index(name), axis] = torch.tensor([2.0 * bent, -0.5 * bent])
    natural, broken = beyond_limits(poses[:, 1:])
    assert not natural.any() and broken.count_nonzero() == 4


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: [], "at least one observation"),
        (lambda: [Points3D(np.zeros((3, 16, 3)), COCO)], r"not \(frames, 17, 3\)"),
        (lambda: [Points3D(np.full((3, 17, 3), np.nan), COCO)], "No frame has enough"),
        (lambda: [Points3D(np.zeros((3, 1, 3)), ["left_elbo"])], "left_elbow"),
    ],
)
def test_bad_observations_are_named(body, make, cause):
    with pytest.raises(InputError, match=cause):
        fit_sequence(body, make(), fps=30)
