"""One parameter's design: its formula on its cells."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mrstats._ext import Predictor
from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.design.cells import Cells
from mrstats.design.formulas.expression import Frame
from mrstats.design.formulas.formula import Formula, Term, outer_call
from mrstats.design.formulas.scope import Scope
from mrstats.design.links import Link
from mrstats.design.terms.aliases import ROUNDING, Aliases
from mrstats.design.terms.columns import Columns
from mrstats.design.terms.encoding import Curve, Encoding
from mrstats.design.terms.factors import Factor, RandomEffect, locate, make_factor

IDLE = 0.5  # the value of cells that no animal needs


def constant_predictor(value: float, shape: tuple[int, int]) -> Predictor:
    """Return a predictor with no coefficients, for a kernel's parameter that a model does not have."""
    none = np.zeros(0, int)
    index = np.zeros(shape, np.int32)
    columns = np.zeros((0, 0)), np.zeros((0, shape[1], 0))
    return Predictor("identity", index, np.array([value]), np.ones(shape[1]), *columns, (none, none, none), 0)


@dataclass(frozen=True)
class Basis:
    """What a design has learnt from its data, and keeps for new data.

    The user's coefficients, for the columns `kept`, are `transform` times the working coefficients. `unit` is the
    change in the linear predictor that counts as 1, for a parameter that is in the units of a covariate.
    """

    encoding: Encoding
    kept: Array
    transform: Array
    unit: float = 1.0


