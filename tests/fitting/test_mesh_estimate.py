from dataclasses import replace

import pytest
import torch

from lightning_fit.bodies.model import BodyModel
from lightning_fit.fitting.mesh_estimate import MeshEstimator
from lightning_fit.geometry.rotations import from_rotvec


def poses(body, count=4):
    torch.manual_seed(0)
    rotvecs = 0.2 * torch.randn(count, body.num_joints, 3)
    rotvecs[:, 0] = 2 * torch.randn(count, 3)
    return body.pose(from_rotvec(rotvecs), 3 * torch.randn(count, 3), torch.randn(count, body.num_betas))


@pytest.fixture(scope="module")
def estimator(body):
    return MeshEstimator(body)


def test_the_mesh_is_recovered_whichever_way_it_faces(body, estimator):
    targets = poses(body).vertices()
    errors = [
        (body.pose(*estimator(targets, iterations=n)).vertices() - targets).norm(dim=-1).mean() for n in (1, 3, 6)
    ]
    assert errors[0] > errors[1] > errors[2]
    assert errors[1] < 2e-3


def test_a_mesh_is_fitted_alone_as_in_a_batch(body, estimator):
    targets = poses(body).vertices()
    torch.testing.assert_close(
        [x[0] for x in estimator(targets[:1])], [x[0] for x in estimator(targets)], atol=5e-3, rtol=0
    )


def test_a_bone_without_vertices_follows_its_parent(body):
    weights, last = body.data.weights.copy(), body.joint_names.index("left_index3")
    weights[:, body.parents[last]] += weights[:, last]
    weights[:, last] = 0
    model = BodyModel(replace(body.data, weights=weights))
    targets = poses(model).vertices()
    fit = MeshEstimator(model)(targets)
    torch.testing.assert_close(fit.rotations[:, last], torch.eye(3).expand(4, 3, 3))
    assert (model.pose(*fit).vertices() - targets).norm(dim=-1).mean() < 2e-3


def test_joints_let_three_vertices_a_bone_suffice(body):
    posed, estimator = poses(body), MeshEstimator(body, 3, with_joints=True)
    fit = estimator(posed.vertices(), posed.joints)
    assert (body.pose(*fit).vertices() - posed.vertices()).norm(dim=-1).mean() < 1e-3
    with pytest.raises(ValueError, match="with_joints"):
        estimator(posed.vertices())
