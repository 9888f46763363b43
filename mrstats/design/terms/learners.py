"""A formula as the learners that boosting chooses between."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mrstats.common.errors import FormulaError
from mrstats.common.floats import TINY
from mrstats.common.typing import Array
from mrstats.design.design import Basis, Design
from mrstats.design.formulas.formula import Formula, Term, learner_terms, outer_call
from mrstats.design.terms.encoding import Encoding
from mrstats.design.terms.factors import Factor, Smooth

EMPTY = 1e-10  # a direction is left out if centring leaves less than this share of its columns' size
LEFT_OVER = 1e-14  # a column with less than this share of a learner's largest is left of its margins by rounding alone
ADDS_TO_ONE = 1e-9  # how nearly a sum of columns must be 1 in every cell to stand for the intercept
REPEATED_MARGIN = 1e-13  # the singular value, as a share of the largest, below which margins repeat one another
NO_CONTRAST = 1e-9  # a singular value below this is rounding, on a grid of levels whose entries are of size 1
INTERCEPT = "Intercept"
LINEAR = " linear"
NONLINEAR = " non-linear"


class _Part(NamedTuple):
    """A term's columns in one learner: all its wiggly ones, or all the others."""

    codes: frozenset[str]
    columns: Array


class _OwnColumns(Encoding):
    """An encoding that keeps the common curve of `bs(x) * g`, which is a learner beside those by level."""

    def _sort(self, terms: list[Term]) -> tuple[list[Term], list[Term]]:
        plain, _ = super()._sort(terms)
        return plain, [term for term in terms if self._penalised(term)]


def unreduced(design: Design, more: Mapping[str, Factor] | None = None, extra: Sequence[Term] = ()) -> Design:
    """Return `design` with every term's own columns, aliased or not, and working coefficients that are the user's.

    `more` has factors that have already learnt from the data, and `extra` terms to add to the formula.
    """
    other = copy.copy(design)
    other.formula = replace(design.formula, terms=(*design.formula.terms, *extra))
    encoding = _OwnColumns(other.formula, {**design.basis.encoding.factors, **(more or {})})
    n = len(encoding.names) if design.n_cells else 0
    other.basis = Basis(encoding, np.arange(n), np.eye(n), design.basis.unit)
    return other.on(design.cells)


def root(design: Design, weights: Array) -> Array:
    """Return a triangle with the weighted cross-products of an unreduced design's columns, without squaring them."""
    moments = design.columns.moments(weights)
    return design.columns.triangle(moments, np.arange(len(design.names)))


@dataclass(frozen=True)
class Linear:
    """A least-squares learner: the columns ``X[:, support] @ directions``, with a ridge penalty on each."""

    label: str
    term: str  # the term or `learner(...)` that it is part of
    support: Array
    directions: Array


def written_terms(formula: Formula) -> dict[str, list[tuple[str, ...]]]:
    """Return the terms of each learner, by its label."""
    groups = learner_terms(formula)
    for label, terms in groups.items():
        trees = [code for term in terms for code in term if outer_call(code) == "tree"]
        if trees and terms != [(label,)]:
            raise FormulaError(f"{trees[0]} must stand alone, not in {label}. A tree finds interactions by itself.")
    return groups


