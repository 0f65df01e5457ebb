"""Fixed sparse linear maps as differentiable torch functions.

They are plain objects, not modules: sparse buffers break `copy.deepcopy` and distributed data
parallel. Each is made ready for a device the first time it meets a tensor from there.
"""

import warnings
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from cholespy import CholeskySolverD, MatrixType
from jaxtyping import Float
from scipy import sparse
from torch import Tensor

_MAX_COLUMNS = 128  # the most that cholespy solves at once on a GPU


class _Linear(torch.autograd.Function):
    """A linear function whose adjoint is given."""

    @staticmethod
    def forward(
        ctx: Any, values: Tensor, function: Callable[[Tensor], Tensor], adjoint: Callable[[Tensor], Tensor]
    ) -> Tensor:
        ctx.maps = adjoint, function
        with torch.autocast(values.device.type, enabled=False):
            return function(values)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Linear.apply(gradient, *ctx.maps), None, None


class _Prepared:
    """A matrix and what was derived from it for each device. Copies start afresh."""

    def __init__(self, matrix: sparse.sparray) -> None:
        self.matrix = sparse.csr_array(matrix)
        self.matrix.sum_duplicates()
        self._prepared: dict[object, Any] = {}

    def __getstate__(self) -> dict[str, object]:
        return {"matrix": self.matrix, "_prepared": {}}


class SparseProduct(_Prepared):
    """Multiplication by a sparse matrix."""

    def __call__(self, values: Float[Tensor, "columns channels"]) -> Float[Tensor, "rows channels"]:
        return _Linear.apply(values, lambda x: self._multiply(x, False), lambda x: self._multiply(x, True))

    def _multiply(self, values: Tensor, transposed: bool) -> Tensor:
        key = values.device, values.dtype, transposed
        if key not in self._prepared:
            matrix = self.matrix.T.tocsr() if transposed else self.matrix
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
                self._prepared[key] = torch.sparse_csr_tensor(
                    torch.from_numpy(matrix.indptr.astype(np.int32)),
                    torch.from_numpy(matrix.indices.astype(np.int32)),
                    torch.from_numpy(matrix.data).to(values.dtype),
                    matrix.shape,
                    device=values.device,
                    check_invariants=False,
                )
        return self._prepared[key] @ values.contiguous()


class SparseSolve(_Prepared):
    """The inverse of a symmetric positive definite matrix, factorised once in double precision."""

    def __call__(self, values: Float[Tensor, "rows channels"]) -> Float[Tensor, "rows channels"]:
        return _Linear.apply(values, self._solve, self._solve)

    def _solve(self, values: Tensor) -> Tensor:
        if values.device not in self._prepared:
            entries = self.matrix.tocoo()
            arrays = entries.row.astype(np.int32), entries.col.astype(np.int32), entries.data.astype(np.float64)
            tensors = (torch.tensor(array, device=values.device) for array in arrays)
            self._prepared[values.device] = CholeskySolverD(entries.shape[0], *tensors, MatrixType.COO)
            weakref.finalize(self, self._prepared.clear)  # cholespy reports a solver still alive at exit as a leak
        solutions = []
        for block in values.detach().split(_MAX_COLUMNS, dim=1):
            given = block.double().contiguous()
            solution = torch.empty_like(given)
            self._prepared[values.device].solve(given, solution)
            solutions.append(solution.to(values.dtype))
        return torch.cat(solutions, dim=1)
