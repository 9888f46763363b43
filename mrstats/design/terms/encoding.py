"""The columns of a formula: which factors each multiplies, what it is called, and how it is penalised."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from patsy.redundancy import pick_contrasts_for_term

from mrstats.common.errors import FormulaError
from mrstats.common.limits import MAX_COEFFICIENTS, check_limit
from mrstats.common.typing import Array
from mrstats.design.formulas.formula import Formula, Term
from mrstats.design.terms.factors import Factor, Smooth


class Part(NamedTuple):
    """One factor's share in a run of columns."""

    code: str
    coding: Array | None  # from the factor's levels to its columns; None for numbers
    pick: Array  # which of the factor's columns each column of the run uses

    def columns(self, values: Array) -> Array:
        """Return the share of each column, given what the factor evaluated to."""
        return values[:, self.pick] if self.coding is None else self.coding[:, self.pick][values]


@dataclass(frozen=True)
class Curve:
    """A penalised set of columns: one curve, surface or random effect."""

    label: str
    term: str
    columns: Array
    penalties: Array  # (n_penalties, len(columns)): the diagonal of each, which is 0 on a curve's polynomial part
    penalty_labels: tuple[str, ...]
    random: bool


class Encoding:
    """The columns of a formula whose factors have learnt their levels and knots.

    Attributes
    ----------
    names, terms : list
        The name and the term of each column.
    runs : list of (slice, list of Part)
        Each run of columns is the product of its parts.
    curves : list of Curve
    empty : list of str
        Terms that have no column, because a factor has a single level.
    """

    def __init__(self, formula: Formula, factors: Mapping[str, Factor]) -> None:
        self.factors = dict(factors)
        self.names: list[str] = []
        self.terms: list[Term] = []
        self.runs: list[tuple[slice, list[Part]]] = []
        self.curves: list[Curve] = []
        self.empty: list[str] = []
        plain, penalised = self._sort([term for term in formula.terms if set(term.factors) <= factors.keys()])
        coded: dict[frozenset[str], set[object]] = {}
        for term in plain:
            self._add_plain(term, coded)
        for term in penalised:
            self._add_curves(term)

    def _sort(self, terms: list[Term]) -> tuple[list[Term], list[Term]]:
        """Return the plain terms, with those that the centred curves need beside them, and the penalised terms."""
        plain = {frozenset(term.factors): term for term in terms if not self._penalised(term)}
        penalised = []
        for term in filter(self._penalised, terms):
            (code,) = self._penalised(term)
            others = frozenset(term.factors) - {code}
            if isinstance(self.factors[code], Smooth):
                plain.setdefault(others, Term(tuple(c for c in term.factors if c != code), term.learner))
                # A curve for each level leaves no place for a common curve, which would favour one level or shrink all.
                if any(self._splits_by_level(other, term) for other in terms):
                    continue
            penalised.append(term)
        return sorted(plain.values(), key=lambda term: len(term.factors)), penalised

    def _splits_by_level(self, other: Term, term: Term) -> bool:
        """Return whether `other` is `term` times further factors, all of which have levels."""
        if not set(term.factors) < set(other.factors):
            return False
        extra = set(other.factors) - set(term.factors)
        return all(self.factors[code].levels is not None for code in extra)

    def _penalised(self, term: Term) -> list[str]:
        codes = [code for code in term.factors if self.factors[code].penalties is not None]
        if len(codes) > 1:
            raise FormulaError(
                f"The term {term.label} multiplies two penalised terms. Use te(x, z) for a surface, bs(x) * g for a "
                "curve for each level, or re(g, h) for combinations of levels."
            )
        return codes

    def _add(self, term: Term, full: dict[str, bool]) -> slice:
        """Add the products of the factors' columns, the first factor varying fastest."""
        codings = {code: self.factors[code].coding(is_full) for code, is_full in full.items()}
        shape = [len(suffixes) for _, suffixes in codings.values()]
        advice = f"The term {term.label} has too many levels: is one of its variables an id?"
        check_limit(len(self.names) + math.prod(shape), MAX_COEFFICIENTS, "coefficients", advice)
        picks = np.indices(shape[::-1]).reshape(len(shape), math.prod(shape))[::-1]
        labels = [[code + suffix for suffix in suffixes] for code, (_, suffixes) in codings.items()]
        names = itertools.product(*reversed(labels))
        run = slice(len(self.names), len(self.names) + picks.shape[1])
        self.names += [":".join(name[::-1]) or "Intercept" for name in names]
        self.terms += [term] * picks.shape[1]
        parts = [Part(code, coding, pick) for (code, (coding, _)), pick in zip(codings.items(), picks, strict=True)]
        self.runs.append((run, parts))
        return run

    def _add_plain(self, term: Term, coded: dict[frozenset[str], set[object]]) -> None:
        """Add the columns that earlier terms lack. `coded` is patsy's record of those, by their numeric factors."""
        numeric = frozenset(code for code in term.factors if self.factors[code].levels is None)
        before = len(self.names)
        shim = SimpleNamespace(factors=term.factors)
        for full in pick_contrasts_for_term(shim, numeric, coded.setdefault(numeric, set())):
            present = numeric | full.keys()
            self._add(term, {code: full.get(code, True) for code in term.factors if code in present})
        if len(self.names) == before and any(self.factors[code].full_width == 1 for code in term.factors):
            self.empty.append(term.label)

    def _add_curves(self, term: Term) -> None:
        (code,) = self._penalised(term)
        factor = self.factors[code]
        assert factor.penalties is not None
        run = self._add(term, dict.fromkeys([code, *term.factors], True))
        own = code + factor.coding(True)[1][0]
        for columns in np.arange(run.start, run.stop).reshape(-1, factor.penalties.shape[1]):
            label = code + self.names[columns[0]][len(own) :]
            labels = [f"{label}[{e.code}]" for e in factor.expressions] if len(factor.penalties) > 1 else [label]
            random = not isinstance(factor, Smooth)
            self.curves.append(Curve(label, term.label, columns, factor.penalties, tuple(labels), random))

    def matrix(self, values: Mapping[str, Array], n: int) -> Array:
        """Return the columns, shape (n, len(names)), multiplying only the factors that `values` has."""
        out = np.ones((n, len(self.names)))
        for run, parts in self.runs:
            for part in parts:
                if part.code in values:
                    out[:, run] *= part.columns(values[part.code])
        return out

    def penalised_columns(self) -> Array:
        """Return whether each column is penalised."""
        mask = np.zeros(len(self.names), bool)
        for curve in self.curves:
            mask[curve.columns] = curve.penalties.any(axis=0)
        return mask

    def kept_curves(self, kept: Array, scale: Array) -> list[Curve]:
        """Return the curves in terms of the columns `kept`, each multiplied by its `scale`."""
        curves = []
        for curve in self.curves:
            present = np.isin(curve.columns, kept)
            columns = np.searchsorted(kept, curve.columns[present])
            penalties = curve.penalties[:, present] * scale[columns] ** 2
            if penalties.any():
                curves.append(replace(curve, columns=columns, penalties=penalties))
        return curves
