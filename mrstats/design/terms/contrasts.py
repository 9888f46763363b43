"""The linear functions of a design's coefficients that stand for a term, or for two of its levels."""

from __future__ import annotations

import itertools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from mrstats.common.errors import FormulaError
from mrstats.common.typing import Array
from mrstats.design.design import Design
from mrstats.design.formulas.formula import Term
from mrstats.design.terms.aliases import ROUNDING


def plain_terms(design: Design) -> list[Term]:
    """Return the terms that have columns and no penalty, those whose columns were all dropped included."""
    if not design.n_cells:
        return []
    encoding = design.basis.encoding
    curved = {curve.term for curve in encoding.curves}
    return [term for term in dict.fromkeys(encoding.terms) if term.label not in curved]


def term_contrasts(design: Design, terms: Collection[Term]) -> Array:
    """Return rows (df, size) on the user's coefficients, which all give 0 if the formula can do without `terms`.

    What they share with other terms is left out, and so is a common level: ``0 + sex`` is tested as ``sex`` is.
    """
    encoding = design.basis.encoding
    own = np.flatnonzero([term in terms for term in encoding.terms])
    size = np.where(design.aliases.size > 0, design.aliases.size, 1.0)
    free = _free_changes(design, with_constant=all(term.factors for term in terms)) * size[:, None]
    free /= np.linalg.norm(free, axis=0)
    vectors, values, _ = np.linalg.svd(free[own])
    rank = int((values > ROUNDING).sum())
    rows = np.zeros((len(own) - rank, len(encoding.names)))
    rows[:, own] = vectors[:, rank:].T * size[own]
    return rows[:, design.basis.kept]


def _free_changes(design: Design, with_constant: bool) -> Array:
    """Return, as columns, the changes to all the coefficients that move no cell; and one that moves all alike."""
    aliases = design.aliases
    changes = np.zeros((len(aliases.size), len(aliases.repeated) + 1))
    changes[aliases.independent, :-1] = -aliases.recipes
    changes[aliases.repeated, :-1] = np.eye(len(aliases.repeated))
    if not (with_constant and design.spans_constant):
        return changes[:, :-1]
    changes[design.basis.kept, -1] = design.basis.transform @ design.level(1.0)
    return changes


class Pairs(NamedTuple):
    """The differences between a factor's levels: each later one less each earlier."""

    levels: list[object]
    coding: Array  # (n_levels, the term's coefficients)
    rows: Array  # (n_pairs, size), on the user's coefficients
    informed: Array  # whether each difference is free of dropped columns


def level_pairs(design: Design, term: Term) -> Pairs:
    """Return the differences between the levels of a term that is one factor."""
    encoding = design.basis.encoding
    factor = encoding.factors[term.factors[0]] if len(term.factors) == 1 else None
    if factor is None or factor.levels is None or factor.penalties is not None:
        raise FormulaError(f"Pairs of levels need a term that is a single factor, and {term.label} is not.")
    levels = factor.levels.tolist()
    coding = np.zeros((len(levels), len(encoding.names)))
    for run, parts in encoding.runs:
        if parts and run.stop > run.start and encoding.terms[run.start] == term:
            coding[:, run] = parts[0].columns(np.arange(len(levels)))
    pairs = [later - earlier for earlier, later in itertools.combinations(coding, 2)]
    rows = np.reshape(pairs, (len(pairs), len(encoding.names)))
    kept = design.basis.kept
    own = kept[[other == term for other in design.terms]]
    return Pairs(levels, coding[:, own], rows[:, kept], ~design.aliases.broken_by(rows))
