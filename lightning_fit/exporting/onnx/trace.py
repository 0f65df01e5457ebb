"""Recording a PyTorch function in a `Graph`, by running it once."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from lightning_fit.common.errors import InputError
from lightning_fit.exporting.onnx.graph import Graph, Ids, Value
from lightning_fit.geometry.rotations import from_6d

_MOVES = {"cat", "stack", "clone", "roll", "flip", "repeat", "index", "index_select", "index_copy", "diag_embed"}
_MOVES |= {"constant_pad_nd", "select_backward", "slice_backward"}
"""These only rearrange numbers, so they are run on the ids."""
_SHAPE_ONLY = ("new_", "_unsafe_view", "detach", "lift_fresh", "promote_types")
_ELEMENTWISE = {name.lower(): name for name in ("Abs", "Asinh", "Atan", "Cos", "Exp", "Log", "Relu", "Sigmoid")}
_ELEMENTWISE |= {"sin": "Sin", "sqrt": "Sqrt", "tanh": "Tanh", "reciprocal": "Reciprocal", "where": "Where"}
_ELEMENTWISE |= {"maximum": "Max", "clamp_min": "Max", "bitwise_or": "Max", "minimum": "Min", "clamp_max": "Min"}
_ELEMENTWISE |= {"lt": "Less", "le": "LessOrEqual", "gt": "Greater", "ge": "GreaterOrEqual", "eq": "Equal"}
_CROSS_FACTORS = [1, 2, 0, 2, 0, 1], [5, 3, 4, 4, 5, 3]
"""Of six numbers, those whose products are added, and then taken away, in the cross product of their halves."""


def export_onnx(
    function: Callable[..., Sequence[Tensor]],
    inputs: Mapping[str, Tensor],
    outputs: Sequence[str],
    metadata: Mapping[str, str],
) -> bytes:
    """A serialised ONNX model that does what `function` does.

    Args:
        function: Takes the inputs in order. Neither its shapes nor its control flow may depend on their values.
        inputs: An example of each, by name, as float32 on the CPU.
        outputs: The names of its results.
        metadata: Stored in the model.
    """
    recorder, examples = _Recorder(), [example.clone() for example in inputs.values()]
    for name, example in zip(inputs, examples, strict=True):
        recorder.bind(example, recorder.graph.input(name, example.shape))
    with torch.inference_mode(False), torch.no_grad(), recorder, _Rotations(recorder):
        results = function(*examples)
    return recorder.graph.model(dict(zip(outputs, map(recorder.ids, results), strict=True)), metadata)


class _Rotations(TorchFunctionMode):
    """Records `from_6d` as one rotation in each row, which takes half the nodes that its single numbers would."""

    def __init__(self, recorder: "_Recorder") -> None:
        super().__init__()
        self.recorder, self.graph = recorder, recorder.graph

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is not from_6d or not self.recorder.varies(args[0]):
            return func(*args, **kwargs or {})
        node, six, nine = self.graph.node, np.eye(6, dtype=np.float32), np.eye(9, dtype=np.float32)
        columns = self.graph.value(self.recorder.ids(args[0]).reshape(-1, 6))
        pair, shape = self._with_cross(columns, six * (np.arange(6) < 3), six[3:]), columns.shape
        sums = np.kron(six[:2, :2], np.ones((3, 3), np.float32)), np.full(6, 1e-24, np.float32)
        lengths = node("Sqrt", [node("Gemm", [node("Mul", [pair, pair], shape), *sums], shape)], shape)
        rotations = self._with_cross(node("Div", [pair, lengths], shape), nine[[0, 3, 6, 2, 5, 8]], -nine[1::3])
        result = from_6d(torch.from_numpy(args[0].detach().numpy().copy()))  # a copy is not followed
        self.recorder.bind(result, self.graph.numbers(rotations))
        return result

    def _with_cross(self, pairs: Value, kept: np.ndarray, crossed: np.ndarray) -> Value:
        """For rows of two vectors: the row times `kept`, plus the vectors' cross product times `crossed`."""
        node, six, shape = self.graph.node, np.eye(6, dtype=np.float32), (pairs.shape[0], kept.shape[1])
        factors = [node("MatMul", [pairs, six[:, places]], pairs.shape) for places in _CROSS_FACTORS]
        terms = node("Mul", factors, pairs.shape), np.concatenate([crossed, -crossed])
        return node("Gemm", [*terms, node("MatMul", [pairs, kept], shape)], shape)


