"""Finds the expressions that are affine in the Gaussian variables, and their matrices."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp
from pytensor.graph import Apply
from pytensor.sparse.math import Dot as SparseDot
from pytensor.sparse.math import StructuredDot
from pytensor.tensor.basic import Join, MakeVector
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Sum
from pytensor.tensor.subtensor import AdvancedIncSubtensor, AdvancedSubtensor, IncSubtensor, Subtensor

from sglmm.adapters.graph.nodes import is_product, parents, rearranges, scalar_name, upstream
from sglmm.arrays import Floats, Ints, Matrix, compose, identity, scale_rows, selection, to_dense
from sglmm.program import step_of


@dataclass(frozen=True)
class Loading:
    """multiplier · matrix · (a variable less its mean). The multiplier is a scalar in the hyperparameters."""

    matrix: Matrix
    multiplier: Any = None


type Loadings = dict[Any, Loading]


@dataclass(frozen=True)
class Linear:
    """A flattened expression: its value with each Gaussian variable at its mean, plus the loadings."""

    expression: Any
    size: int
    loadings: Loadings


class _NotAffineError(Exception):
    pass


class AffineReader:
    def __init__(self, means: Mapping[Any, Any], hyper: Mapping[Any, Floats], data: Mapping[Any, Any]) -> None:
        """`means` holds each Gaussian variable's mean, `hyper` any valid values, `data` the observed values."""
        self.gaussians, self._hyper = set(means), set(hyper)
        self._givens = {**means, **data}
        self._stops = {*means, *hyper, *data}
        self._values: dict[Any, Any] = dict(hyper)
        self._known: dict[Any, Loadings | None] = {}

    def is_random(self, expression: Any) -> bool:
        return not self.gaussians.isdisjoint(parents([expression], self._stops))

    def is_constant(self, expression: Any) -> bool:
        return not any(v in self.gaussians or v in self._hyper for v in parents([expression], self._stops))

    def has_hyper(self, expression: Any) -> bool:
        return not self._hyper.isdisjoint(parents([expression], self._stops))

    def nonlinear_parts(self, expression: Any) -> list[Any]:
        """The parts of an expression that are not affine, itself included."""
        return [v for v in upstream([expression], self._stops) if self.linear(v) is None]

    def treating_as_gaussian(self, expression: Any) -> "AffineReader":
        """A reader for which this expression is one more variable, of mean zero."""
        means = {v: self._givens[v] for v in self.gaussians} | {expression: pt.zeros(self.shape(expression), "float64")}
        data = {v: value for v, value in self._givens.items() if v not in self.gaussians}
        return AffineReader(means, {v: self._values[v] for v in self._hyper}, data)

    def value(self, expression: Any) -> Any:
        """The value with each Gaussian variable at its mean."""
        if expression not in self._values:
            if expression in self._givens:
                self._values[expression] = self.value(self._givens[expression])
            elif node := expression.owner:
                with np.errstate(all="ignore"):
                    self._values.update(zip(node.outputs, step_of(node)(*map(self.value, node.inputs)), strict=True))
            else:
                self._values[expression] = expression.data if hasattr(expression, "data") else expression.get_value()
        return self._values[expression]

    def shape(self, expression: Any) -> tuple[int, ...]:
        static = expression.type.shape
        return static if None not in static else np.shape(self.value(expression))

    def linear(self, expression: Any) -> Linear | None:
        """The expression as an affine function of the Gaussian variables, if it is one."""
        if expression not in self._known:
            try:
                self._known[expression] = self._read(expression)
            except _NotAffineError:
                self._known[expression] = None
        loadings = self._known[expression]
        return None if loadings is None else Linear(expression, prod(self.shape(expression)), loadings)

    def logarithm(self, expression: Any) -> Any:
        """log(expression), pushed through products to cancel each exp of a Gaussian variable."""
        if not self.is_random(expression) or expression in self.gaussians:
            return None if expression in self.gaussians else pt.log(expression.astype("float64"))
        node, name = expression.owner, scalar_name(expression)
        if name == "Exp":
            return node.inputs[0]
        if not (rearranges(node) or name in ("Mul", "TrueDiv", "Reciprocal")):
            return None
        logs = [self.logarithm(source) for source in (node.inputs if name else node.inputs[:1])]
        if any(log is None for log in logs):
            return None
        if rearranges(node):
            return node.op(logs[0], *node.inputs[1:])
        return pt.add(*logs) if name == "Mul" else logs[0] - logs[1] if name == "TrueDiv" else -logs[0]

    def _loadings(self, expression: Any) -> Loadings:
        if expression is None or (linear := self.linear(expression)) is None:
            raise _NotAffineError
        return linear.loadings

    def _read(self, expression: Any) -> Loadings:
        if expression in self.gaussians:
            own = {expression: Loading(identity(prod(self.shape(expression))))}
            return _add([own, self._loadings(self._givens[expression])])
        if not self.is_random(expression):
            return {}
        if not expression.dtype.startswith("float"):
            raise _NotAffineError
        node = expression.owner
        if rearranges(node):
            return self._rearranged(node, [0])
        if isinstance(node.op, Join | MakeVector):
            return self._rearranged(node, [i for i, v in enumerate(node.inputs) if v.dtype.startswith("float")])
        if is_product(node) or isinstance(node.op, SparseDot | StructuredDot):
            return self._product(node)
        if isinstance(node.op, IncSubtensor | AdvancedIncSubtensor):
            return self._rearranged(node, [0, 1]) if node.op.set_instead_of_inc else self._incremented(node)
        if isinstance(node.op, CumOp) and node.op.mode == "add" and node.inputs[0].ndim == 1:
            running = sp.csr_array(np.tri(self.shape(expression)[0]))
            return _mapped(self._loadings(node.inputs[0]), lambda matrix: compose(running, matrix))
        if isinstance(node.op, Sum):
            return self._summed(node)
        return self._elementwise(node)

    def _rearranged(self, node: Apply, carriers: list[int]) -> Loadings:
        """Runs the node on the elements' numbers, to see where each one goes."""
        inputs: list[Any] = [None if i in carriers else self.value(v) for i, v in enumerate(node.inputs)]
        bounds = np.cumsum([0, *(prod(self.shape(node.inputs[i])) for i in carriers)])
        for i, start, stop in zip(carriers, bounds, bounds[1:], strict=False):
            inputs[i] = np.arange(start, stop, dtype=float).reshape(self.shape(node.inputs[i]))
        sources = np.ravel(step_of(node)(*inputs)[0]).astype(np.int64)
        return _add(
            [
                _gathered(self._loadings(node.inputs[i]), np.where(sources < stop, sources - start, -1))
                for i, start, stop in zip(carriers, bounds, bounds[1:], strict=False)
            ]
        )

    def _broadcast(self, expression: Any, shape: tuple[int, ...]) -> Loadings:
        own, loadings = self.shape(expression), self._loadings(expression)
        if own == shape or not loadings:
            return loadings
        return _gathered(loadings, np.broadcast_to(np.arange(prod(own)).reshape(own), shape).ravel())

    def _elementwise(self, node: Apply) -> Loadings:
        name, shape, inputs = scalar_name(node.outputs[0]), self.shape(node.outputs[0]), node.inputs
        match name:
            case "Add":
                return _add([self._broadcast(source, shape) for source in inputs])
            case "Sub":
                negated = _mapped(self._broadcast(inputs[1], shape), lambda matrix: -matrix)
                return _add([self._broadcast(inputs[0], shape), negated])
            case "Neg":
                return _mapped(self._loadings(inputs[0]), lambda matrix: -matrix)
            case "Second":
                return self._broadcast(inputs[1], shape)
            case "Log":
                return self._loadings(self.logarithm(inputs[0]))
            case "TrueDiv":
                return self._scaled([inputs[0], pt.reciprocal(inputs[1].astype("float64"))], shape)
            case "Mul":
                return self._scaled(inputs, shape)
        raise _NotAffineError

    def _scaled(self, factors: list[Any], shape: tuple[int, ...]) -> Loadings:
        random, *others = sorted(factors, key=self.is_random, reverse=True)
        loadings = self._broadcast(random, shape)
        for factor in others:
            if self.is_constant(factor):
                rows = np.broadcast_to(self.value(factor), shape).ravel().astype(float)
                loadings = _mapped(loadings, lambda matrix, rows=rows: scale_rows(matrix, rows))
            elif self.is_random(factor) or prod(self.shape(factor)) != 1:
                raise _NotAffineError
            else:
                scalar = factor.sum()
                loadings = {
                    variable: Loading(old.matrix, scalar if old.multiplier is None else scalar * old.multiplier)
                    for variable, old in loadings.items()
                }
        return loadings

    def _product(self, node: Apply) -> Loadings:
        left, right = node.inputs
        if max(left.ndim, right.ndim) > 2 or not (self.is_constant(left) or self.is_constant(right)):
            raise _NotAffineError
        on_left = self.is_constant(left)
        constant, random = (self.value(left), right) if on_left else (self.value(right).T, left)
        constant = (
            sp.csr_array(constant) if sp.issparse(constant) else np.atleast_2d(constant).astype(float, copy=False)
        )
        if (copies := prod(self.shape(random)) // constant.shape[1]) > 1:
            pair = (constant, identity(copies)) if on_left else (identity(copies), constant)
            constant = sp.csr_array(sp.kron(*pair))
        return _mapped(self._loadings(random), lambda matrix: compose(constant, matrix))

    def _incremented(self, node: Apply) -> Loadings:
        base, increment, *indices = node.inputs
        shape = self.shape(base)
        reading = Subtensor if isinstance(node.op, IncSubtensor) else AdvancedSubtensor
        lookup = reading(node.op.idx_list).make_node(base.type(), *indices)
        targets = step_of(lookup)(np.arange(prod(shape)).reshape(shape), *map(self.value, indices))[0]
        if getattr(node.op, "ignore_duplicates", False):
            raise _NotAffineError
        adder = sp.csr_array(selection(np.ravel(targets), prod(shape)).T)
        added = _mapped(self._broadcast(increment, np.shape(targets)), lambda matrix: compose(adder, matrix))
        return _add([self._loadings(base), added])

    def _summed(self, node: Apply) -> Loadings:
        shape = self.shape(node.inputs[0])
        kept = [1 if node.op.axis is None or axis in node.op.axis else n for axis, n in enumerate(shape)]
        targets = np.broadcast_to(np.arange(prod(kept)).reshape(kept), shape).ravel()
        adder = sp.csr_array(selection(targets, prod(kept)).T)
        return _mapped(self._loadings(node.inputs[0]), lambda matrix: compose(adder, matrix))


def _mapped(loadings: Loadings, function: Callable[..., Matrix]) -> Loadings:
    return {variable: Loading(function(old.matrix), old.multiplier) for variable, old in loadings.items()}


def _gathered(loadings: Loadings, rows: Ints) -> Loadings:
    def gather(matrix: Matrix) -> Matrix:
        unchanged = len(rows) == matrix.shape[0] and np.array_equal(rows, np.arange(len(rows)))
        return matrix if unchanged else compose(selection(rows, matrix.shape[0]), matrix)

    return _mapped(loadings, gather)


def _add(parts: list[Loadings]) -> Loadings:
    total: Loadings = {}
    for variable, new in (item for part in parts for item in part.items()):
        if (old := total.get(variable)) is None:
            total[variable] = new
        elif old.multiplier is not new.multiplier:
            raise _NotAffineError
        elif sp.issparse(old.matrix) and sp.issparse(new.matrix):
            total[variable] = Loading(old.matrix + new.matrix, new.multiplier)
        else:
            total[variable] = Loading(to_dense(old.matrix) + to_dense(new.matrix), new.multiplier)
    return total


def stacked(pieces: list[Linear]) -> Linear:
    """The pieces end to end. They must have no multipliers."""
    if len(pieces) == 1:
        return pieces[0]
    bounds = np.cumsum([0, *(piece.size for piece in pieces)])
    rows = np.arange(bounds[-1])
    parts = [
        _gathered(piece.loadings, np.where(rows < stop, rows - start, -1))
        for piece, start, stop in zip(pieces, bounds, bounds[1:], strict=False)
    ]
    return Linear(pt.concatenate([piece.expression.ravel() for piece in pieces]), len(rows), _add(parts))
