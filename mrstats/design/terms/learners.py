"""A formula as the learners that boosting chooses between."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from mrstats.common.errors import FormulaError
from mrstats.common.typing import Array
from mrstats.design.design import Basis, Design
from mrstats.design.formulas.formula import Formula, Term, learner_terms, outer_call
from mrstats.design.terms.encoding import Encoding
from mrstats.design.terms.factors import Factor, Smooth

EMPTY = 1e-10  # a direction is left out if centring leaves less than this share of its columns' size
INTERCEPT = "Intercept"
LINEAR, NONLINEAR = " linear", " non-linear"


class _OwnColumns(Encoding):
    """An encoding that keeps the common curve of `bs(x) * g`, which is a learner beside those by level."""

    def _sort(self, terms: list[Term]) -> tuple[list[Term], list[Term]]:
        return super()._sort(terms)[0], [term for term in terms if self._penalised(term)]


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
    n = len(design.names)
    triangle = np.zeros((0, n))
    for _, block in design.columns.roots(design.columns.moments(weights), np.arange(n)):
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, block.reshape(-1, n)]), mode="r"))
    return triangle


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
        self._design, self._encoding = design, design.basis.encoding
        self.terms = written_terms(design.formula) if design.n_cells and not whole else {}
        self.linear: list[Linear] = []
        self.empty: list[str] = []
        self.constant: Array | None = None
        if not design.size:
            self.empty = [label for label, terms in self.terms.items() if outer_call(terms[0][0]) != "tree"]
            return
        self._root, self._wiggly = root(design, design.cells.units.weights), self._encoding.penalised_columns()
        if whole:
            _, values, rotation = np.linalg.svd(self._root, full_matrices=False)
            informed, n_cells = values > EMPTY * values[0], design.cells.animals[design.cells.free].sum()
            self._add(INTERCEPT, INTERCEPT, rotation[informed].T * np.sqrt(n_cells) / values[informed])
            return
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
        for label, terms in self.terms.items():
            if outer_call(terms[0][0]) != "tree":
                before = len(self.linear)
                for suffix, parts in self._parts(terms):
                    self._add(label + suffix, label, np.hstack([self._centred(*part) for part in parts]))
                self.empty += [label] * (len(self.linear) == before)

    def _add(self, label: str, term: str, directions: Array) -> None:
        # What is left of the margins by rounding alone would only slow the loop.
        sizes = np.abs(directions) * np.linalg.norm(self._root, axis=0)[:, None]
        support = np.flatnonzero(((sizes > 1e-14 * sizes.max(initial=0.0)) | (sizes == 0) & (directions != 0)).any(1))
        if directions.size:
            self.linear.append(Linear(label, term, support, directions[support]))

    def _find_constant(self) -> Array | None:
        """Return the intercept, or the first term of factors alone whose columns add up to one."""
        table, factors = self._design.columns.table, self._encoding.factors
        for codes, own in self._own.items():
            if all(factors[code].levels is not None for code in codes) and not self._wiggly[own].any():
                constant = np.zeros(self._design.size)
                if any(self._design.columns.z_of[own]):  # indicators that are stored by animal
                    if len(own) == np.prod([len(factors[code].coding(True)[1]) for code in codes]):
                        constant[own] = np.linalg.lstsq(self._on_grid(codes)[:, own], np.ones(len(own)), rcond=None)[0]
                        return constant
                    continue
                constant[own] = np.linalg.lstsq(table[:, own], np.ones(len(table)), rcond=None)[0]
                if np.allclose(table @ constant, 1.0, rtol=0.0, atol=1e-9):
                    return constant
        return None

    def _parts(self, terms: list[tuple[str, ...]]) -> Iterator[tuple[str, list[tuple[frozenset[str], Array]]]]:
        """Yield the learners of a term or group: a suffix for the label, and each part's factors and columns."""
        found = [(codes, self._own[codes]) for codes in map(frozenset, terms) if codes in self._own]
        plain = [(codes, own[~self._wiggly[own]]) for codes, own in found if not self._wiggly[own].all()]
        wiggly = [(codes, own[self._wiggly[own]]) for codes, own in found if self._wiggly[own].any()]
        curved = any(isinstance(self._encoding.factors[code], Smooth) for codes, _ in found for code in codes)
        split = {LINEAR: plain, NONLINEAR: wiggly} if curved and len(terms) == 1 else {"": plain + wiggly}
        yield from ((suffix, parts) for suffix, parts in split.items() if parts)

    def _centred(self, codes: frozenset[str], own: Array) -> Array:
        """Return the directions of some of a term's columns, scaled so that the penalty is their sum of squares."""
        wiggly = self._wiggly[own[0]]
        margins = np.zeros(self._design.size, bool)
        for other, columns in self._own.items():
            if other and other <= codes:
                # A wiggly part is centred on its own straight line, and on the wiggly part of the common curve.
                shared = wiggly and any(isinstance(self._encoding.factors[code], Smooth) for code in other)
                margins[columns] = shared or ~self._wiggly[columns]
        margins[own] = False
        directions = np.zeros((self._design.size, len(own)))
        directions[own] = np.diag(self._curve_penalty()[own] ** -0.5) if wiggly else self._ridge(codes, own, margins)
        sizes = np.linalg.norm(self._root @ directions, axis=0)
        within = np.eye(len(margins))[:, margins]
        if self.constant is not None:
            within = np.column_stack([self.constant, within])
        if within.size:
            within = within / np.maximum(np.linalg.norm(self._root @ within, axis=0), 1e-300)
            within[:, ~(self._root @ within).any(axis=0)] = 0.0
            directions -= within @ np.linalg.lstsq(self._root @ within, self._root @ directions, rcond=1e-13)[0]
        _, values, rotation = np.linalg.svd(self._root @ directions, full_matrices=False)
        informed = values > EMPTY * sizes.max()
        # Terms that share a learner get the same size, whatever their units.
        return directions @ rotation[informed].T / (np.sqrt(np.mean(values[informed] ** 2)) if informed.any() else 1)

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
            unit = np.eye(len(factor.coding(True)[1]))
            axes[code] = np.vstack([unit, -unit]) if factor.levels is None else np.arange(len(unit))
        picks = np.indices([len(axis) for axis in axes.values()]).reshape(len(axes), -1 if axes else 1)
        values = {code: axis[pick] for (code, axis), pick in zip(axes.items(), picks, strict=True)}
        return self._encoding.matrix(values, picks.shape[1])

    def _ridge(self, codes: frozenset[str], own: Array, margins: Array) -> Array:
        """Return coefficients for which ridge shrinks the effects of all levels alike, whichever is the reference."""
        grid = self._on_grid(codes)
        within = linalg.orth(np.column_stack([np.full(len(grid), float(self.constant is not None)), grid[:, margins]]))
        _, values, rotation = np.linalg.svd(grid[:, own] - within @ (within.T @ grid[:, own]), full_matrices=False)
        return rotation.T * np.divide(1.0, values, out=np.zeros(len(values)), where=values > 1e-9)
