"""The Jolly-Seber model with a superpopulation (Schwarz and Arnason 1996)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from mrstats._ext import EntryKernel, Kernel
from mrstats.common.errors import DataError, FormulaError, IdentifiabilityWarning, suggest
from mrstats.common.typing import Array
from mrstats.data.simulate import animal_rows
from mrstats.design.coefficients import Coefficients
from mrstats.design.computed import Computed
from mrstats.design.design import Design
from mrstats.design.formulas.expression import plain_columns
from mrstats.design.formulas.formula import Formula
from mrstats.design.links import LOGIT, MULTINOMIAL, POSITIVE
from mrstats.design.quantity import LinearQuantity, Quantity
from mrstats.design.shares import ShareQuantity, known_odds, shares
from mrstats.design.terms.factors import locate
from mrstats.design.units import Units, distinct
from mrstats.estimate.abundance import FittedAbundance, Missed
from mrstats.estimate.fitting.information import NULL_LEAK, leans
from mrstats.estimate.likelihood import KernelLikelihood, Likelihood
from mrstats.models.entry.shared import EntryLikelihood, EntryModel
from mrstats.models.structure import BEING_SEEN, prediction_table
from mrstats.models.survival.model import PHI, P
from mrstats.problem.fieldwork.records import never_recaptured
from mrstats.problem.identity import Subject
from mrstats.problem.individuals import are_animals, refuse
from mrstats.problem.specification import Parameter
from mrstats.results.quantities.lifetime import timed_columns

PENT = Parameter("Entry probability", ("b", "entry"), MULTINOMIAL, relinkable=False)
N = Parameter("Superpopulation", (), POSITIVE, variables=(), relinkable=False, nuisance=True)


class SuperpopulationLikelihood(EntryLikelihood):
    """POPAN's likelihood. Other weights scale each group's number never seen as they do its number seen.

    So the coefficients mean the same in a resample, and in a training set as in the animals held out from it.
    """

    def __init__(self, coefficients: Coefficients, units: Units, kernels: Sequence[Kernel], blocks: Array) -> None:
        whole, first_only, seen = kernels
        super().__init__(coefficients, units, whole, first_only, blocks)
        self.seen = KernelLikelihood(coefficients, units.weights, seen, self.names, blocks)

    def _observed_span(self, theta: Array, n: int, rng: np.random.Generator) -> Array:
        """Return combinations of the scores of the expected counts of the histories.

        The binomial for the number seen says a little about N and the chance of being seen apart from their product.
        That is no basis for an estimate, so it is not counted.
        """
        design, where = self.coefficients.designs["N"], self.coefficients.slices["N"]
        missed, seen = design.values(theta[where])[0], np.bincount(self.group, self.seen.weights)[self.group]
        present, span = self.weights != 0, np.zeros((n, len(theta)))
        for row in span:
            weights = rng.normal(size=len(present)) * present
            means = np.bincount(self.group, weights) / np.maximum(np.bincount(self.group, present), 1)
            level = means[self.group] * present
            row += (
                self.reweighted(weights - level).objective(theta)[1] + self.seen.reweighted(level).objective(theta)[1]
            )
            by_cell = np.bincount(design.index[self.group, 0], level * missed / (seen + missed), design.n_cells)
            row[where] += design.pull_back(by_cell)
        return span


class POPAN(EntryModel):
    """The Jolly-Seber model: survival ``phi``, capture ``p``, entry ``pent`` and the superpopulation ``N``.

    ``pent`` is the share of N that arrives in each interval, by a multinomial logit against being there at the start.
    Each combination of the covariates in use is a group with a superpopulation of its own, and the formula for N is
    that of the log of the number never seen. `abundance` gives the population at each occasion, and
    ``estimates("births")`` the arrivals in each interval.

    Parameters
    ----------
    formula : str or list of str
    data : CaptureHistories or DataFrame
    groups : str or list of str, optional
        Further covariates to form groups by. Fits can be compared only if they have the same groups.
    intervals, occasions, links, fixed, engine, eval_env
        As for `CJS`. There are no age variables and no continuous individual covariates, since neither is known for
        the animals never seen.

    Examples
    --------
    >>> import mrstats as mr
    >>> results = mr.POPAN.from_formula("phi ~ 1; p ~ sex; pent ~ 1; N ~ sex", mr.datasets.frogs()).fit()
    >>> list(results.estimates("N").sex)
    ['F', 'M']
    """

    _population_parameters = ("N",)

    def _own_parameters(self, formula: str | Sequence[str]) -> Mapping[str, Parameter]:
        return {"phi": PHI, "p": P, "pent": PENT, "N": N}

    def _make_units(self) -> Units:
        if self._spec.rules["N"]:
            raise FormulaError("N cannot be fixed in POPAN. For survival alone, fit CJS or Pradel.")
        units = super()._make_units()
        for name in (*units.continuous, *(units.discrete.keys() & self._histories.varying.keys())):
            raise FormulaError(
                f"POPAN cannot use the individual covariate {name!r}, which is not known for the animals never seen. "
                "Make it a group (with a few classes, by C() or groups=), or fit Pradel or CJS, which can use it."
            )
        self._group_table = pd.DataFrame(
            {name: v.levels[v.codes[:, 0]] for name, v in units.discrete.items()}, index=pd.RangeIndex(units.n_strata)
        )
        for name in self._group_table.columns[self._group_table.isna().any()]:
            where = self._histories.describe_row(units.leaders[self._group_table[name].isna()].min())
            raise DataError(f"The group {name!r} is missing in {where}. Fill it in, or give such animals a level.")
        group = distinct((v.codes[:, 0] for v in units.discrete.values()), units.n_strata)[0]  # trees split strata
        self._n_seen = np.bincount(group[units.stratum], units.weights)[group]
        return units

    def _bears_on_abundance(self, name: str) -> bool:
        return True

    def _design(self, name: str, formula: Formula) -> Design:
        design = super()._design(name, formula)
        if name == "N" and are_animals(self._units.stratum, self._units.weights):
            refuse(f"The grouping by {', '.join(self._group_table.columns)}", self._spec)
        return design

    def _start_value(self, name: str) -> float:
        if name == "N":
            return float(self._n_seen.mean() * 0.6 * (1 / super()._start_value("p") - 1))
        return 0.4 if name == "pent" else super()._start_value(name)

    def _known_odds(self, fixed: Array) -> Array:
        """Return the odds that are not estimated, for the fixed values of pent, with being there at the start first."""
        return known_odds(np.column_stack([np.full(len(fixed), np.nan), fixed]), 0, "pent")

    def _make_likelihood(self) -> Likelihood:
        shared, units, n = self._shared, self._units, self._occasions.n
        if "kernels" not in shared:
            fixed = self._cells["pent"].fixed
            self._known_odds(fixed)
            rest = np.zeros(n), self._occasions.intervals, self._n_seen[units.stratum], ~np.isnan(fixed)[units.stratum]
            shared["kernels"] = [*self._kernels("pent", *rest), EntryKernel("pent", None, *rest)]
            shared["blocks"] = units.blocks(3 * n)
        return SuperpopulationLikelihood(self._coefficients, units, shared["kernels"], shared["blocks"])

    def _subject(self) -> Subject:
        groups = list(self._group_table.columns)
        return Subject("a POPAN model", tuple(groups), f" with groups={groups}")

    def _comparable_options(self) -> dict[str, Any]:
        return {"groups": list(self._group_table.columns)}

    @property
    def _given(self) -> str | None:
        return BEING_SEEN

    def _log_probabilities(self, theta: Array) -> Array:
        """Take from each animal its share of the terms for those never seen, and its chance of being seen."""
        likelihood = self._likelihood
        assert isinstance(likelihood, SuperpopulationLikelihood)
        seen, missed, n = likelihood.seen.by_unit(theta), self._values(theta)["N"][0], self._n_seen[self._units.stratum]
        never = (
            missed * np.log(np.maximum(-np.expm1(seen), 1e-300))
            + special.gammaln(n + missed + 1)
            - special.gammaln(missed + 1)
        )
        return np.asarray(likelihood.by_unit(theta) - never / n - seen)

    def _entering(self, theta: Array, values: Mapping[str, Array]) -> Array:
        known = self._known_odds(self._cells["pent"].fixed)[self._units.stratum]
        return shares(np.where(np.isnan(known), np.pad(values["pent"].T, ((0, 0), (1, 0))), known)).T

    def _draw_rows(self, theta: Array, seen: Array, rng: np.random.Generator) -> Array:
        units, freq = self._units, self._histories.freq
        sizes = self._n_seen[units.stratum] + self._values(theta)["N"][0]
        group = np.where(freq > 0, units.stratum[units.of_row], -1)
        counts = np.zeros_like(freq)
        for g, unit in enumerate(np.searchsorted(units.stratum, np.arange(units.n_strata))):
            if not sizes[unit] < 1e15:
                raise DataError("N is without limit at these coefficients, so there is no population to simulate.")
            own, n = np.flatnonzero(group == g), rng.binomial(round(sizes[unit]), min(seen[unit], 1.0))
            counts[own] = rng.multinomial(n, freq[own] / freq[own].sum())
        return animal_rows(counts, self._occasions.n)

    def _members(self, table: pd.DataFrame) -> Array:
        """Return whether each group belongs to each row of a table, going by the columns that they share."""
        member = np.ones((len(table), len(self._group_table)), bool)
        for name in self._group_table.columns.intersection(table.columns):
            member &= table[name].to_numpy(object)[:, None] == self._group_table[name].to_numpy(object)
        if not member.any(axis=1).all():
            raise DataError(
                f"Row {member.any(axis=1).argmin() + 1} of the table to predict at is no group of the data."
            )
        return member

    def _superpopulation(self, table: pd.DataFrame) -> Quantity:
        likelihood, units, member = self._likelihood, self._units, self._members(table)
        assert isinstance(likelihood, SuperpopulationLikelihood)
        terms = [(likelihood.seen, units.weights * (units.stratum == group)) for group in range(units.n_strata)]
        matrix, _ = self._designs["N"].rows(plain_columns(self._group_table), units.n_strata)
        size = FittedAbundance(table, Missed(terms, self._coefficients.embed("N", matrix)), member)
        size.unbounded = member @ self._without_recaptures()
        return size

    def _without_recaptures(self) -> Array:
        """Return whether each group has a p that no recapture, in it or in another group, bears on.

        Such data are fitted best if every animal is caught and then dies, but they say nothing about the number missed.
        """
        units, design = self._units, self._designs["p"]
        records = self._unit_records
        recaptured = np.bincount(units.stratum, records.last > records.first) > 0
        released = np.bincount(units.stratum, ~units.data.lost[units.source]) > 0
        lacking = released & ~recaptured  # where all are removed, the falling catches show p instead
        tied = self._designs["N"].size < units.n_strata
        if not lacking.any() or (tied and not lacking.all()):
            return np.zeros(units.n_strata, bool)
        rows = design.cell_rows()
        unknown = linalg.null_space(rows[np.unique(design.index[~lacking])])
        return np.asarray(lacking & leans(rows, unknown, NULL_LEAK)[design.index].any(axis=1))

    def _intervals_of(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.merge(pd.DataFrame({"time": self._occasions.labels[:-1]}), how="cross")

    def _entry(self, table: pd.DataFrame) -> Quantity:
        """Return pent. A row is uninformed if any interval of its group is, since they all share one total."""
        design, quantity = self._designs["pent"], self._entry_shares(table)
        every = self._intervals_of(table.drop(columns=timed_columns(design, table)))
        uninformed = design.uninformed(plain_columns(every), len(every)).reshape(len(table), -1).any(axis=1)
        uninformed |= design.uninformed(plain_columns(table), len(table))
        quantity.uninformed = uninformed & np.isnan(quantity.fixed)
        return quantity

    def _entry_shares(self, table: pd.DataFrame) -> Quantity:
        """Return pent. A row with a time takes the place of that interval among all those of its group."""
        design, n, k = self._designs["pent"], len(table), self._occasions.n - 1
        timed, embed = timed_columns(design, table), self._coefficients.embed
        own, own_fixed = design.rows(plain_columns(table), n)
        others, group = table.drop(columns=timed), np.zeros(n, int)
        if len(others.columns):
            group = others.groupby(list(others.columns), sort=False, dropna=False).ngroup().to_numpy()
        every = self._intervals_of(others.iloc[np.unique(group, return_index=True)[1]])
        matrix, fixed = design.rows(plain_columns(every), len(every))
        matrix = np.pad(embed("pent", matrix).reshape(len(every) // k, k, -1), ((0, 0), (1, 0), (0, 0)))
        fixed, row = fixed.reshape(-1, k), np.arange(n)
        if "time" in table:
            slot = locate(pd.Index(self._occasions.labels[:-1]), table["time"].to_numpy())
            if (slot < 0).any():
                raise DataError(f"pent has no interval that starts at time {table['time'][slot < 0].iloc[0]}.")
            matrix, fixed = matrix[group], fixed[group]
            matrix[row, slot + 1], fixed[row, slot] = embed("pent", own), own_fixed
            return ShareQuantity(table, matrix, self._known_odds(fixed), row, slot + 1)
        if not set(timed) & set(design.variables):
            return ShareQuantity(table, matrix, self._known_odds(fixed), group, np.isnan(fixed).argmax(1)[group] + 1)
        # A row that is no interval of the study has its own odds against the share present at the start.
        at_start = ShareQuantity(table, matrix, self._known_odds(fixed), group, np.zeros(n, int))
        odds = LinearQuantity(table, POSITIVE, embed("pent", own))
        pent = Computed(table, LOGIT, [at_start, odds], lambda share, odds: np.minimum(share * odds, 1.0))
        pent.fixed = own_fixed
        return pent

    def _quantity(self, name: str | None, exog: Any = None) -> Quantity:
        groups = self._group_table
        if name == "births" and exog is None:
            cells = self._intervals_of(groups)
            parts = [self._superpopulation(groups), self._entry(cells)]
            return Computed(cells, POSITIVE, parts, lambda size, pent: size[:, None] * pent.reshape(len(size), -1))
        name = self._parameter(name)
        if name == "N":
            return self._superpopulation(groups if exog is None else prediction_table(exog))
        if name == "pent":
            return self._entry(self._designs[name].distinct_cells() if exog is None else prediction_table(exog))
        return super()._quantity(name, exog)

    def _abundance(self, by: list[str]) -> Quantity:
        groups, occasions, units = self._group_table, self._occasions, self._units
        for name in (name for name in by if name not in groups):
            raise FormulaError(f"{name!r} is not a group of this model: name it in groups=. {suggest(name, groups)}")
        rows = groups[by].drop_duplicates() if by else pd.DataFrame(index=pd.RangeIndex(1))
        member, cells = self._members(rows), self._intervals_of(groups)
        removed = np.zeros((len(groups), occasions.n))
        np.add.at(removed, (units.stratum, self._unit_records.last), units.weights * units.data.lost[units.source])

        def alive(size: Array, phi: Array, pent: Array) -> Array:
            phi, births = phi.reshape(len(size), -1) ** occasions.intervals, size[:, None] * pent.reshape(len(size), -1)
            population = [size - births.sum(axis=1)]
            for t in range(occasions.n - 1):
                population.append((population[t] - removed[:, t]) * phi[:, t] + births[:, t])
            return member @ np.maximum(np.column_stack(population), 0.0)

        parts = [self._superpopulation(groups), super()._quantity("phi", cells), self._entry(cells)]
        return Computed(rows.merge(pd.DataFrame({"time": occasions.labels}), how="cross"), POSITIVE, parts, alive)

    def _warnings(self, results: Any) -> list[tuple[str, type[Warning]]]:
        found = super()._warnings(results)
        if doubt := never_recaptured(self._histories):
            return [*found, (doubt, IdentifiabilityWarning)]
        groups = list(self._group_table.columns)
        if self._designs["N"].size >= len(self._group_table):
            return found
        message = (
            f"The formula for N ties together the numbers never seen in the groups by {', '.join(groups)}, as it does "
            f"in MARK. To give each group its own, write N ~ {' * '.join(groups)}."
        )
        return [*found, (message, UserWarning)]