class Design:
    """The map from a parameter's working coefficients to its value in every cell.

    Parameters
    ----------
    formula, cells, link, scope
    start : float
        A plausible value of the parameter.
    basis : Basis, optional
        That of another design with this formula, so that the coefficients mean the same in both.

    Attributes
    ----------
    variables : list of str
        The variables that the formula uses.
    index : ndarray, shape (n_strata, n_slots)
        The distinct cell of each. The first `n_cells` are estimated, and `table` has their discrete variables.
    held : ndarray
        What the kernel gets in each distinct cell that has no coefficient, and NaN in the rest.
    names, terms : list
        The name and the term of each coefficient.
    dropped : list of str
        Columns and terms that no cell can inform.
    """

    def __init__(
        self, formula: Formula, cells: Cells, link: Link, scope: Scope, start: float, basis: Basis | None = None
    ) -> None:
        self.formula = formula
        self.cells = cells
        self.link = link
        self.scope = scope
        self.start_value = start
        known = cells.discrete.keys() | cells.continuous.keys()
        self.variables = [name for name in formula.names() if name in known]
        free = cells.free
        cell, self.table, self.n_cells = cells.tabulate([v for v in self.variables if v in cells.discrete], free)
        cells.refuse_missing(self.table)
        given = cells.held[~free]
        given[np.isnan(given)] = IDLE
        values = np.unique(given)
        self.held = np.concatenate([np.full(self.n_cells, np.nan), values])
        self.index = np.empty(cells.shape, np.int32)
        self.index[free] = cell
        self.index[~free] = self.n_cells + values.searchsorted(given)

        if basis is None:
            codes = [code for code in formula.factors if outer_call(code) != "tree" and self.n_cells]
            factors = {code: make_factor(code, formula.engine, scope, known) for code in codes}
        else:
            factors = basis.encoding.factors
        evaluated = self._evaluate(factors.values(), np.bincount(cell, cells.animals[free]), basis is None)
        encoding = Encoding(formula, factors) if basis is None else basis.encoding
        self.columns = Columns(encoding, cells, self.index, self.n_cells, *evaluated)
        if basis is None:
            basis = Basis(encoding, *self.columns.coordinates(self.columns.own_moments, encoding.penalised_columns()))
        self.basis = basis
        kept = self.basis.kept
        self.size = len(kept)
        self.names = [encoding.names[c] for c in kept]
        self.terms = [encoding.terms[c] for c in kept]
        left_out = sorted({*range(len(encoding.names))} - {*kept.tolist()})
        self.dropped = [encoding.names[c] for c in left_out] + encoding.empty if self.n_cells else []
        self.curves: list[Curve] = encoding.kept_curves(kept, np.diag(self.basis.transform))
        self.entries = self.columns.entries(kept, self.basis.transform)
        power = np.ones(cells.n_slots) if cells.power is None else cells.power
        columns = self.columns.row_columns, self.columns.cell_columns
        family = self.columns.families(len(self.held))
        self.predictor = Predictor(link.name, self.index, self.held, power, *columns, self.entries, self.size, family)

    def _evaluate(self, factors: Collection[Factor], animals: Array, learn: bool) -> list[dict[str, Array]]:
        """Evaluate each factor on as few rows as it has: distinct cells, units, or units and slots."""
        cells = self.cells
        discrete: dict[str, Array] = {}
        by_row: dict[str, Array] = {}
        by_cell: dict[str, Array] = {}
        everywhere: tuple[Array, Array] | None = None
        for factor in factors:
            if all(name in cells.discrete for name in factor.variables):
                found = discrete
                frame = self.table
                weights = animals
            elif all(map(cells.by_row, factor.variables)):
                found = by_row
                frame = cells.values(factor.variables, cells.free_rows)
                weights = cells.units.weights[cells.free_rows]
            else:
                everywhere = everywhere or cells.free_cells()
                slots, rows = everywhere
                found = by_cell
                frame = cells.values(factor.variables, rows, slots)
                weights = cells.units.weights[rows]
            if found is not discrete:  # `table` has been checked
                cells.refuse_missing(frame)
            found[factor.code] = factor.learn(frame, weights, cells) if learn else factor.evaluate(frame)
        return [discrete, by_row, by_cell]

    def on(self, cells: Cells) -> Design:
        """Return the design with the same coefficients on other cells."""
        return Design(self.formula, cells, self.link, self.scope, self.start_value, self.basis)

    def in_units_of(self, unit: float) -> Design:
        """Return the design in which a working coefficient of 1 moves the linear predictor by about `unit`."""
        basis = Basis(self.basis.encoding, self.basis.kept, self.basis.transform * (unit / self.basis.unit), unit)
        return Design(self.formula, self.cells, self.link, self.scope, self.start_value, basis)

    @property
    def used_variables(self) -> list[str]:
        """The variables of the formula, and then those of the conditions in `fixed=`."""
        return list(dict.fromkeys([*self.variables, *(name for rule in self.cells.rules for name in rule.variables)]))

    @property
    def boost_only(self) -> list[Term]:
        """The terms that only boosting can fit."""
        return [t for t in self.formula.terms if t.learner or any(outer_call(code) == "tree" for code in t.factors)]

    def cross_products(self, weights: Array | None = None) -> tuple[Array, Array, float]:
        """Return X'WX, X'W1 and 1'W1 over the estimated cells, for the working columns and the units' weights."""
        moments = self.columns.own_moments if weights is None else self.columns.moments(weights)
        moments = moments / self.basis.unit**2  # what a cell tells about a predictor of that size
        gram = self.columns.gram(moments, self.basis.kept, self.basis.transform)
        return gram, self.pull_back(moments[:, 0, :]), float(moments[:, 0, 0].sum())

    @cached_property
    def _own_products(self) -> tuple[Array, Array, float]:
        return self.cross_products()

    @property
    def gram(self) -> Array:
        """X'WX for the working columns."""
        return self._own_products[0]

    @property
    def spans_constant(self) -> bool:
        """Whether the design can shift all its cells alike."""
        gram, sums, total = self._own_products
        return bool(self.size and sums @ np.linalg.lstsq(gram, sums, rcond=None)[0] > total * (1 - ROUNDING))

    @cached_property
    def start(self) -> Array:
        """Working coefficients that put the parameter near its plausible value in every cell."""
        return self.level(float(self.link(self.start_value)))

    def level(self, level: float) -> Array:
        """Return working coefficients that put the linear predictor near `level` in every cell."""
        theta = np.zeros(self.size)
        if self.names[:1] == ["Intercept"]:
            theta[0] = level / self.basis.transform[0, 0]
        elif self.size:
            plain = np.flatnonzero(~self.basis.encoding.penalised_columns()[self.basis.kept])
            gram = self.gram[np.ix_(plain, plain)]  # singular on simulated data that lack a level
            theta[plain] = np.linalg.lstsq(gram, level * self._own_products[1][plain], rcond=None)[0]
        return theta

    def push(self, theta: Array) -> Array:
        """Return the table `b` of a Predictor, shape (n_cells, width); at width 1, the cells' linear predictors."""
        value, coefficient, weight = self.entries
        size = self.n_cells * self.columns.width
        return np.bincount(value, weight * theta[coefficient], size).reshape(self.n_cells, self.columns.width)

    def cell_rows(self) -> Array:
        """Return the working columns of every distinct cell, for a design with no continuous covariate."""
        rows = np.zeros((len(self.held), self.size))
        np.add.at(rows, self.entries[:2], self.entries[2])
        return rows

    def pull_back(self, by_table: Array) -> Array:
        """Return the gradient by working coefficient, given that by the table `b`."""
        value, coefficient, weight = self.entries
        return np.bincount(coefficient, weight * by_table.ravel()[value], self.size).astype(float)

    def linear_predictor(self, theta: Array, units: Array | slice = slice(None)) -> Array:
        """Return the linear predictor of every cell, shape (n_slots, n_units); 0 in cells that are not estimated."""
        table = np.zeros((len(self.held), self.columns.width))
        table[: self.n_cells] = self.push(theta)
        cell = self.index.T[:, self.cells.units.stratum[units]]
        eta = table[cell, 0]
        for j, z in enumerate([*self.columns.row_columns, *self.columns.cell_columns], 1):
            eta += table[cell, j] * z[..., units]
        return eta

    def values(self, theta: Array, shift: Array | float = 0.0, units: Array | slice = slice(None)) -> Array:
        """Return what the kernel gets, shape (n_slots, len(units)), with `shift` added to the linear predictor."""
        held = self.held[self.index].T[:, self.cells.units.stratum[units]]
        values = np.where(np.isnan(held), self.link.inverse(self.linear_predictor(theta, units) + shift), held)
        return values if self.cells.power is None else values ** self.cells.power[:, None]

    def rows(self, frame: Frame, n: int) -> tuple[Array, Array]:
        """Return the working columns (n, size) and the fixed values (n,), or NaN, at the rows of a user's table."""
        columns, fixed = self._encoded(frame, n)
        return columns[:, self.basis.kept] @ self.basis.transform, fixed

    @cached_property
    def aliases(self) -> Aliases:
        """The unpenalised columns that repeat earlier ones in the estimated cells."""
        plain = np.flatnonzero(~self.basis.encoding.penalised_columns())
        moments = self.columns.own_moments
        total = moments[:, 0, 0].sum()
        root = self.columns.triangle(moments, plain) / np.sqrt(total or 1.0)
        return Aliases.of(root, plain, len(self.basis.encoding.names))

    def uninformed(self, frame: Frame, n: int) -> Array:
        """Return whether the value at each row of a user's table rests on a column that the data cannot inform."""
        if not self.n_cells or not len(self.aliases.repeated):
            return np.zeros(n, bool)
        return self.aliases.broken_by(self._encoded(frame, n)[0])

    def _encoded(self, frame: Frame, n: int) -> tuple[Array, Array]:
        """Return all the encoding's columns, which are 0 in a fixed row, and the fixed values."""
        cells = self.cells
        encoding = self.basis.encoding
        frame = cells.complete(frame)
        fixed = cells.fixed_at(frame, n)
        if all(name in frame for name in cells.clock):
            fixed[self._in_closed_slot(frame, n)] = 0.0
        free = np.isnan(fixed)
        if not self.n_cells and free.any():
            raise DataError(f"{cells.parameter} is not estimated anywhere, so only its fixed cells can be predicted.")
        columns = np.zeros((n, len(encoding.names)))
        if free.any():
            values = {code: f.evaluate(self._needed(f, frame, free)) for code, f in encoding.factors.items()}
            columns[free] = encoding.matrix(values, int(free.sum()))
        return columns, fixed

    def _needed(self, factor: Factor, frame: Frame, rows: Array) -> Frame:
        for name in factor.variables:
            if name not in frame:
                other = " or 'Age'" if name == "age" else ""
                raise DataError(f"To predict {self.cells.parameter}, the table needs a column {name!r}{other}.")
            gaps = pd.isna(frame[name]) & rows
            if gaps.any() and not isinstance(factor, RandomEffect):
                raise DataError(f"{name!r} is missing in row {gaps.argmax() + 1} of the table to predict at.")
        return {name: frame[name][rows] for name in factor.variables}

    def _closed_slots(self) -> Array:
        """Return whether each slot had no survey for any animal that reaches it."""
        cells = self.cells
        if cells.unsurveyed is None:
            return np.zeros(cells.n_slots, bool)
        needed = cells.animals > 0
        return np.asarray(needed.any(axis=0) & (cells.unsurveyed | ~needed).all(axis=0))

    def _in_closed_slot(self, frame: Frame, n: int) -> Array:
        """Return whether the clock of each row of a table names one of the `_closed_slots`."""
        found = np.zeros(n, bool)
        closed = np.flatnonzero(self._closed_slots())
        if not len(closed):
            return found
        own = self.cells.values(self.cells.clock, np.zeros_like(closed), closed)
        for slot in zip(*own.values(), strict=True):
            at = [locate(pd.Index([value]), frame[name]) == 0 for name, value in zip(own, slot, strict=True)]
            found |= np.all(at, axis=0)
        return found

    def distinct_cells(self) -> pd.DataFrame:
        """Return the rows of an estimate table, with each continuous covariate at its mean."""
        cells = self.cells
        names = self.used_variables
        where = (cells.animals > 0) & cells.exist
        timed = ("time", "Time", *cells.clock, *cells.occasions.table)
        if any(name in timed for name in names):
            names += [name for name in cells.clock if name not in names]
            where = where | ((cells.animals > 0) & self._closed_slots())
        # Rows run by the other variables first, and through time within them.
        order = sorted((v for v in names if v in cells.discrete), key=lambda v: (v in timed, v not in cells.clock))
        _, frame, n = cells.tabulate(order, where)
        for name in names:
            if name in cells.continuous:
                values, weights = cells.observed([name])
                mean = np.average(values[name], weights=weights) if len(weights) else np.nan
                frame[name] = np.full(n, mean)
        return pd.DataFrame({name: frame[name] for name in names}, index=pd.RangeIndex(n))
