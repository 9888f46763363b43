"""The design of a multinomial logit, such that no fit depends on the order of the outcomes.

Where a distribution has no reference of its own, because staying is fixed or no outcome is special, every outcome that
is not fixed gets the formula's linear predictor. Letting the first of them stand in as the reference is the same model
only if the formula gives each outcome its own value, and only then is that done.
"""

from __future__ import annotations

import copy
import math
from dataclasses import replace

import numpy as np
import pandas as pd

from mrstats.common.errors import warn
from mrstats.common.legacy import Legacy
from mrstats.common.typing import Array
from mrstats.design.cells import Cells
from mrstats.design.design import Design
from mrstats.design.shares import ShareCells
from mrstats.design.terms.columns import independent_columns
from mrstats.design.units import distinct

EXAMPLES = 40  # of each kind of distribution: more than one term has columns of continuous covariates
MOST_UNITS = 5000  # to look for them in, besides one of each stratum and span


class SymmetricDesign(Design):
    """A design on cells in which no outcome stands in for a reference."""

    def on(self, cells: Cells) -> SymmetricDesign:
        """Return the design with the same coefficients on other cells."""
        assert isinstance(cells, ShareCells)
        own = replace(cells, stand_in=False) if cells.stand_in else cells
        return SymmetricDesign(self.formula, own, self.link, self.scope, self.start_value, self.basis)


def order_free(design: Design, legacy: Legacy) -> Design:
    """Return `design`, or the symmetric one with its formula if the stand-in for a reference changes the model."""
    cells = design.cells
    if not isinstance(cells, ShareCells) or cells.n_outcomes <= 2:
        return design
    every = replace(cells, stand_in=False)
    if (every.free == cells.free).all():
        return design
    symmetric = SymmetricDesign(design.formula, every, design.link, design.scope, design.start_value)
    unit, slots = _examples(every, design.variables)
    before, after = (_log_odds(one, unit, slots) for one in (design, symmetric))
    ranks = {len(_independent(matrix)) for matrix in (before, after, np.hstack([before, after]))}
    if len(ranks) == 1 and not symmetric.curves and not design.boost_only:
        return design
    if legacy.keeps(
        f"The formula for {cells.parameter} treats the first state in alphabetical order unlike the others, so the fit "
        "depends on the letters of the states. Build the model again from its formula."
    ):
        return design
    return _reduced(symmetric, after)


def _examples(cells: ShareCells, variables: list[str]) -> tuple[Array, Array]:
    """Return the units (n,) and the slots (n, n_outcomes) of some distributions of every kind that is needed."""
    units = cells.units
    k = cells.n_outcomes
    leaders = distinct([units.stratum, cells.start, cells.stop], len(units))[1]
    step = math.ceil(len(units) / MOST_UNITS)
    chosen = np.union1d(leaders, np.arange(0, len(units), step))
    starts = np.arange(0, cells.n_slots, k)
    place, run = np.nonzero((starts >= cells.start[chosen, None]) & (starts < cells.stop[chosen, None]))
    order = np.random.default_rng(0).permutation(len(place))
    unit = chosen[place[order]]
    slots = starts[run[order], None] + np.arange(k)
    stratum = units.stratum[unit]
    keys = list(cells.free[stratum[:, None], slots].T)
    for name in cells.discrete.keys() & set(variables):
        keys.append(np.broadcast_to(cells.discrete[name].codes, cells.shape)[stratum, slots[:, 0]])
    kind = distinct(keys, len(unit))[0]
    enough = EXAMPLES if cells.continuous.keys() & set(variables) else 1
    kept = pd.Series(kind).groupby(kind).cumcount().to_numpy() < enough
    return unit[kept], slots[kept]


def _log_odds(design: Design, unit: Array, slots: Array) -> Array:
    """Return the columns of the log odds of each outcome against the first that is not fixed."""
    cells = design.cells
    encoding = design.basis.encoding
    stratum = cells.units.stratum[unit, None]
    estimated = cells.free[stratum, slots]
    open_to_share = np.isnan(cells.fixed[stratum, slots])
    columns = np.zeros((*slots.shape, design.size))
    if estimated.any():
        frame = cells.values(design.variables, unit[np.nonzero(estimated)[0]], slots[estimated])
        values = {code: factor.evaluate(frame) for code, factor in encoding.factors.items()}
        columns[estimated] = encoding.matrix(values, int(estimated.sum()))[:, design.basis.kept]
    first = columns[np.arange(len(unit)), open_to_share.argmax(axis=1)]
    return np.asarray((columns - first[:, None])[open_to_share])


def _independent(matrix: Array) -> Array:
    """Return the columns that earlier ones do not span."""
    if not matrix.size:
        return np.zeros(0, int)
    return independent_columns(np.asarray(np.linalg.qr(matrix, mode="r")))[0]


def _reduced(design: SymmetricDesign, log_odds: Array) -> SymmetricDesign:
    """Return the design without the columns that change no odds, or change them as earlier ones do."""
    basis = design.basis
    penalised = basis.encoding.penalised_columns()[basis.kept]
    plain = np.flatnonzero(~penalised)
    kept = np.union1d(plain[_independent(log_odds[:, plain])], np.flatnonzero(penalised))
    idle = {term.label for term in design.terms if term.factors} - {design.terms[column].label for column in kept}
    if idle:
        warn(
            f"In the formula for {design.cells.parameter}, {', '.join(sorted(idle))} changes the odds of all the "
            "outcomes alike, and so has no effect. To give each outcome its own, multiply it by to_state (in psi) or "
            "by state (in pi)."
        )
    other = copy.copy(design)
    other.basis = replace(basis, kept=basis.kept[kept], transform=basis.transform[np.ix_(kept, kept)])
    return other.on(design.cells)
