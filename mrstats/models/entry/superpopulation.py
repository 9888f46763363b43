"""POPAN's groups, and what is reported of each: its size, its arrivals and its numbers alive."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from mrstats.common.errors import DataError, FormulaError, suggest
from mrstats.common.floats import TINY
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.design.calendar.occasions import Occasions
from mrstats.design.cells import Cells
from mrstats.design.computed import Computed
from mrstats.design.formulas.expression import plain_columns
from mrstats.design.links import LOGIT, POSITIVE
from mrstats.design.quantity import LinearQuantity, Quantity
from mrstats.design.shares import ShareQuantity, known_odds
from mrstats.design.terms.factors import locate
from mrstats.estimate.abundance import FittedAbundance, Missed
from mrstats.estimate.fitting.information import NULL_LEAK, leans
from mrstats.estimate.likelihood import Likelihood
from mrstats.models.entry.shared import EntryLayout, Events
from mrstats.models.entry.tallied import TalliedLikelihood
from mrstats.problem.effects import Kinds, probability
from mrstats.problem.fieldwork.groups import Groups
from mrstats.problem.problem import Problem
from mrstats.problem.quantities import timed_columns
from mrstats.problem.specification import Specification


def entry_odds(fixed: Array) -> Array:
    """Return the odds that are not estimated, for the fixed values of pent, with being there at the start first."""
    return known_odds(np.column_stack([np.full(len(fixed), np.nan), fixed]), 0, "pent")


class SuperpopulationLayout(EntryLayout):
    """Histories whose strata are superpopulations, or parts of them where trees split the strata.

    Attributes
    ----------
    table : DataFrame
        The covariates of each stratum.
    n_seen : ndarray, shape (n_units,)
        The animals seen in each unit's superpopulation.
    """

    def __init__(
        self, name: str, data: CaptureHistories, spec: Specification, occasions: Occasions, groups: Sequence[str]
    ) -> None:
        super().__init__(name, data, spec, occasions, groups)
        units = self.units
        if individual := [*units.continuous, *(units.discrete.keys() & data.varying.keys())]:
            raise FormulaError(
                f"POPAN cannot use the individual covariate {individual[0]!r}, which is not known for the animals "
                "never seen. Make it a group (with a few classes, by C() or groups=), or fit Pradel or CJS, which can "
                "use it."
            )
        columns = {name: variable.levels[variable.codes[:, 0]] for name, variable in units.discrete.items()}
        self.table = pd.DataFrame(columns, index=pd.RangeIndex(units.n_strata))
        for column, missing in self.table.isna().items():
            if missing.any():
                where = data.describe_row(units.leaders[missing].min())
                raise DataError(
                    f"The group {column!r} is missing in {where}. Fill it in, or give such animals a level."
                )
        populations = Groups.of_units(units, units.discrete)
        self.n_seen = populations.total(units.weights)[populations.index]
        self._events: Events | None = None

    def events_for(self, pent: Cells) -> Events:
        """Return the kernels, given the cells of pent on this layout."""
        if self._events is None:
            entry_odds(pent.fixed)  # which refuses shares that cannot sum to 1
            given = ~np.isnan(pent.fixed)[self.units.stratum]
            self._events = self.events(["phi", "p", "pent", "N"], np.zeros(self.occasions.n), self.n_seen, given)
        return self._events


class _Odds(NamedTuple):
    """Some cells of pent: their log odds as functions of the coefficients, and which are fixed or uninformed."""

    matrix: Array
    fixed: Array
    uninformed: Array


class Superpopulation:
    """Makes the quantities of one POPAN problem."""

    def __init__(self, problem: Problem[SuperpopulationLayout]) -> None:
        self.problem = problem
        self.groups = problem.layout.table
        self.occasions = problem.occasions

    def _members(self, table: pd.DataFrame) -> Array:
        """Return whether each group belongs to each row of a table, going by the columns that they share."""
        member = np.ones((len(table), len(self.groups)), bool)
        for name in self.groups.columns.intersection(table.columns):
            member &= table[name].to_numpy(object)[:, None] == self.groups[name].to_numpy(object)
        known = member.any(axis=1)
        if not known.all():
            raise DataError(f"Row {known.argmin() + 1} of the table to predict at is no group of the data.")
        return member

    def _intervals_of(self, table: pd.DataFrame) -> pd.DataFrame:
        return _at_times(table, self.occasions.labels[:-1])

    def size(self, table: pd.DataFrame) -> Quantity:
        """Return N for the groups that each row of a table stands for."""
        problem = self.problem
        units = problem.units
        member = self._members(table)
        matrix, _ = problem.designs["N"].rows(plain_columns(self.groups), units.n_strata)
        size = FittedAbundance(table, Missed(self._chances_seen(), problem.coefficients.embed("N", matrix)), member)
        size.unbounded = member @ self._without_recaptures()
        return size

    def _chances_seen(self) -> list[tuple[Likelihood, Array]]:
        """Return each group's terms of a `Missed`: with a row for each group if its animals are alike."""
        problem = self.problem
        units = problem.units
        if isinstance(problem.likelihood, TalliedLikelihood):
            seen = problem.likelihood.seen_by_stratum()
            return [(seen, weights) for weights in np.diag(seen.weights)]
        seen = probability(problem, problem.layout.events_for(problem.cells["pent"]).seen)
        return [(seen, units.weights * (units.stratum == group)) for group in range(units.n_strata)]

    def _without_recaptures(self) -> Array:
        """Return whether each group has a p that no recapture, in it or in another group, bears on.

        Such data are fitted best if every animal is caught and then dies, but they say nothing about the number missed.
        """
        units = self.problem.units
        tally = self.problem.layout.tally
        released = tally.removed.sum(axis=1) < tally.animals
        lacking = released & (tally.recaptures == 0)  # where all are removed, the falling catches show p instead
        tied = self.problem.designs["N"].size < units.n_strata
        if not lacking.any() or (tied and not lacking.all()):
            return np.zeros(units.n_strata, bool)
        design = self.problem.designs["p"]
        rows = design.cell_rows()
        unknown = linalg.null_space(rows[np.unique(design.index[~lacking])])
        return np.asarray(lacking & leans(rows, unknown, NULL_LEAK)[design.index].any(axis=1))

    def entry(self, table: pd.DataFrame | None) -> Quantity:
        """Return pent at the rows of a user's table, or else at its distinct cells."""
        design = self.problem.designs["pent"]
        cells = design.distinct_cells() if table is None else table
        others = cells.drop(columns=timed_columns(design, cells))
        group = np.zeros(len(cells), int)
        if len(others.columns):
            group = others.groupby(list(others.columns), sort=False, dropna=False).ngroup().to_numpy()
        leaders = np.unique(group, return_index=True)[1]
        every = self._intervals_of(others.iloc[leaders])
        if table is None and "time" in cells:
            return self._shares(cells, self._odds_by_group(every), group, self._slots(cells))
        own = self._odds(cells)
        quantity = self._at_rows(cells, own, self._odds_by_group(every), group)
        quantity.uninformed |= own.uninformed & np.isnan(quantity.fixed)
        return quantity

    def _every_entry(self, cells: pd.DataFrame) -> Quantity:
        """Return pent at the `cells` that are all the intervals of each group."""
        group, slot = np.divmod(np.arange(len(cells)), self.occasions.n - 1)
        return self._shares(cells, self._odds_by_group(cells), group, slot)

    def _odds(self, table: pd.DataFrame) -> _Odds:
        design = self.problem.designs["pent"]
        frame = plain_columns(table)
        matrix, fixed = design.rows(frame, len(table))
        return _Odds(self.problem.coefficients.embed("pent", matrix), fixed, design.uninformed(frame, len(table)))

    def _odds_by_group(self, every: pd.DataFrame) -> _Odds:
        """Return the odds of a table that has every interval of each group, by (group, interval)."""
        shape = len(every) // (self.occasions.n - 1), self.occasions.n - 1
        return _Odds(*(part.reshape(shape + part.shape[1:]) for part in self._odds(every)))

    def _slots(self, table: pd.DataFrame) -> Array:
        slot = locate(pd.Index(self.occasions.labels[:-1]), table["time"].to_numpy())
        if (slot < 0).any():
            raise DataError(f"pent has no interval that starts at time {table['time'][slot < 0].iloc[0]}.")
        return slot

    def _shares(self, table: pd.DataFrame, odds: _Odds, group: Array, slot: Array) -> Quantity:
        """Return the shares of some intervals; the slot -1 is for the animals there at the start.

        A row is uninformed if any interval of its group is, since they all share one total.
        """
        matrix = np.pad(odds.matrix, ((0, 0), (1, 0), (0, 0)))
        quantity = ShareQuantity(table, matrix, entry_odds(odds.fixed), group, slot + 1)
        quantity.uninformed = odds.uninformed[group].any(axis=1) & np.isnan(quantity.fixed)
        return quantity

    def _at_rows(self, table: pd.DataFrame, own: _Odds, odds: _Odds, group: Array) -> Quantity:
        """Return pent. A row with a time takes the place of that interval among all those of its group."""
        design = self.problem.designs["pent"]
        if "time" in table:
            slot = self._slots(table)
            same = (odds.matrix[group, slot] == own.matrix).all(axis=1)
            same &= np.isclose(odds.fixed[group, slot], own.fixed, rtol=0.0, atol=0.0, equal_nan=True)
            # Any other row gets a copy of its group.
            n_groups = len(odds.fixed)
            used, copy = np.unique(np.where(same, group, n_groups + np.arange(len(table))), return_inverse=True)
            source = np.concatenate([np.arange(n_groups), group])[used]
            copies = _Odds(*(part[source] for part in odds))
            copies.matrix[copy, slot] = own.matrix
            copies.fixed[copy, slot] = own.fixed
            return self._shares(table, copies, copy, slot)
        if not set(timed_columns(design, table)) & set(design.variables):
            first_free = np.isnan(odds.fixed).argmax(axis=1)
            return self._shares(table, odds, group, first_free[group])
        # A row that is no interval of the study has its own odds against the share present at the start.
        at_start = self._shares(table, odds, group, np.full(len(table), -1))
        parts = [at_start, LinearQuantity(table, POSITIVE, own.matrix)]
        pent = Computed(table, LOGIT, parts, lambda share, odds: np.minimum(share * odds, 1.0), stacked=True)
        pent.fixed = own.fixed
        pent.uninformed = odds.uninformed[group].any(axis=1) & np.isnan(own.fixed)
        return pent

    def births(self) -> Quantity:
        """Return the arrivals of each group in each interval."""
        cells = self._intervals_of(self.groups)
        return Computed(cells, POSITIVE, [self.size(self.groups), self._every_entry(cells)], _births, stacked=True)

    def alive(self, by: list[str]) -> Quantity:
        """Return the population at each occasion, for each combination of the covariates `by`."""
        groups = self.groups
        occasions = self.occasions
        for name in by:
            if name not in groups:
                hint = suggest(name, groups)
                raise FormulaError(f"{name!r} is not a group of this model: name it in groups=. {hint}")
        rows = groups[by].drop_duplicates() if by else pd.DataFrame(index=pd.RangeIndex(1))
        member = self._members(rows)
        cells = self._intervals_of(groups)
        kinds = Kinds(self.problem, "phi", cells)
        removed = self.problem.layout.tally.removed
        if kinds.shared and removed[:, :-1].any():
            raise DataError(
                "The numbers alive cannot be worked out: animals were lost on capture, and the latent classes differ "
                "in both p and phi, so those that were lost had an unknown survival. estimates('N') is not affected."
            )

        def alive(size: Array, pent: Array, *of_phi: Array) -> Array:
            mass, phi = kinds.split(*of_phi)
            phi = phi.reshape(len(mass), *size.shape, -1) ** occasions.intervals
            return member @ np.maximum(_project(size, _births(size, pent), removed, mass, phi), 0.0)

        labels = _at_times(rows, occasions.labels)
        parts = [self.size(groups), self._every_entry(cells), *kinds.parts]
        return Computed(labels, POSITIVE, parts, alive, stacked=len(kinds.parts) == 1)


def _at_times(table: pd.DataFrame, times: Array) -> pd.DataFrame:
    """Return each row of a table at each of some times."""
    row = np.arange(len(table)).repeat(len(times))
    return table.take(row).reset_index(drop=True).assign(time=np.tile(times, len(table)))


def _births(size: Array, pent: Array) -> Array:
    return size[..., None] * pent.reshape(*size.shape, -1)


def _project(size: Array, births: Array, removed: Array, mass: Array, phi: Array) -> Array:
    """Return each group's numbers alive, given survival (kind, ..., group, interval) and the `mass` of each kind.

    Each kind of animal is followed as if it were the whole population, and loses its share of those removed.
    """
    by_kind = (size - births.sum(axis=-1))[None]
    totals = [by_kind[0]]
    for t in range(births.shape[-1]):
        share = by_kind / np.maximum(totals[-1], TINY) if len(by_kind) > 1 else 1.0
        by_kind = (by_kind - removed[:, t] * share) * phi[..., t] + births[..., t]
        totals.append(mass @ by_kind if len(mass) > 1 else by_kind[0])
    return np.stack(totals, axis=-1)