class _Recorder(TorchDispatchMode):
    """Keeps an array of ids beside the memory of each tensor that depends on the inputs, so views need no rules."""

    def __init__(self) -> None:
        super().__init__()
        self.graph = Graph()
        self._shadows: dict[int, tuple[Tensor, Tensor]] = {}
        """By address: a tensor that keeps the memory from being reused, and its ids, with 0 for a constant."""
        self._inverses: dict[bytes, Ids] = {}
        """Of the Cholesky factors."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch imports its compiler, which takes seconds

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = func.overloadpacket.__name__, kwargs or {}
        free = func.is_view or name.startswith(_SHAPE_ONLY) or name.endswith("_like")
        if free or not any(map(self.varies, tree_leaves([args, kwargs]))):
            return func(*args, **kwargs)
        if name in _MOVES:
            self._move(func, args, kwargs, result := func(*args, **kwargs))
            return result
        found = self._apply(name.removesuffix("_"), *args, **kwargs)
        result = func(*args, **kwargs)
        self.bind(result[0] if isinstance(result, tuple) else result, found)
        return result

    def bind(self, tensor: Tensor, ids: Ids) -> None:
        memory = tensor.untyped_storage()
        if memory.data_ptr() not in self._shadows:
            blank = torch.zeros(memory.nbytes() // tensor.element_size(), dtype=torch.long)
            self._shadows[memory.data_ptr()] = tensor, blank
        self._shadow(tensor).numpy()[...] = ids.reshape(tensor.shape) if ids.size == tensor.numel() else ids

    def ids(self, operand: Any) -> Ids:
        if not isinstance(operand, Tensor):
            return self.graph.constant(operand)
        ids = self._shadow(operand).numpy().copy()
        if not ids.all():
            ids[ids == 0] = self.graph.constant(operand.detach().numpy()[ids == 0])
        return ids

    def varies(self, operand: Any) -> bool:
        return isinstance(operand, Tensor) and operand.untyped_storage().data_ptr() in self._shadows

    def _shadow(self, tensor: Tensor) -> Tensor:
        if not self.varies(tensor):
            return torch.zeros(tensor.shape, dtype=torch.long)
        ids = self._shadows[tensor.untyped_storage().data_ptr()][1]
        return ids.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())

    def _move(self, func: Any, args: Any, kwargs: Any, result: Tensor) -> None:
        name = func.overloadpacket.__name__
        data = [0, 3] if name == "index_copy" else [0]
        if any(map(self.varies, tree_leaves([each for place, each in enumerate(args) if place not in data]))):
            raise _unsupported(f"{name} with computed indices")
        moved = [tree_map(self._shadow, each) if place in data else each for place, each in enumerate(args)]
        self.bind(result, func(*moved[: 2 if name == "constant_pad_nd" else None], **kwargs).numpy())

    def _apply(self, name: str, *args: Any, **kwargs: Any) -> Ids:
        """The ids of an operator's first result."""
        graph, each = self.graph, self.graph.elementwise
        if name in _ELEMENTWISE:
            return each(_ELEMENTWISE[name], *map(self.ids, args))
        if hasattr(self, f"_on_{name}"):
            result: Ids = getattr(self, f"_on_{name}")(*args, **kwargs)
            return result
        one, scaled = graph.constant(1), self._scaled
        rules: dict[str, Callable[..., Ids]] = {
            "add": lambda a, b, alpha=1: graph.add(a, scaled(b, alpha)),
            "sub": lambda a, b, alpha=1: graph.add(a, scaled(b, -alpha)),
            "rsub": lambda a, b: graph.add(b, scaled(a, -1)),
            "neg": lambda a: scaled(a, -1),
            "mul": graph.multiply,
            "bitwise_and": graph.multiply,
            "bitwise_not": lambda a: graph.add(one, scaled(a, -1)),
            "ne": lambda a, b: graph.add(one, scaled(each("Equal", a, b), -1)),
            "addcmul": lambda a, b, c, value=1: graph.add(a, scaled(graph.multiply(b, c), value)),
            "lerp": graph.lerp,
            "rsqrt": lambda a: each("Pow", a, graph.constant(-0.5)),
            "silu": lambda a: each("Mul", a, each("Sigmoid", a)),
            "copysign": lambda a, b: each("Mul", each("Abs", a), self._sign(b)),
            "masked_fill": lambda a, mask, value: each("Where", mask, value, a),
            "atan2": self._atan2,
            "bmm": graph.matmul,
        }
        if name not in rules:
            raise _unsupported(name)
        return rules[name](*map(self.ids, args), **kwargs)

    def _scaled(self, ids: Ids, factor: float) -> Ids:
        return ids if factor == 1 else self.graph.multiply(ids, self.graph.constant(factor))

    def _sign(self, ids: Ids) -> Ids:
        """1 at zero."""
        negative = self.graph.elementwise("Less", ids, self.graph.constant(0))
        return self.graph.elementwise("Where", negative, self.graph.constant(-1), self.graph.constant(1))

    def _atan2(self, y: Ids, x: Ids) -> Ids:
        each, constant = self.graph.elementwise, self.graph.constant
        angle = each("Atan", each("Div", y, each("Max", each("Abs", x), constant(1e-20))))
        beyond = each("Sub", each("Mul", self._sign(y), constant(math.pi)), angle)
        return each("Where", each("Less", x, constant(0)), beyond, angle)

    def _on__to_copy(self, tensor: Tensor, dtype: torch.dtype | None = None, **_: Any) -> Ids:
        if dtype is not None and not dtype.is_floating_point and tensor.is_floating_point():
            raise _unsupported(f"a conversion to {dtype}")
        return self.ids(tensor)

    def _on_copy(self, target: Tensor, source: Tensor) -> Ids:
        return self.ids(source)

    def _on_div(self, tensor: Any, divisor: Any) -> Ids:
        top, bottom = self.ids(tensor), self.ids(divisor)
        if (known := self.graph.known(bottom)) is not None and known.all():
            return self.graph.multiply(top, self.graph.constant(1 / known))
        return self.graph.elementwise("Div", top, bottom)

    def _on_pow(self, tensor: Tensor, exponent: float) -> Ids:
        ids = self.ids(tensor)
        return (
            self.graph.multiply(ids, ids) if exponent == 2 else self.graph.elementwise("Pow", ids, self.ids(exponent))
        )

    def _on_clamp(self, tensor: Tensor, least: Any = None, most: Any = None) -> Ids:
        ids = self.ids(tensor)
        if all(isinstance(bound, int | float) for bound in (least, most)):
            inputs = self.graph.value(ids.ravel()), np.array(least, np.float32), np.array(most, np.float32)
            return self.graph.numbers(self.graph.node("Clip", inputs, (ids.size,))).reshape(ids.shape)
        for operator, bound in (("Max", least), ("Min", most)):
            ids = ids if bound is None else self.graph.elementwise(operator, ids, self.ids(bound))
        return ids

    def _rows(self, tensor: Tensor, dims: Sequence[int] | None) -> Ids:
        """With the reduced axes as one, last."""
        dims = dims or range(tensor.ndim)
        ids = np.moveaxis(self.ids(tensor), list(dims), range(-len(dims), 0))
        return ids.reshape(-1, math.prod(ids.shape[-len(dims) :]))

    def _reduced(self, operator: str, rows: Ids) -> Ids:
        value = self.graph.node(operator, [self.graph.value(rows)], rows.shape[:-1], axes=(-1,), keepdims=0)
        return self.graph.numbers(value)

    def _on_sum(self, tensor: Tensor, dims: Sequence[int] | None = None, keepdim: bool = False, **_: Any) -> Ids:
        return self.graph.sum(self._rows(tensor, dims))

    def _on_amin(self, tensor: Tensor, dims: Sequence[int], keepdim: bool = False) -> Ids:
        return self._reduced("ReduceMin", self._rows(tensor, dims))

    def _on_amax(self, tensor: Tensor, dims: Sequence[int], keepdim: bool = False) -> Ids:
        return self._reduced("ReduceMax", self._rows(tensor, dims))

    def _on_linalg_vector_norm(self, tensor: Tensor, order: float = 2, dims: Any = None, keepdim: bool = False) -> Ids:
        if order != 2:
            raise _unsupported(f"a norm of order {order}")
        return self._reduced("ReduceL2", self._rows(tensor, dims))

    def _on_cummax(self, tensor: Tensor, dim: int) -> Ids:
        ids, places = np.moveaxis(self.ids(tensor), dim, -1), np.arange(tensor.shape[dim])
        return np.moveaxis(self._reduced("ReduceMax", ids[..., np.minimum.outer(places, places)]), -1, dim)

    def _on_gather(self, tensor: Tensor, dim: int, index: Tensor) -> Ids:
        graph = self.graph
        places = graph.node("Cast", [graph.value(self.ids(index))], index.shape, to=7)
        return graph.numbers(
            graph.node("GatherElements", [graph.value(self.ids(tensor)), places], index.shape, axis=dim)
        )

    def _on_index_add(self, tensor: Tensor, dim: int, index: Tensor, source: Tensor) -> Ids:
        targets = np.eye(tensor.shape[dim], dtype=np.float32)[index.numpy()]
        added = self.graph.matmul(np.moveaxis(self.ids(source), dim, -1), targets)
        return self.graph.add(self.ids(tensor), np.moveaxis(added, -1, dim))

    def _on_linalg_cross(self, first: Tensor, second: Tensor, dim: int = -1) -> Ids:
        a, b = (np.roll(self.ids(tensor), -1, dim) for tensor in (first, second))
        along, against = self.graph.multiply(a, np.roll(b, -1, dim)), self.graph.multiply(np.roll(a, -1, dim), b)
        return self.graph.add(along, self._scaled(against, -1))

    def _on_mm(self, first: Tensor, second: Tensor) -> Ids:
        dense = not self.varies(second) and len(second) > 3
        return self.graph.matmul(self.ids(first), second.detach().numpy() if dense else self.ids(second))

    def _on_addmm(self, bias: Tensor, first: Tensor, second: Tensor) -> Ids:
        return self.graph.add(self._on_mm(first, second), self.ids(bias))

    def _affine(self, ids: Ids, weight: Any, bias: Any) -> Ids:
        return self.graph.elementwise("Add", self.graph.elementwise("Mul", ids, self.ids(weight)), self.ids(bias))

    def _normalised(self, rows: Ids, scale: Tensor, bias: Tensor, epsilon: float) -> Ids:
        rows = rows.squeeze()
        inputs = self.graph.value(rows), scale.detach().numpy(), bias.detach().numpy()
        return self.graph.numbers(self.graph.node("LayerNormalization", inputs, rows.shape, epsilon=epsilon))

    def _on_native_layer_norm(self, tensor: Tensor, shape: Any, weight: Tensor, bias: Tensor, epsilon: float) -> Ids:
        return self._normalised(self.ids(tensor), weight, bias, epsilon)

    def _on_native_group_norm(self, tensor: Tensor, weight: Tensor, bias: Tensor, *sizes: Any) -> Ids:
        count, _, _, groups, epsilon = sizes
        rows = self.ids(tensor).reshape(count * groups, -1)
        plain = self._normalised(rows, torch.ones(rows.shape[1]), torch.zeros(rows.shape[1]), epsilon)
        return self._affine(plain.reshape(tensor.shape), weight, bias)

    def _on_native_batch_norm(self, tensor: Tensor, weight: Tensor, bias: Tensor, *statistics: Any) -> Ids:
        mean, variance, training, _, epsilon = statistics
        if training:
            raise _unsupported("batch normalisation in training mode")
        scale = weight * (variance + epsilon).rsqrt()
        return self._affine(self.ids(tensor), scale, bias - scale * mean)

    def _on_linalg_cholesky_ex(self, matrix: Tensor) -> Ids:
        """Eliminating A from [[A, I], [I, 0]] leaves the rows of L' beside those of the inverse of L."""
        graph, size = self.graph, matrix.shape[-1]
        if matrix.numel() != size * size:
            raise _unsupported("a batch of factorisations")
        whole = graph.constant(np.eye(2 * size, k=size) + np.eye(2 * size, k=-size))
        whole[:size, :size] = self.ids(matrix)
        rest, rows, pivots = graph.value(whole), [], []
        for place in np.arange(size)[:, None]:
            rows.append(graph.node("Gather", [rest, place], (1, 2 * size), axis=0))
            pivots.append(graph.node("Gather", [rows[-1], place], (1, 1), axis=1))
            scaled = graph.node("Div", [rows[-1], pivots[-1]], (1, 2 * size))
            rest = graph.node("Gemm", [rows[-1], scaled, rest], rest.shape, alpha=-1.0, transA=1)
        roots = graph.node("Sqrt", [graph.node("Concat", pivots, (size, 1), axis=0)], (size, 1))
        both = graph.node("Div", [graph.node("Concat", rows, (size, 2 * size), axis=0), roots], (size, 2 * size))
        upper, inverse = np.hsplit(graph.numbers(both), 2)
        factor = np.where(np.tri(size, dtype=bool), upper.T, graph.constant(0))
        self._inverses |= {factor.tobytes(): inverse, factor.T.tobytes(): inverse.T}
        return factor

    def _on_linalg_solve_triangular(self, factor: Tensor, columns: Tensor, *, upper: bool) -> Ids:
        if (inverse := self._inverses.get(self.ids(factor).tobytes())) is None:
            raise _unsupported("a triangular solve without its factorisation")
        given = self.ids(columns).reshape(len(inverse), -1)
        if upper:  # which is the transpose of a matrix that is there already
            return self.graph.matmul(given.T, inverse.T).T
        return self.graph.matmul(inverse, given)


def _unsupported(what: str) -> InputError:
    return InputError(f"This model cannot be exported to ONNX, because it uses {what}. Pack it as .safetensors.")
