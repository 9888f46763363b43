"""Pollock's robust design, with temporary emigration (Rankin et al. 2016)."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from mrstats._ext import HMMKernel, Kernel, Predictor, RecruitKernel
from mrstats.common.errors import DataError, FormulaError, IdentifiabilityWarning, warn
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import DOT, ONE, ZERO
from mrstats.data.simulate import animal_rows
from mrstats.design.design import Design, constant_predictor
from mrstats.design.quantity import Quantity
from mrstats.design.units import distinct
from mrstats.estimate.abundance import FittedAbundance, HorvitzThompson, Missed, NumberMissed
from mrstats.estimate.bootstrap.resample import PoissonWeights, Resampler, Stratified
from mrstats.estimate.likelihood import KernelLikelihood, Likelihood
from mrstats.estimate.states import KernelStates
from mrstats.models.closed.size import runaway_periods, split_animals
from mrstats.models.robust.augmented import CROWDED, Event, HiddenCount, share_entering
from mrstats.models.robust.census import COUNTS, Census
from mrstats.models.robust.chain import STATES, recruits_inside
from mrstats.models.robust.coverage import NEVER_CAUGHT, Coverage
from mrstats.models.robust.layout import RobustLayout
from mrstats.models.robust.likelihoods import (
    MOST_GROUPED_PRIMARIES,
    FullLikelihood,
    GroupedLikelihood,
    GroupedMixture,
    Patterns,
    Sizes,
)
from mrstats.models.robust.predictive import robust_tables
from mrstats.models.robust.simulate import draw_captures
from mrstats.problem.fieldwork.effort import refuse_uneven_dots
from mrstats.problem.fieldwork.losses import Rates
from mrstats.problem.fieldwork.records import never_recaptured
from mrstats.problem.identity import Subject
from mrstats.problem.possible import Outcomes
from mrstats.results.checks import Counts
from mrstats.results.display.summary import Table, number

if TYPE_CHECKING:
    from mrstats.results.fitted import Results


class RobustDesign(RobustLayout):
    """Pollock's robust design: closed secondary occasions within open primary periods.

    Between primary periods an animal survives with probability ``phi``. It then leaves the study area with probability
    ``gamma2`` if it was inside, and stays outside with probability ``gamma1`` if it was not. Animals inside are caught
    with probability ``p`` on each secondary occasion. Formulas may use the numbers ``primary`` and, for ``p``,
    ``secondary`` and ``b`` (1 if already caught in this primary period).

    Parameters
    ----------
    formula : str or list of str
    data : CaptureHistories or DataFrame
    primaries : list of int
        The number of secondary occasions in each primary period.
    movement : {"markov", "random", "none"}
        Random movement has one parameter, ``gamma``, in place of both.
    likelihood : {"conditional", "full", "full-capture"}
        The first, also called ``"first-capture"``, conditions on the primary period of first capture. The second adds
        the number missed in each period, ``f0``. The third pads the data to `M` animals, which enter the population
        with probability ``entry`` in each period. Only the first takes individual covariates other than groups.
    recruitment : {"eigenvector", "one-step-back", "random"}, optional
        For the full-capture likelihood, the share of recruits that start inside: the stationary share under the gammas
        (the default), the expected share of the animals already there, or a parameter ``inside``.
    M : int, optional
        For the full-capture likelihood; by default three times the animals seen.
    heterogeneity : str, int, or an object from `mrstats.mixing`, optional
        For the full-capture likelihood, a lifelong individual effect on ``p``: ``"normal"``, or a number of classes.
    intervals : sequence of float or {"years", "months", "weeks", "days"}, optional
        The time between each pair of primary periods. ``phi`` is per unit of time, and the gammas are not.
        A unit takes it from the periods' years, or from the dates of their first occasions.
    occasions : DataFrame, dict or list, optional
        Covariates and labels, with a row for each primary period or for each secondary occasion.
    age_classes, initial_age, links, fixed, engine, eval_env
        As for `CJS`.

    Examples
    --------
    >>> import mrstats as mr
    >>> model = mr.RobustDesign.from_formula("p ~ C(primary)", mr.datasets.porpoises(), primaries=[4] * 5)
    >>> model.fit().abundance().primary.tolist()
    [1, 2, 3, 4, 5]
    """

    _population_parameters = ("f0", "entry")

    # The likelihood.

    def _kernel_designs(self) -> dict[str, str | float]:
        """Return the design behind each of the kernel's parameters, or its constant value."""
        stand_in: str | float = "gamma" if self._movement == "random" else 0.0
        return {k: k if k in self._parameters else stand_in if "gamma" in k else 1.0 for k in self._chain.n_slots}

    def _wrap(self) -> Callable[[Kernel], Kernel] | None:
        """Return what works out where recruits start, if the gammas decide it."""
        one_step = self._recruitment == "one-step-back"
        return partial(RecruitKernel, one_step=one_step) if self._chain.lead_in else None

    @property
    def _codes(self) -> Array:
        if "codes" not in self._shared:
            self._shared["codes"] = self._chain.codes(self._caught, self._stop)
        return self._shared["codes"]

    @property
    def _trellis_kernel(self) -> HMMKernel:
        if "kernel" not in self._shared:
            self._shared["kernel"] = self._chain.trellis.kernel(self._codes)
        return self._shared["kernel"]

    def _parts(self, kernel: Kernel) -> tuple[Kernel, list[str | Predictor], Array]:
        """Return the arguments of `_kernel_likelihood` for a kernel of the trellis."""
        n_slots, n_strata, wrap = self._chain.n_slots, self._units.n_strata, self._wrap()
        if "blocks" not in self._shared:
            self._shared["blocks"] = self._units.blocks(sum(n_slots.values()))
        names = [
            own if isinstance(own, str) else constant_predictor(own, (n_strata, n_slots[name]))
            for name, own in self._kernel_designs().items()
        ]
        return wrap(kernel) if wrap else kernel, names, self._shared["blocks"]

    @property
    def _groupable(self) -> bool:
        p, periods = self._designs["p"], self._occasions
        return (
            all(design.columns.width == 1 for design in self._designs.values())
            and p.link.name == "logit"
            and not (self._chain.behaviour or (p.cells.fixed > 0).any() or self._histories.lost.any())
            and periods.n_primaries <= MOST_GROUPED_PRIMARIES
        )

    def _make_likelihood(self) -> Likelihood:
        if self._chain.entry:
            self._refuse_unknowable("entry", list(self._designs))
        parts = self._parts(self._trellis_kernel)
        if not self._groupable:
            likelihood = self._kernel_likelihood(*parts)
        else:
            if "patterns" not in self._shared:
                self._shared["patterns"] = Patterns(self._chain, self._units, self._caught, self._wrap())
            effects = [self._heterogeneity.effects(self._coefficients)] if self._heterogeneity else []
            likelihood = (GroupedMixture if effects else GroupedLikelihood)(
                self._coefficients, self._units.weights, *parts, *effects, patterns=self._shared["patterns"]
            )
        return FullLikelihood(likelihood, self._sizes()) if self._kind == "full" else likelihood

    def _group_of_units(self, names: list[str]) -> tuple[Array, Array]:
        """Return each unit's combination of the discrete covariates `names`, and a unit with each."""
        units = self._units
        return distinct((units.discrete[name].codes[units.stratum, 0] for name in names), len(units))

    def _sizes(self) -> Sizes:
        periods = self._occasions
        group, leaders = self._group_of_units(self._refuse_unknowable("f0", ["p"]))
        refuse_uneven_dots(self._gaps, self._units, group)

        def rows(name: str, slots: Array) -> tuple[Array, Array]:
            design = self._designs[name]
            cell = design.index[self._units.stratum[leaders, None], slots].ravel()
            return self._coefficients.embed(name, design.cell_rows()[cell]), design.fixed[cell]

        edges = (np.arange(len(leaders))[:, None] * periods.n + periods.edges[:-1]).ravel()
        missed, p = rows("f0", np.arange(periods.n_primaries)), rows("p", self._chain.p_slot[:-1])
        return Sizes(group, periods.any_in_primary(self._caught), *missed, self._designs["p"].link, *p, edges)

    def _impossible(self, theta: Array) -> DataError:
        impossible = self._units.source[~np.isfinite(self._likelihood.by_unit(theta))]
        if len(impossible) and impossible.min() >= len(self._histories.freq):
            return DataError(
                "fixed= makes it certain that every animal is seen, so there can be no histories of zeros."
            )
        return super()._impossible(theta)

    def _outcomes(self) -> Outcomes:
        """Let a first capture be at any occasion of its primary period, or of the study if entry is modelled."""
        primary = self._occasions.primary
        return Outcomes(True, *self._death_coding(), period=np.zeros_like(primary) if self._chain.entry else primary)

    def _on_variants(self, data: CaptureHistories) -> Self:
        roomy = self._with_designs({})
        roomy._size = (data.n_animals + 1) * self._original.n_animals  # so that the smallest group's share is enough
        return RobustLayout._on_variants(roomy, data)

    def _resampler(self) -> Resampler:
        if self._kind == "full-capture":
            return Stratified(self._units.weights, self._group_of_units(self._refuse_unknowable("entry", []))[0])
        return PoissonWeights(self._units.weights) if self._kind == "full" else super()._resampler()

    def _subject(self) -> Subject:
        primaries = np.diff(self._occasions.edges).tolist()
        kind = f"a RobustDesign model with primaries={primaries} and the {self._kind} likelihood"
        if self._chain.entry:
            return Subject(f"{kind} with M={self._size}")
        groups = tuple(sorted(self._refuse_unknowable("f0", []))) if self._kind == "full" else ()
        return Subject(kind, groups, f" with f0 by {', '.join(groups)}" if groups else "")

    # Abundance and recruits.

    def _by_period(self, by: list[str]) -> tuple[pd.DataFrame, list[tuple[int, Array]]]:
        """Return a row for each group and primary period, with the period and the group's animals in each unit."""
        if self._kind == "conditional":
            labels, weights = split_animals(self._units, by)
        else:
            size = "f0" if self._kind == "full" else "entry"
            for name in (name for name in by if name not in self._refuse_unknowable(size, [])):
                raise FormulaError(f"For numbers by {name!r}, add the formula '{size} ~ 0 + time:C({name})'.")
            group, leaders = self._group_of_units(by)
            labels = pd.DataFrame(self._cells[size].values(by, leaders), index=range(len(leaders)))
            weights = [self._units.weights * (group == g) for g in range(len(leaders))]
        clock = self._occasions.clock
        labels = labels.rename(columns=lambda name: f"{name}_" if name in clock else name)
        labels = labels.merge(pd.DataFrame(clock), how="cross")
        return labels, [(t, own) for own in weights for t in range(self._occasions.n_primaries)]

    def _hidden_count(self, by: list[str], name: str) -> HiddenCount:
        labels, rows = self._by_period(by)
        known = self._occasions.any_in_primary(self._caught)
        at_large = self._occasions.edges[:-1] <= self._stop[:, None]
        if name == "recruits":
            known[:, 1:] = False
        terms = [(Event(name, t), own * (at_large & ~known)[:, t], float(own @ known[:, t])) for t, own in rows]
        strata = np.array([np.bincount(self._units.stratum, own) > 0 for _, own in rows])
        draw = partial(self._census.draw, name, strata, np.array([t for t, _ in rows]))
        return HiddenCount(labels, self._likelihood, terms, self._with_events, draw)

    def _with_events(self, *events: Event) -> Likelihood:
        """Return the likelihood of the histories together with some things that happened to the animal."""
        chain = self._chain
        pins = {"N": chain.inside_at, "alive": chain.alive_at, "recruits": chain.entering_at}
        codes = self._codes
        for event in events:
            codes = pins[event.name](codes, event.period)
        return self._kernel_likelihood(*self._parts(chain.trellis.kernel(codes)))

    @cached_property
    def _census(self) -> Census:
        return Census(self)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_census"}

    def _abundance(self, by: list[str]) -> Quantity:
        if note := self._coverage(by).note:
            warn(note)
        return self._inside(by)

    def _coverage(self, by: list[str]) -> Coverage:
        """Return how far the surveys of each primary period reached the animals of each group of `by`."""
        if self._kind != "conditional" or (self._histories.codes.min() > DOT and not self._spec.rules["p"]):
            return Coverage()
        split_animals(self._units, by)  # which refuses what is no covariate
        return Coverage.of(self._histories, self._occasions, self._out_of_reach(), self._records, by)

    def _inside(self, by: list[str]) -> Quantity:
        """Return the number of animals inside, by group and primary period."""
        if self._chain.entry:
            return self._hidden_count(by, "N")
        labels, rows = self._by_period(by)
        if isinstance(self._likelihood, FullLikelihood):
            group = self._likelihood.sizes.group
            period = np.arange(self._occasions.n_primaries)
            member = np.array([np.outer(np.bincount(group, own) > 0, period == t).ravel() for t, own in rows])
            return FittedAbundance(labels, self._missed(), member)
        terms = self._seen_in(rows)
        some = np.array([weights.any() for _, weights in terms])  # the estimator needs an animal to count from
        some[self._coverage(by).withheld] = False
        if not some.any():
            raise DataError("In every primary period some animals were not looked for. Use abundance(by=...).")
        return HorvitzThompson(labels[some].reset_index(drop=True), [t for t, s in zip(terms, some, strict=True) if s])

    def _seen_in(self, rows: list[tuple[int, Array]]) -> list[tuple[Likelihood, Array]]:
        """Return the terms of a `HorvitzThompson` for the rows of `_by_period`."""
        weights = self._units.weights
        blocks = self._parts(self._trellis_kernel)[2]
        kernel = self._chain.seen_kernel(len(weights))
        seen = self._occasions.any_in_primary(self._caught)
        chances = [
            KernelLikelihood(self._coefficients, weights, kernel, ["p"], blocks * [1, 1, 1, 0] + [0, 0, 0, t])
            for t in range(self._occasions.n_primaries)
        ]
        return [(chances[t], own * seen[:, t]) for t, own in rows]

    def _missed(self) -> Missed:
        assert isinstance(self._likelihood, FullLikelihood)
        sizes = self._likelihood.sizes
        groups = [self._units.weights * (sizes.group == group) for group in range(sizes.group.max() + 1)]
        rows = [(t, own) for own in groups for t in range(self._occasions.n_primaries)]
        return Missed(self._seen_in(rows), sizes.matrix, sizes.fixed)

    def _quantity(self, name: str | None, exog: Any = None) -> Quantity:
        if name not in COUNTS or exog is not None:
            quantity = super()._quantity(name, exog)
            return NumberMissed(quantity, self._missed()) if self._parameter(name) == "f0" else quantity
        if name != "N" and not self._chain.entry:
            what = {"alive": "The numbers alive", "recruits": "Recruits"}[name]
            raise FormulaError(f"{what} are estimated only with likelihood='full-capture'.")
        by = [] if self._kind == "conditional" else self._refuse_unknowable("entry" if self._chain.entry else "f0", [])
        return self._abundance(by) if name == "N" else self._hidden_count(by, name)

    # Hidden states and simulation.

    def _probabilities(
        self, designs: Mapping[str, Design], theta: Array, units: Array, shifts: Mapping[str, Array]
    ) -> list[Array]:
        """Return the parameters of the trellis, each of shape (n_slots, len(units))."""
        where, n_slots = self._coefficients.slices, self._chain.n_slots
        values = {
            name: designs[own].values(theta[where[own]], shifts.get(own, 0.0), units)
            if isinstance(own, str)
            else np.full((n_slots[name], len(units)), own)
            for name, own in self._kernel_designs().items()
        }
        if self._chain.lead_in:
            values["inside"] = recruits_inside(values["gamma2"], values["gamma1"], self._recruitment == "one-step-back")
        return list(values.values())

    def _states(self, theta: Array) -> KernelStates:
        periods, kernel = self._occasions, self._trellis_kernel
        span = self._units.start, periods.primary[self._stop] + 1
        values, nodes = partial(self._probabilities, self._designs, theta), self._nodes(theta)
        return KernelStates(STATES[: kernel.n_states], periods.clock, *span, kernel, values, nodes, self._chain.layers)

    def _lifelong_designs(self) -> Mapping[str, Design]:
        """Return the designs on cells that go on to the last period, since a simulated animal may not be lost."""
        if not self._histories.lost.any():
            return self._designs
        end = np.full(len(self._units), self._occasions.n_primaries - 1)
        own = {name for name in self._kernel_designs().values() if isinstance(name, str)}
        try:
            return {name: self._designs[name].on(self._cells_until(name, end)) for name in own}
        except DataError as error:
            raise DataError(f"Simulation needs the covariates beyond a loss on capture. {error}") from None

    def _predictive_tables(self, thetas: Array, rng: np.random.Generator, progress: bool | None) -> list[Counts]:
        return robust_tables(self, thetas, rng, progress)

    def _simulate(self, theta: Array, rng: np.random.Generator) -> CaptureHistories:
        data, units, designs = self._histories, self._units, self._lifelong_designs()
        rows = animal_rows(rng.poisson(data.freq) if self._kind == "full" else data.freq, data.n_occasions)
        unit = units.of_row[rows]
        if self._chain.entry:  # each of the M takes the covariates of a real animal of its stratum
            order, real = np.argsort(units.stratum[unit], kind="stable"), np.bincount(units.stratum[unit])
            stratum = np.repeat(units.stratum, units.weights.astype(np.int64))
            pick = order[(np.cumsum(real) - real)[stratum] + rng.integers(real[stratum])]
            rows, unit = rows[pick], unit[pick]
        column, chosen, shifts = unit, np.arange(len(units)), {}
        if self._heterogeneity:
            shifts = self._heterogeneity.draw(self._coefficients, theta, len(rows), rng)
            column, chosen = np.arange(len(rows)), unit
        values = dict(zip(self._chain.n_slots, self._probabilities(designs, theta, chosen, shifts), strict=True))
        first = None if self._chain.entry else units.start[unit]
        caught, lost = draw_captures(self._chain, values, column, first, self._loss_rates().like(rows), rng)
        dots = self._effort().dots[rows]
        seen = caught.any(axis=1)
        if not seen.any():
            raise DataError("No animal was caught in the simulation.")
        return self._like_rows(rows[seen], np.where(caught, ONE, np.where(dots, DOT, ZERO))[seen], lost=lost[seen])

    def _simulate_population(self, theta: Array, rng: np.random.Generator) -> tuple[CaptureHistories, Array]:
        """Let each animal arrive in the period of its first capture: inside, unless the model says otherwise."""
        if self._aged:
            raise FormulaError("A planned robust design cannot use age or cohort, which count from first capture.")
        data, periods = self._histories, self._occasions
        rows, inside = animal_rows(data.freq, data.n_occasions), np.zeros(periods.n_primaries)
        shifts = self._heterogeneity.draw(self._coefficients, theta, len(rows), rng) if self._heterogeneity else {}
        own = self._probabilities(self._designs, theta, self._units.of_row[rows], shifts)
        entry = np.arange(periods.n_primaries)[:, None] == periods.primary[self._records.first[rows]]
        values = {"inside": np.ones(entry.shape), **dict(zip(self._chain.n_slots, own, strict=True)), "entry": entry}
        no_losses = Rates.never(len(rows), periods.n)
        caught, _ = draw_captures(self._chain, values, np.arange(len(rows)), None, no_losses, rng, inside)
        seen = caught.any(axis=1)
        return self._like_rows(rows[seen], caught[seen]), inside

    # The summary.

    def _crowding(self, thetas: Array) -> list[str]:
        """Return a warning if nearly all of the M animals enter, in more than a few of `thetas`."""
        if not self._chain.entry:
            return []
        some = thetas[:: -(-len(thetas) // 400)]
        shares = [share_entering(self._coefficients, theta) for theta in some]
        if (share := np.quantile(shares, 0.975)) < CROWDED:
            return []
        return [
            f"Up to {share:.0%} of the M={self._size:,} animals enter the population, so M may be holding the "
            f"estimates down. Try M={2 * self._size}; if that fills up too, the data do not bound the population."
        ]

    def _totals(self) -> Quantity | None:
        """Return the abundance in the periods that have one, without a warning for the others; None if none has."""
        try:
            return self._inside([])
        except DataError:
            return None

    def _uncatchable(self, theta: Array) -> str | None:
        """Return a warning if a total is given for a period in which some animals have an estimated p of 0."""
        cells, slots, unit = self._cells["p"], self._chain.p_slot[:-1], self._units.of_row
        at_large = (slots >= cells.start[:, None]) & (slots < cells.stop[:, None])
        p = self._designs["p"].values(theta[self._coefficients.slices["p"]])
        never = at_large & (p[slots].T < NEVER_CAUGHT)
        coverage = Coverage.of(self._histories, self._occasions, never[unit], self._records, [])
        periods = np.setdiff1d(coverage.withheld, self._coverage([]).withheld) + 1
        if not len(periods):
            return None
        return (
            f"In primary period {', '.join(map(str, periods))} some of the animals have an estimated p of 0, so the "
            "total leaves out all those like them. If nobody looked for them, write dots in their histories."
        )

    def _warnings(self, results: Results) -> list[tuple[str, type[Warning]]]:
        found: list[tuple[str, type[Warning]]] = [(note, UserWarning) for note in self._crowding(results._theta[None])]
        total = self._totals() if results._fit.information.flat.size else None
        doubt = never_recaptured(self._histories)
        if doubt is None and total is not None and not self._chain.entry:  # there it is M that fills up
            doubt = runaway_periods(total, results._theta)
        if doubt:
            found.append((doubt, IdentifiabilityWarning))
        if total is not None and self._kind == "conditional" and (doubt := self._uncatchable(results._theta)):
            found.append((doubt, IdentifiabilityWarning))
        return [*found, *super()._warnings(results)]

    def _posterior_notes(self, thetas: Array) -> list[str]:
        return [*self._crowding(thetas), *super()._posterior_notes(thetas)]

    def _summary_tables(self, results: Results, alpha: float) -> list[Table]:
        rows = []
        if (total := self._totals()) is None:
            return []
        for row in results._infer(total, alpha, False).beside(total.labels).itertuples():
            rest = [row.status, "", ""] if np.isnan(row.se) else [number(v, 2) for v in (row.se, row.lower, row.upper)]
            rows.append([f"primary {row.primary}", number(row.estimate, 2), *rest])
        return [Table(["Animals inside", "estimate", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], rows)]

    def _notes(self, results: Results) -> list[str]:
        empty = np.flatnonzero(~self._occasions.any_in_primary(self._caught).any(axis=0)) + 1
        notes = super()._notes(results)
        if skipped := self._coverage([]).note:
            notes = [skipped, *notes]
        if self._kind != "conditional" or not len(empty):
            return notes
        note = f"No animal was seen in primary period {', '.join(map(str, empty))}, which therefore has no abundance."
        return [note, *notes]

    def _facts(self) -> list[tuple[str, object]]:
        size = [("Augmented to (M)", f"{self._size:,}")] * self._chain.entry
        return [*super()._facts(), ("Primary periods", self._occasions.n_primaries), *size]

    def _formula_lines(self) -> list[str]:
        recruits = f"; recruitment: {self._recruitment}" * (self._chain.entry and self._chain.moves)
        return [*super()._formula_lines(), f"Likelihood: {self._kind}; movement: {self._movement}{recruits}"]
