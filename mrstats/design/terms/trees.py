"""The term `tree(x, z, ...)`: its variables and options, and the sum of its trees as a column of a design."""

from __future__ import annotations

import ast
import copy
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from mrstats._ext import Predictor
from mrstats.common.errors import FormulaError
from mrstats.common.limits import MAX_TREE_DEPTH
from mrstats.common.typing import Array
from mrstats.design.design import Design
from mrstats.design.formulas.expression import Expression, Frame
from mrstats.design.formulas.formula import outer_call, syntax
from mrstats.design.terms.factors import Factor, constant_options

CELL = "_boost_cell"
RUN_NODES = 1_000_000  # trees x points that a prediction follows at once: 8 MB for each array


class Forest(NamedTuple):
    """The trees of one learner, as `TreeLearner` keeps them, and the iteration that added each."""

    iteration: Array
    variable: Array
    number: Array
    left: Array

    def until(self, iteration: int) -> Forest:
        """Return the trees of the first iterations."""
        return Forest(*(array[self.iteration <= iteration] for array in self))

    def predict(self, x: Array, is_factor: Array) -> Array:
        """Return the sum of the trees at the columns of `x`, shape (n_variables, n); a factor has level numbers."""
        x, place = np.unique(x, axis=1, return_inverse=True)
        total = np.zeros(x.shape[1])
        step = max(1, RUN_NODES // max(len(total), 1))
        for start in range(0, len(self.iteration), step):
            tree = np.arange(start, min(start + step, len(self.iteration)))[:, None]
            leaf = self._leaves(tree, x, is_factor)
            total += self.number[tree, leaf].sum(axis=0)
        return total[place.ravel()]

    def _leaves(self, tree: Array, x: Array, is_factor: Array) -> Array:
        """Return the leaf that each point reaches in each tree. Node `i` has children ``2i + 1`` and ``2i + 2``."""
        point = np.arange(x.shape[1])
        node = np.zeros((len(tree), len(point)), np.intp)
        while True:
            variable = self.variable[tree, node]
            inner = variable >= 0
            if not inner.any():
                return node
            value = x[variable, point]
            by_level = inner & is_factor[variable]
            level = np.where(by_level, value, 0).astype(np.intp)
            level_is_left = self.left[tree, node * by_level, level]
            goes_left = np.where(by_level, level_is_left, value <= self.number[tree, node])
            node = np.where(inner, 2 * node + 2 - goes_left, node)


def _tree_options(code: str, given: Mapping[str, Any]) -> tuple[int, float, float]:
    """Return `depth`, `alpha` and `min_leaf`, refusing other options and values."""
    if unknown := given.keys() - {"depth", "alpha", "min_leaf"}:
        raise FormulaError(f"{code} has no option {min(unknown)!r}: it takes depth, alpha and min_leaf.")
    depth = given.get("depth", 2)
    alpha = given.get("alpha", 1.0)
    min_leaf = given.get("min_leaf", 7)
    depth_is_whole = isinstance(depth, Integral)
    if not (depth_is_whole and 1 <= depth <= MAX_TREE_DEPTH):
        raise FormulaError(f"depth in {code} must be a whole number from 1 to {MAX_TREE_DEPTH}.")
    are_numbers = isinstance(alpha, Real) and isinstance(min_leaf, Real)
    if not (are_numbers and 0 < float(alpha) <= 1 and float(min_leaf) >= 1):
        raise FormulaError(f"{code} needs 0 < alpha <= 1 and min_leaf >= 1.")
    return depth, alpha, min_leaf


class Tree(Factor):
    """`tree(x, z, depth=2, alpha=1, min_leaf=7)`. As a factor, it has one column: the sum of its `forest`."""

    forest: Forest

    def __init__(self, code: str, design: Design) -> None:
        call = syntax(code)
        assert isinstance(call, ast.Call)
        engine = design.formula.engine
        cells = design.cells
        known = cells.discrete.keys() | cells.continuous.keys()
        expressions = [Expression(ast.unparse(argument), engine, design.scope, known) for argument in call.args]
        if not expressions or not all(expression.variables for expression in expressions):
            raise FormulaError(f"The arguments of {code} must be variables; give options by name, as in depth=3.")
        super().__init__(code, expressions)
        self.depth, self.alpha, self.min_leaf = _tree_options(code, constant_options(code, engine, design.scope))
        slots, rows = cells.free_cells()
        frame = cells.values(self.variables, rows, slots)
        cells.refuse_missing(frame)
        self.arguments = [Factor(expression.code, [expression]) for expression in expressions]
        for argument in self.arguments:
            if argument.learn(frame, cells.units.weights[rows], cells).size != len(rows):
                raise FormulaError(f"Each argument of {code} must be a single column.")
        self.is_factor = np.array([argument.levels is not None for argument in self.arguments])

    def inputs(self, frame: Frame) -> Array:
        """Return the arguments as numbers or level numbers, shape (n_arguments, n)."""
        return np.array([argument.evaluate(frame).ravel() for argument in self.arguments], float)

    def coded(self, frame: Frame) -> tuple[Array, Array, Array]:
        """Return the `codes`, `starts` and `values` of a TreeLearner for the cells in `frame`."""
        values, codes = zip(*(np.unique(row, return_inverse=True) for row in self.inputs(frame)), strict=True)
        starts = np.cumsum([0, *map(len, values)])
        return np.array(codes, np.int32), starts, np.concatenate(values)

    def grown(self, forest: Forest) -> Tree:
        """Return the factor with these trees."""
        other = copy.copy(self)
        other.forest = forest
        return other

    def evaluate(self, frame: Frame) -> Array:
        """Return the sum of the trees, shape (n, 1)."""
        return self.forest.predict(self.inputs(frame), self.is_factor)[:, None]


def trees_of(design: Design) -> list[Tree]:
    """Return the trees in a design's formula."""
    return [Tree(code, design) for code in design.formula.factors if outer_call(code) == "tree" and design.n_cells]


class Saturated(Design):
    """An unreduced design with a further coefficient for each distinct cell, which trees move and read the gradient of.

    `design` has the variable `CELL`, which numbers every (stratum, slot), so that no two of them share a cell.
    """

    def __init__(self, design: Design) -> None:
        vars(self).update(vars(design))
        self.linear = design
        cell = np.arange(design.n_cells)
        value, coefficient, weight = design.entries
        self.entries = (
            np.concatenate([value, cell * design.columns.width]),
            np.concatenate([coefficient, design.size + cell]),
            np.concatenate([weight, np.ones(design.n_cells)]),
        )
        self.size = design.size + design.n_cells
        link, index, fixed, power, row_columns, cell_columns, _, _, family = design.predictor.arguments
        self.predictor = Predictor(
            link, index, fixed, power, row_columns, cell_columns, self.entries, self.size, family
        )

    def rows(self, frame: Frame, n: int) -> tuple[Array, Array]:
        """Return the columns and the fixed values at rows that say which cell they are."""
        matrix, fixed = self.linear.rows(frame, n)
        in_cell = self.index.ravel()[frame[CELL], None] == np.arange(self.n_cells)
        return np.hstack([matrix, in_cell]), fixed

    def cross_products(self, weights: Array | None = None) -> tuple[Array, Array, float]:
        """Refuse a model whose likelihood depends on how the columns are written."""
        raise FormulaError(
            f"This model needs the intercept of {self.cells.parameter}, which a tree would blur. Use linear learners "
            "and splines, or another distribution for the individual effects."
        )
