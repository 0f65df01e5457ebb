import numpy as np
import pytest
import torch

from lightning_fit.bodies.data import BodyData
from lightning_fit.bodies.jacobians import pose_jacobian, shape_jacobian
from lightning_fit.bodies.model import BodyModel
from lightning_fit.geometry.rotations import from_rotvec


def random_body(correctives):
    rng = np.random.default_rng(0)
    pose_basis = rng.normal(size=(12, 3, 36)) * (rng.random(36) < 0.7)
    data = BodyData(
        name="random",
        family="flame",
        joint_names=tuple("abcde"),
        parents=(-1, 0, 1, 1, 3),
        template=rng.normal(size=(12, 3)),
        faces=np.array([[0, 1, 2]]),
        weights=rng.dirichlet(np.ones(5), 12),
        joint_regressor=rng.dirichlet(np.ones(12), 5),
        shape_basis=rng.normal(size=(12, 3, 4)),
        expression_basis=rng.normal(size=(12, 3, 2)),
        pose_basis=pose_basis if correctives else None,
    )
    return BodyModel(data).double()


@pytest.mark.parametrize("joints", [5, 3, 1])
@pytest.mark.parametrize("regressed", [False, True])
@pytest.mark.parametrize("correctives", [False, True])
def test_jacobians_match_autograd(correctives, regressed, joints):
    body, rng = random_body(correctives), np.random.default_rng(1)
    points = body.regress(rng.normal(size=(4, 17))) if regressed else body.select([7, 0, 3])
    turns, translation, coefficients = (torch.tensor(rng.normal(size=(2, *size))) for size in [(5, 3), (3,), (6,)])

    def pose(step):
        moved = from_rotvec(turns) @ from_rotvec(step[:15].view(5, 3))
        shape = coefficients + step[18:]
        return body.pose(moved, translation + step[15:18], shape[:, :4], expression=shape[:, 4:])

    zero = torch.zeros(24, dtype=torch.float64)
    expected = torch.autograd.functional.jacobian(lambda step: pose(step).points(points), zero)
    columns = [*range(3 * joints), 15, 16, 17]
    torch.testing.assert_close(pose_jacobian(pose(zero), points, joints), expected[..., columns], atol=1e-5, rtol=0)
    torch.testing.assert_close(shape_jacobian(pose(zero), points), expected[..., 18:])
    torch.testing.assert_close(shape_jacobian(pose(zero), points, slice(1, 3)), expected[..., 19:21])