class Learners:
    """The linear learners of an unreduced design.

    Each is centred: it holds what its term adds to the constant, and to the terms of the formula that lie within it.
    With `whole`, there is nothing to choose: all the columns are one least-squares learner, in the intercept's place.

    Attributes
    ----------
    constant : ndarray or None
        Coefficients that raise the linear predictor by 1 in every cell, if there are any.
    linear : list of Linear
        The intercept, if there is one, comes first; its directions are orthogonal, and of size 1 in each cell.
    terms : dict
        The terms of each learner or pair of learners, trees included, by label.
    empty : list of str
        The labels of those that have nothing left after centring.
    """

    def __init__(self, design: Design, whole: bool = False) -> None:
        self._design = design
        self._encoding = design.basis.encoding
        self.terms = written_terms(design.formula) if design.n_cells and not whole else {}
        self.linear: list[Linear] = []
        self.empty: list[str] = []
        self.constant: Array | None = None
        if not design.size:
            self.empty = self._linear_labels()
            return
        self._root = root(design, design.cells.units.weights)
        self._wiggly = self._encoding.penalised_columns()
        if whole:
            self._add_whole()
        else:
            self._add_terms()

    def _linear_labels(self) -> list[str]:
        return [label for label, terms in self.terms.items() if outer_call(terms[0][0]) != "tree"]

    def _add_whole(self) -> None:
        cells = self._design.cells
        _, values, rotation = np.linalg.svd(self._root, full_matrices=False)
        informed = values > EMPTY * values[0]
        n_cells = cells.animals[cells.free].sum()
        self._add(INTERCEPT, INTERCEPT, rotation[informed].T * np.sqrt(n_cells) / values[informed])

    def _add_terms(self) -> None:
        design = self._design
        self._own: dict[frozenset[str], Array] = {}
        for term in dict.fromkeys(design.terms):
            self._own[frozenset(term.factors)] = np.flatnonzero([term == other for other in design.terms])
        written = {frozenset(factors) for terms in self.terms.values() for factors in terms}
        for term in dict.fromkeys(design.terms):  # such as the levels beneath the centred curves of bs(x):g
            if term.factors and frozenset(term.factors) not in written:
                self.terms[term.label] = [term.factors]
        self.constant = self._find_constant()
        if self.constant is not None:
            self._add(INTERCEPT, INTERCEPT, self.constant[:, None])
        for label in self._linear_labels():
            before = len(self.linear)
            for suffix, parts in self._parts(self.terms[label]):
                directions = np.hstack([self._centred(part) for part in parts])
                self._add(label + suffix, label, directions)
            if len(self.linear) == before:
                self.empty.append(label)

    def _add(self, label: str, term: str, directions: Array) -> None:
        if not directions.size:
            return
        sizes = np.abs(directions) * np.linalg.norm(self._root, axis=0)[:, None]
        matters = sizes > LEFT_OVER * sizes.max()  # the rest would only slow the loop
        unseen = (sizes == 0) & (directions != 0)  # in a column that no cell of the data has
        support = np.flatnonzero((matters | unseen).any(axis=1))
        self.linear.append(Linear(label, term, support, directions[support]))

    def _find_constant(self) -> Array | None:
        """Return the intercept, or the first term of factors alone whose columns add up to one."""
        factors = self._encoding.factors
        for codes, own in self._own.items():
            if any(factors[code].levels is None for code in codes) or self._wiggly[own].any():
                continue
            coefficients = self._adding_to_one(codes, own)
            if coefficients is not None:
                return coefficients
        return None

    def _adding_to_one(self, codes: frozenset[str], own: Array) -> Array | None:
        """Return coefficients with which a term's `own` columns add up to one, if there are any."""
        columns = self._design.columns
        constant = np.zeros(self._design.size)
        if any(columns.z_of[own]):  # indicators that are stored by animal
            n_combinations = np.prod([self._encoding.factors[code].full_width for code in codes])
            if len(own) != n_combinations:
                return None
            constant[own] = np.linalg.lstsq(self._on_grid(codes)[:, own], np.ones(len(own)), rcond=None)[0]
            return constant
        table = columns.table
        constant[own] = np.linalg.lstsq(table[:, own], np.ones(len(table)), rcond=None)[0]
        return constant if np.allclose(table @ constant, 1.0, rtol=0.0, atol=ADDS_TO_ONE) else None

    def _has_curve(self, codes: frozenset[str]) -> bool:
        return any(isinstance(self._encoding.factors[code], Smooth) for code in codes)

    def _parts(self, terms: list[tuple[str, ...]]) -> Iterator[tuple[str, list[_Part]]]:
        """Yield the learners of a term or group: a suffix for the label, and its parts."""
        found = [(codes, self._own[codes]) for codes in map(frozenset, terms) if codes in self._own]
        plain = [_Part(codes, own[~self._wiggly[own]]) for codes, own in found if not self._wiggly[own].all()]
        wiggly = [_Part(codes, own[self._wiggly[own]]) for codes, own in found if self._wiggly[own].any()]
        curved = any(self._has_curve(codes) for codes, _ in found)
        split = {LINEAR: plain, NONLINEAR: wiggly} if curved and len(terms) == 1 else {"": plain + wiggly}
        yield from ((suffix, parts) for suffix, parts in split.items() if parts)

    def _margins(self, part: _Part, wiggly: bool) -> Array:
        """Return whether each column is one that `part` is centred on."""
        margins = np.zeros(self._design.size, bool)
        for other, columns in self._own.items():
            if other and other <= part.codes:
                # A wiggly part is centred on its own straight line, and on the wiggly part of the common curve.
                shared = wiggly and self._has_curve(other)
                margins[columns] = shared or ~self._wiggly[columns]
        margins[part.columns] = False
        return margins

    def _centred(self, part: _Part) -> Array:
        """Return the directions of some of a term's columns, scaled so that the penalty is their sum of squares."""
        codes, own = part
        wiggly = self._wiggly[own[0]]
        margins = self._margins(part, wiggly)
        directions = np.zeros((self._design.size, len(own)))
        if wiggly:
            directions[own] = np.diag(self._curve_penalty()[own] ** -0.5)
        else:
            directions[own] = self._ridge(codes, own, margins)
        sizes = np.linalg.norm(self._root @ directions, axis=0)
        within = np.eye(len(margins))[:, margins]
        if self.constant is not None:
            within = np.column_stack([self.constant, within])
        if within.size:
            directions -= self._projection(directions, within)
        _, values, rotation = np.linalg.svd(self._root @ directions, full_matrices=False)
        informed = values > EMPTY * sizes.max()
        # Terms that share a learner get the same size, whatever their units.
        size = np.sqrt(np.mean(values[informed] ** 2)) if informed.any() else 1
        return directions @ rotation[informed].T / size

    def _projection(self, directions: Array, within: Array) -> Array:
        """Return the combinations of the directions `within` that come nearest to `directions`, over the cells."""
        within = within / np.maximum(np.linalg.norm(self._root @ within, axis=0), TINY)
        unseen = ~(self._root @ within).any(axis=0)
        within[:, unseen] = 0.0
        return within @ np.linalg.lstsq(self._root @ within, self._root @ directions, rcond=REPEATED_MARGIN)[0]

    def _curve_penalty(self) -> Array:
        penalty = np.zeros(self._design.size)
        for curve in self._encoding.curves:
            penalty[curve.columns] = curve.penalties.sum(axis=0)
        return penalty

    def _on_grid(self, codes: frozenset[str]) -> Array:
        """Return the columns at every combination of the levels of `codes`, with numbers at plus and minus 1."""
        axes = {}
        for code in sorted(codes):
            factor = self._encoding.factors[code]
            unit = np.eye(factor.full_width)
            axes[code] = np.vstack([unit, -unit]) if factor.levels is None else np.arange(len(unit))
        picks = np.indices([len(axis) for axis in axes.values()]).reshape(len(axes), -1 if axes else 1)
        values = {code: axis[pick] for (code, axis), pick in zip(axes.items(), picks, strict=True)}
        return self._encoding.matrix(values, picks.shape[1])

    def _ridge(self, codes: frozenset[str], own: Array, margins: Array) -> Array:
        """Return coefficients for which ridge shrinks the effects of all levels alike, whichever is the reference."""
        grid = self._on_grid(codes)
        constant = np.zeros(len(grid)) if self.constant is None else np.ones(len(grid))
        within = linalg.orth(np.column_stack([constant, grid[:, margins]]))
        centred = grid[:, own] - within @ (within.T @ grid[:, own])
        _, values, rotation = np.linalg.svd(centred, full_matrices=False)
        return rotation.T * np.divide(1.0, values, out=np.zeros(len(values)), where=values > NO_CONTRAST)
