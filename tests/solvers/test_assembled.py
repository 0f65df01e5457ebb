import torch
from torch.testing import assert_close

from lightning_fit.solvers.terms import Assembled, Block, Residuals, Ridge, linearise


def test_assembled_blocks_give_the_model_of_the_stacked_jacobian():
    torch.manual_seed(0)
    jacobian, values, columns = torch.randn(2, 9, 3), torch.randn(2, 9), torch.tensor([4, 0, 2])
    other = torch.randn(2, 4, 2, 2)
    rest = [Residuals(torch.randn(2, 4, 2), lambda: other, torch.rand(2, 4), start=1), Ridge(torch.randn(2, 2), 3.0, 3)]
    whole = torch.zeros(2, 9, 5).index_copy(2, columns, jacobian)
    block = Block(columns, jacobian.mT @ jacobian, (jacobian.mT @ values[..., None])[..., 0])
    summed = linearise([Assembled(values.square().sum(-1), lambda: [block]), *rest], 5)
    stacked = linearise([Residuals(values[:, None], lambda: whole[:, None]), *rest], 5)
    for method in ("gradient", "hessian", "curvature"):
        assert_close(getattr(summed, method)(), getattr(stacked, method)())
    assert_close(summed.step(torch.full((2, 5), 0.1)), stacked.step(torch.full((2, 5), 0.1)))
    assert not summed.step(torch.full((2, 5), -100.0)).any()
