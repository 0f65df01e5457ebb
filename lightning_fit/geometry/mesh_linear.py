"""Fixed sparse linear maps as differentiable torch functions.

They are plain objects, not modules: sparse buffers break `copy.deepcopy` and distributed data
parallel. Each is made ready for a device the first time it meets a tensor from there.
"""

import warnings
import weakref
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

_MAX_COLUMNS = 128  # the most that cholespy solves at once on a GPU
_HOST, _FIRST_GPU = torch.device("cpu"), torch.device("cuda", 0)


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
        # cholespy launches its kernels on GPU 0 whatever the tensor's device, and MPS has no double precision.
        device = values.device if values.device == _FIRST_GPU and _cholespy() else _HOST
        if device not in self._prepared:
            self._prepared[device] = self._factorise(device)
            weakref.finalize(self, self._prepared.clear)  # cholespy reports a solver still alive at exit as a leak
        blocks = values.detach().to(device).split(_MAX_COLUMNS, dim=1)
        solutions = [self._prepared[device](block.double().contiguous()).to(values.dtype) for block in blocks]
        return torch.cat(solutions, dim=1).to(values.device)

    def _factorise(self, device: torch.device) -> Callable[[Tensor], Tensor]:
        entries = self.matrix.astype(np.float64).tocoo()
        rows, columns = entries.row.astype(np.int32), entries.col.astype(np.int32)
        if (cholespy := _cholespy()) is None:
            factors = splu(sparse.csc_array((entries.data, (rows, columns)), shape=entries.shape))
            return lambda given: torch.from_numpy(factors.solve(given.numpy()))
        tensors = (torch.tensor(array, device=device) for array in (rows, columns, entries.data))
        solver = cholespy.CholeskySolverD(entries.shape[0], *tensors, cholespy.MatrixType.COO)

        def solve(given: Tensor) -> Tensor:
            solution = torch.empty_like(given)
            solver.solve(given, solution)
            return solution

        return solve


def _cholespy() -> ModuleType | None:
    """The faster solver, which has no wheel for Linux on Arm."""
    try:
        import cholespy
    except ImportError:
        return None
    return cholespy
