import numpy as np
import pytest
import torch

from lightning_fit.bodies.data import BodyData
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.skeleton import Skeleton
from lightning_fit.common.errors import InputError
from lightning_fit.geometry.rotations import from_rotvec, skew


@pytest.fixture
def robot():
    """Each vertex follows one bone, so skinning and rigid attachment must agree."""
    rng = np.random.default_rng(0)
    data = BodyData(
        name="robot",
        family="robot",
        joint_names=tuple("abcde"),
        parents=(-1, 0, 1, 0, 2),
        template=rng.normal(size=(10, 3)),
        faces=np.array([[0, 1, 2]]),
        weights=np.eye(5)[np.arange(10) % 5],
        joint_regressor=rng.dirichlet(np.ones(10), 5),
        shape_basis=rng.normal(size=(10, 3, 4)) / 10,
        expression_basis=rng.normal(size=(10, 3, 2)) / 10,
    )
    torch.manual_seed(0)
    return BodyModel(data)


def test_subsets_and_keypoints_are_those_of_the_whole_mesh(robot):
    posed = robot.pose(from_rotvec(torch.randn(2, 3, 5, 3)), torch.randn(2, 3, 3), torch.randn(2, 1, 4))
    torch.testing.assert_close(posed.points(robot.select([7, 2])), posed.vertices()[..., [7, 2], :])
    matrix = torch.rand(4, 15) * (torch.rand(15) > 0.5)
    torch.testing.assert_close(
        posed.points(robot.regress(matrix)), matrix @ torch.cat([posed.vertices(), posed.joints], -2)
    )
    torch.testing.assert_close(posed.points(robot.regress(torch.eye(15)[10:])), posed.joints)


def test_omitted_inputs_are_zero_and_extra_ones_are_refused(robot):
    rotvec, betas, expression = torch.randn(5, 3), torch.randn(4), torch.randn(2)
    rotvec[3:], betas[1:] = 0, 0
    whole = robot.pose(from_rotvec(rotvec), torch.zeros(3), betas, expression=expression)
    short = robot.pose(from_rotvec(rotvec[:3]), betas=betas[:1], expression=expression)
    torch.testing.assert_close(short.vertices(), whole.vertices())
    with pytest.raises(InputError, match="has 4 betas, but 5"):
        robot.pose(from_rotvec(rotvec), betas=torch.zeros(5))


@pytest.mark.parametrize("joints", [5, 4])
def test_sites_and_their_jacobians(robot, joints):
    points = robot.select([4, 3, 6])
    skeleton = Skeleton(robot, points, joints)
    rotations, translation, betas = from_rotvec(torch.randn(joints, 3)), torch.randn(3), torch.randn(4)

    def pose(step, shape):
        turned = rotations @ from_rotvec(step[:-3].view(-1, 3))
        return skeleton.pose(turned, translation + step[-3:], skeleton.shape(shape))

    zero = torch.zeros(3 * joints + 3)
    posed = pose(zero, betas)
    torch.testing.assert_close(posed.sites, robot.pose(rotations, translation, betas).points(points))

    by_pose, by_shape = torch.autograd.functional.jacobian(lambda *x: pose(*x).sites, (zero, betas))
    jacobian = posed.jacobian(oriented=1)
    torch.testing.assert_close(jacobian[:3], by_pose)
    torch.testing.assert_close(posed.shape_jacobian(4), by_shape)
    turning = torch.autograd.functional.jacobian(lambda step: pose(step, betas).site_orientations[0], zero)
    torch.testing.assert_close(skew(jacobian[3].T) @ posed.site_orientations[0], turning.movedim(-1, 0))
