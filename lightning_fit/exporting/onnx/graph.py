"""An ONNX graph under construction, whose numbers are handled one by one.

Every number has an id, and a tensor is an array of ids. Moving numbers about therefore costs nothing. Sums of products
stay symbolic too, until something needs their value: a cross product or a product of rotations then becomes one
multiplication and one sum, in the order that its reader wants. Truth values are the floats 0 and 1.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lightning_fit.common.errors import require

Ids = Int[np.ndarray, "*shape"]

OPSET = 17
_IR_VERSION = 8
_ONE = 1
"""The id of the constant 1. No number has the id 0."""
_MOST_TERMS = 9
_FEW = 32
"""Up to this many numbers, a node costs the same whatever it does to them."""
_LONG = 256
_DENSE = 1500
"""The most entries in a matrix that stands in for several nodes."""


class Value(NamedTuple):
    """A tensor of the ONNX graph."""

    name: str
    shape: tuple[int, ...]


class Terms(NamedTuple):
    """Numbers that are each a sum of `weight * left * right` over the last axis. The factors have values."""

    left: Int[np.ndarray, "*shape terms"]
    right: Int[np.ndarray, "*shape terms"]
    weight: Float[np.ndarray, "*shape terms"]

    def compact(self) -> "Terms":
        """Without the terms of no weight."""
        used = self.weight != 0
        order = np.argsort(~used, axis=-1, kind="stable")[..., : max(used.sum(axis=-1).max(initial=0), 1)]
        left, right, weight = (np.take_along_axis(part, order, axis=-1) for part in self)
        return Terms(np.where(weight != 0, left, _ONE), np.where(weight != 0, right, _ONE), weight)


class Graph:
    """Nodes in standard operators. Equal nodes are made once, and those that no output needs are left out."""

    def __init__(self) -> None:
        self._sources: list[Value | Terms | np.ndarray] = []
        self._members: list[Ids] = []
        self._homes = np.zeros((2, 1 << 16), np.int64)
        """For each id, its source and its place in that."""
        self._count = _ONE
        self._inputs: list[Value] = []
        self._nodes: dict[tuple[str, tuple[str, ...], tuple[tuple[str, Any], ...]], str] = {}
        self._arrays: dict[tuple[str, tuple[int, ...], bytes], str] = {}
        self._joined: list[tuple[list[int], Value]] = []
        self._reshaped: dict[str, Value] = {}
        self._truths: dict[str, Value] = {}
        """The comparisons, by the name of their floats."""
        self.constant(np.ones(1))

    def input(self, name: str, shape: Sequence[int]) -> Ids:
        self._inputs.append(Value(name, tuple(shape)))
        return self.numbers(self._inputs[-1])

    def constant(self, values: Any) -> Ids:
        array = np.array(values, dtype=np.float32)
        return self._new(array.ravel(), array.shape)

    def numbers(self, value: Value) -> Ids:
        return self._new(value, value.shape)

    def node(
        self, operator: str, inputs: Sequence[Value | np.ndarray], shape: Sequence[int], **attributes: Any
    ) -> Value:
        names = tuple(self._array(each) if isinstance(each, np.ndarray) else each.name for each in inputs)
        key = operator, names, tuple(attributes.items())
        return Value(self._nodes.setdefault(key, f"v{len(self._nodes)}"), tuple(shape))

    def add(self, first: Ids, second: Ids) -> Ids:
        first, second = np.broadcast_arrays(first, second)
        whole = [self._is_direct(ids) for ids in (first, second)]
        if all(whole) or (any(whole) and first.size > _FEW and self._is_stored(first) and self._is_stored(second)):
            return self.elementwise("Add", first, second)
        return self.sum(np.stack([first, second], axis=-1))

    def lerp(self, start: Ids, end: Ids, share: Ids) -> Ids:
        if start.size > _FEW and start.shape == end.shape == share.shape and self.known(share) is None:
            return self.elementwise("Add", start, self.elementwise("Mul", share, self.elementwise("Sub", end, start)))
        return self.add(start, self.multiply(share, self.add(end, self.multiply(start, self.constant(-1)))))

    def multiply(self, first: Ids, second: Ids) -> Ids:
        first, second = np.broadcast_arrays(first, second)
        for factor, other in ((first, second), (second, first)):
            if (scale := self.known(factor)) is not None:
                left, right, weight = self._terms(other)
                return self._pending(Terms(left, right, weight * scale[..., None]))
        if self._is_direct(first) and self._is_direct(second):
            return self.elementwise("Mul", first, second)
        (left, _, weight), (right, _, scale) = self._factor(first), self._factor(second)
        swap = left == _ONE
        return self._pending(Terms(np.where(swap, right, left), np.where(swap, left, right), weight * scale))

    def sum(self, ids: Ids) -> Ids:
        """Over the last axis."""
        if ids.shape[-1] > _MOST_TERMS:
            return self.matmul(ids, self.constant(np.ones((ids.shape[-1], 1))))[..., 0]
        terms = self._terms(ids)
        if (terms.weight != 0).sum(axis=(-2, -1)).max(initial=0) > _MOST_TERMS:
            self._evaluate(ids)
            terms = self._terms(ids)
        return self._pending(Terms(*(part.reshape(*ids.shape[:-1], -1) for part in terms)))

    def matmul(self, first: Ids, second: Ids | Float[np.ndarray, "rows columns"]) -> Ids:
        """`second` may be an array of floats, as a layer's weights are."""
        shape = (*first.shape[:-1], second.shape[-1])
        if second.dtype.kind == "f":
            rows = first.reshape(-1) if first.size == first.shape[-1] else first.reshape(-1, first.shape[-1])
            product = self.node("MatMul", [self.value(rows), second], (*rows.shape[:-1], shape[-1]))
            return self.numbers(product).reshape(shape)
        if first.shape[-1] <= 3:
            return self.sum(self.multiply(first[..., None, :], second.swapaxes(-1, -2)[..., None, :, :]))
        matrices = self.known(first) if first.ndim == 3 and second.shape[-1] == 1 else None
        if matrices is not None and (matrices == matrices[0]).all():  # one matrix for a batch of vectors
            return self.matmul(second[..., 0], np.ascontiguousarray(matrices[0].T))[..., None]
        if second.ndim == 2 and (weights := self.known(second)) is not None:
            return self.matmul(first, weights)
        return self.numbers(self.node("MatMul", [self.value(first), self.value(second)], shape))

    def elementwise(self, operator: str, *operands: Ids, **attributes: Any) -> Ids:
        """An operator on floats, a comparison, or `Where`."""
        shape = np.broadcast_shapes(*(ids.shape for ids in operands))
        columns = [np.broadcast_to(ids, shape).ravel() for ids in operands]
        inputs = []
        for ids in columns:
            known = self.known(ids)
            same = (ids == ids[0]).all() if known is None else (known == known[0]).all()
            inputs.append(self.value(ids[:1] if same else ids))
        size = max(value.shape for value in inputs)
        if operator == "Where":
            inputs[0] = self._truths.get(inputs[0].name) or self.node("Cast", inputs[:1], inputs[0].shape, to=9)
        result = self.node(operator, inputs, size, **attributes)
        if operator.startswith(("Less", "Greater", "Equal")):
            truth, result = result, self.node("Cast", [result], size, to=1)
            self._truths[result.name] = truth
        return np.broadcast_to(self.numbers(result), (math.prod(shape),)).reshape(shape)

    def known(self, ids: Ids) -> Float[np.ndarray, "*shape"] | None:
        """The numbers themselves, if all are constants."""
        if not all(isinstance(self._sources[source], np.ndarray) for source in self._sources_of(ids)):
            return None
        return self._terms(ids).weight[..., 0]

    def value(self, ids: Ids) -> Value:
        """A tensor that holds these numbers, in this shape."""
        flat = ids.ravel()
        if (known := self.known(ids)) is not None:
            return Value(self._array(known), ids.shape)
        self._evaluate(flat)
        self._pool_constants(flat)
        members, pool = self._join(self._sources_of(flat))
        places = self._places(flat, members)
        in_order = (np.diff(places) == 1).all()
        if in_order and _LONG < len(places) < math.prod(pool.shape):
            pool = self.node("Slice", [self.reshape(pool, (-1,)), places[:1], places[-1:] + 1], places.shape)
        elif ids.ndim > 1 and len(places) <= _FEW and not in_order:  # slower for each number, but needs no Reshape
            return self.node("Gather", [self.reshape(pool, (-1,)), places.reshape(ids.shape)], ids.shape)
        elif not in_order or len(places) < math.prod(pool.shape):
            pool = self.node("GatherElements", [self.reshape(pool, (-1,)), places.astype(np.int32)], places.shape)
        return self.reshape(pool, ids.shape)

    def reshape(self, value: Value, shape: Sequence[int]) -> Value:
        shape = np.empty(value.shape, bool).reshape(shape).shape
        value = self._reshaped.get(value.name, value)
        if value.shape == shape:
            return value
        result = self.node("Reshape", [value, np.array(shape, np.int64)], shape)
        self._reshaped[result.name] = value
        return result

    def model(self, outputs: Mapping[str, Ids], metadata: Mapping[str, str]) -> bytes:
        """The serialised model. Its inputs and outputs are all float32."""
        onnx = require("onnx", "onnx")
        helper, results = onnx.helper, {name: self.value(ids) for name, ids in outputs.items()}
        nodes = [helper.make_node("Identity", [value.name], [name]) for name, value in results.items()]
        needed = {value.name for value in results.values()}
        for (operator, inputs, attributes), name in reversed(self._nodes.items()):
            if name in needed:
                needed.update(inputs)
                nodes.append(helper.make_node(operator, inputs, [name], **dict(attributes)))
        arrays = [
            onnx.numpy_helper.from_array(np.frombuffer(content, kind).reshape(shape), name)
            for (kind, shape, content), name in self._arrays.items()
            if name in needed
        ]
        ends = self._inputs, [(name, value.shape) for name, value in results.items()]
        described = [[helper.make_tensor_value_info(name, 1, shape) for name, shape in end] for end in ends]
        graph = helper.make_graph(nodes[::-1], "lightning_fit", *described, arrays)
        opsets = [helper.make_opsetid("", OPSET)]
        model = helper.make_model(graph, opset_imports=opsets, ir_version=_IR_VERSION, producer_name="lightning_fit")
        helper.set_model_props(model, dict(metadata))
        content: bytes = model.SerializeToString()
        return content

    def _new(self, source: Value | Terms | np.ndarray, shape: Sequence[int]) -> Ids:
        ids = np.arange(self._count, self._count + math.prod(shape))
        self._count += len(ids)
        if self._count > self._homes.shape[1]:
            self._homes = np.pad(self._homes, ((0, 0), (0, self._count)))
        self._rehome(ids, source)
        return ids.reshape(shape)

    def _rehome(self, ids: Int[np.ndarray, " numbers"], source: Value | Terms | np.ndarray) -> None:
        self._homes[0, ids], self._homes[1, ids] = len(self._sources), np.arange(len(ids))
        self._sources.append(source)
        self._members.append(ids)

    def _pending(self, terms: Terms) -> Ids:
        shape, terms = terms.weight.shape[:-1], terms.compact()
        if (terms.left == _ONE).all():
            return self.constant(terms.weight.sum(axis=-1))
        return self._new(Terms(*(part.reshape(-1, part.shape[-1]) for part in terms)), shape)

    def _sources_of(self, ids: Ids) -> list[int]:
        return np.flatnonzero(np.bincount(self._homes[0, ids].ravel())).tolist()

    def _terms(self, ids: Ids) -> Terms:
        sources = {number: self._sources[number] for number in self._sources_of(ids)}
        width = max((each.weight.shape[-1] for each in sources.values() if isinstance(each, Terms)), default=1)
        flat = ids.ravel()
        left, right, weight = (np.full((len(flat), width), fill) for fill in (_ONE, _ONE, np.float32(0)))
        homes, places = self._homes[:, flat]
        for number, source in sources.items():
            rows = np.flatnonzero(homes == number)
            if isinstance(source, Terms):
                for mine, theirs in zip((left, right, weight), source, strict=True):
                    mine[rows, : theirs.shape[-1]] = theirs[places[rows]]
            elif isinstance(source, Value):
                left[rows, 0], weight[rows, 0] = flat[rows], 1
            else:
                weight[rows, 0] = source[places[rows]]
        return Terms(*(part.reshape(*ids.shape, width) for part in (left, right, weight)))

    def _factor(self, ids: Ids) -> Terms:
        """The numbers as multiples of single values."""
        terms = self._terms(ids).compact()
        if terms.weight.shape[-1] > 1 or (terms.right != _ONE).any():
            self._evaluate(ids)
            terms = self._terms(ids)
        return terms

    def _is_stored(self, ids: Ids) -> bool:
        """Whether the numbers all lie in one tensor."""
        sources = self._sources_of(ids)
        return len(sources) == 1 and isinstance(self._sources[sources[0]], Value)

    def _is_direct(self, ids: Ids) -> bool:
        """Whether the numbers are constants, or the whole of one tensor in its order."""
        sources = [self._sources[source] for source in self._sources_of(ids)]
        if len(sources) > 1 or isinstance(sources[0], Terms):
            return False
        if isinstance(sources[0], np.ndarray):
            return True
        return np.array_equal(self._homes[1, ids.ravel()], np.arange(math.prod(sources[0].shape)))

    def _evaluate(self, ids: Ids) -> None:
        """Give values to those of the numbers that are still sums of products, and to those made with them."""
        pending = [source for source in self._sources_of(ids) if isinstance(self._sources[source], Terms)]
        if not pending:
            return
        wanted = np.concatenate([ids.ravel(), *(self._members[source] for source in pending)])
        wanted = wanted[np.isin(self._homes[0, wanted], pending)]
        wanted = wanted[np.sort(np.unique(wanted, return_index=True)[1])]
        left, right, weight = self._terms(wanted)
        bias = (weight * (left == _ONE)).sum(axis=-1)
        left, right, weight = (part.T for part in Terms(left, right, weight * (left != _ONE)).compact())
        used = weight != 0
        # Padding repeats a term, so that it brings no other tensor in.
        left, right = (np.where(used, part, part[used][0]) for part in (left, right))
        factors = [left] if (right == _ONE).all() else [left, right]
        members, pool = self._join(self._sources_of(np.stack(factors)))

        # A small map is one product with a matrix, which selects, weighs and sums at once.
        columns = np.broadcast_to(np.arange(len(wanted)), weight.shape)
        if len(factors) == 1 and math.prod(pool.shape) * len(wanted) <= _DENSE and not self._is_direct(left):
            result = self._mapped(self.reshape(pool, (-1,)), self._places(left, members), columns, weight)
        else:
            result, *others = (self.value(factor.ravel()) for factor in factors)
            result = self.node("Mul", [result, *others], result.shape) if others else result
            if len(weight) > 1 and weight.size * len(wanted) <= _DENSE:
                result = self._mapped(result, np.arange(weight.size).reshape(weight.shape), columns, weight)
            else:
                result = self._summed(result, weight)
        self._rehome(wanted, self.node("Add", [result, bias], result.shape) if bias.any() else result)

    def _mapped(self, value: Value, rows: np.ndarray, columns: np.ndarray, weight: np.ndarray) -> Value:
        matrix = np.zeros((*value.shape, weight.shape[1]), np.float32)
        np.add.at(matrix, (rows, columns), weight)
        return self.node("MatMul", [value, matrix], weight.shape[1:])

    def _summed(self, products: Value, weight: Float[np.ndarray, "terms numbers"]) -> Value:
        across = weight[:, 0]
        if len(weight) == 1 or (weight != weight[:, :1]).any():
            across = np.ones_like(across)
            products = self.node("Mul", [products, weight.ravel()], products.shape) if (weight != 1).any() else products
        if len(weight) == 1:
            return products
        return self.node("MatMul", [across, self.reshape(products, weight.shape)], weight.shape[1:])

    def _places(self, ids: Ids, members: list[int]) -> Ids:
        """Where the numbers are once those sources are joined."""
        starts = np.zeros(len(self._sources), np.int64)
        starts[members] = np.cumsum([0, *(math.prod(self._stored(member).shape) for member in members[:-1])])
        places: Ids = starts[self._homes[0, ids]] + self._homes[1, ids]
        return places

    def _pool_constants(self, ids: Int[np.ndarray, " numbers"]) -> None:
        """Gather the constants among the numbers in one source."""
        sources = [source for source in self._sources_of(ids) if isinstance(self._sources[source], np.ndarray)]
        if len(sources) > 1:
            constants = np.unique(ids[np.isin(self._homes[0, ids], sources)])
            self._rehome(constants, self._terms(constants).weight[:, 0])

    def _stored(self, number: int) -> Value:
        source = self._sources[number]
        assert not isinstance(source, Terms)
        return source if isinstance(source, Value) else Value(self._array(source), source.shape)

    def _join(self, sources: list[int]) -> tuple[list[int], Value]:
        """One tensor that holds these sources and perhaps others, and which those are in order."""
        if len(sources) == 1:
            return sources, self._stored(sources[0])
        for members, pool in reversed(self._joined):
            if set(sources) <= set(members):
                return members, pool
        parts = [self.reshape(self._stored(source), (-1,)) for source in sources]
        self._joined.append((sources, self.node("Concat", parts, [sum(part.shape[0] for part in parts)], axis=0)))
        return self._joined[-1]

    def _array(self, array: np.ndarray) -> str:
        return self._arrays.setdefault((array.dtype.str, array.shape, array.tobytes()), f"c{len(self._arrays)}")
