"""The size of a closed population, from the conditional probabilities of capture (Farcomeni 2016)."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mrstats._ext import ClosedKernel
from mrstats.common.errors import DataError, FormulaError, IdentifiabilityWarning, suggest
from mrstats.common.typing import Array, Seed
from mrstats.data import CaptureHistories
from mrstats.data.codes import DOT, ONE, ZERO
from mrstats.data.simulate import animal_rows
from mrstats.design.calendar.occasions import TIME_VARIABLES, Occasions
from mrstats.design.cells import Cells
from mrstats.design.design import Design
from mrstats.design.formulas.formula import Formula, Term
from mrstats.design.links import POSITIVE
from mrstats.design.quantity import Quantity
from mrstats.design.units import Units, distinct
from mrstats.estimate.abundance import FittedAbundance, HorvitzThompson, Missed, NumberMissed
from mrstats.estimate.bootstrap.resample import Reweighting
from mrstats.estimate.fitting import fit as estimator
from mrstats.estimate.fitting.constraints import is_constrained
from mrstats.estimate.fitting.optimise import WarmStart
from mrstats.estimate.likelihood import KernelLikelihood, Likelihood
from mrstats.estimate.mixed import MixedLikelihood
from mrstats.estimate.parallel import check_count, one_blas_thread
from mrstats.models.base import Model
from mrstats.models.closed.em import ExpectationMaximisation
from mrstats.models.closed.lasso import bootstrap_lasso, fit_lasso
from mrstats.models.closed.likelihoods import CountLikelihood, FullLikelihood, Groups, PluggedIn
from mrstats.models.closed.partition import ClassRows, Partition
from mrstats.models.closed.past import PARTITION, PastCells, Slots, past_variables
from mrstats.models.closed.simulate import NumberSeenVaries, draw_captures, draw_seen
from mrstats.models.closed.size import doubt_about, split_animals
from mrstats.models.structure import BEING_SEEN
from mrstats.problem.fieldwork.effort import refuse_uneven_dots, unsurveyed
from mrstats.problem.fieldwork.records import Gaps, Records, check_codes, first_and_last, never_recaptured
from mrstats.problem.identity import Subject
from mrstats.problem.possible import Outcomes
from mrstats.problem.specification import Parameter
from mrstats.results.display.summary import Table, number
from mrstats.results.fitted import Results
from mrstats.results.lasso import LassoResults
from mrstats.results.lasso_bootstrap import LassoBootstrap

LIKELIHOODS = ("conditional", "full", "plug-in")
METHODS = ("direct", "em")
P = Parameter("Capture probability")
F0 = Parameter("Animals missed", link=POSITIVE, variables=(), relinkable=False, stands_for="N", nuisance=True)
PADDED_LOSSES = (
    "It takes the padding after a loss on capture for the effort that was made, so those animals have a wrong chance "
    "of being caught at all. Build the model again from its formula."
)


class Closed(Model):
    """A closed population: the capture probability ``p``, given what happened to the animal before, and abundance.

    Besides ``time``, ``Time`` and covariates, the formula may use ``b`` (1 if caught before), ``prev``, ``prev2``,
    ``prev3``, ... (1 if caught that many occasions ago), ``count`` (earlier captures), ``since`` (occasions since the
    last capture, and 0 before the first) and ``history`` (all earlier occasions, as text).

    Parameters
    ----------
    formula : str or list of str
    data : CaptureHistories or DataFrame
    heterogeneity : str, int, or an object from `mrstats.mixing`, optional
        An individual effect on ``p``: ``"normal"``, ``"t"``, ``"laplace"``, ``"beta"``, or a number of latent classes.
    likelihood : {"conditional", "full", "plug-in"}
        The first conditions on being caught. The second has the number missed, ``f0``, as a parameter; it takes no
        individual covariates but the groups in the formula for ``f0``. The third is the treatment of heterogeneity in
        Farcomeni (2016, equations 4 and 9), which underestimates abundance.
    partition : list of lists of str, or dict, optional
        Classes of partial histories, each with an intercept of its own in place of the formula's. ``""`` is the first
        occasion, and ``"*"`` all the histories that are not listed. A dict names the classes.
    constraints : array_like, shape (2**n_occasions - 1, n_constraints), optional
        The matrix C in ``C'beta = 0``, where beta holds an intercept for each partial history, in the order ``""``,
        ``0``, ``1``, ``00``, ``01``, ... These too replace the formula's intercept.
    occasions : DataFrame, dict or list, optional
        Labels, or a row for each occasion, with covariates and, in a column ``time``, labels.
    intervals : sequence of float or {"years", "months", "weeks", "days"}, optional
        The time between each pair of occasions, which only ``Time`` uses. A unit takes it from their dates.
    links, fixed, engine, eval_env
        See `from_formula`.

    Examples
    --------
    >>> import mrstats as mr
    >>> results = mr.Closed.from_formula("p ~ b + mass", mr.datasets.voles()).fit()
    >>> list(results.abundance().columns)
    ['estimate', 'se', 'lower', 'upper', 'status']
    """

    _population_parameters = ("f0",)
    _method = "direct"

    def fit(self, start_params: Any = None, *, method: str = "direct", **options: Any) -> Results:
        """Maximise the likelihood.

        Parameters
        ----------
        start_params : array_like or Series, optional
            Coefficients to start from.
        method : {"direct", "em"}
            A quasi-Newton search, or the slower EM algorithm of Farcomeni (2016), which reaches the same optimum. EM
            does not take the full likelihood, and leaves the choice of any smoothing to the direct method.
        **options
            Those of every model's ``fit``, such as ``smoothing``, ``c_hat`` and ``starts``. Latent classes are fitted
            from several starts by default.

        Returns
        -------
        Results

        Warns
        -----
        IdentifiabilityWarning
            If abundance is not identified, runs away, or has a standard error larger than itself.
        """
        if method not in METHODS:
            raise FormulaError(f"Unknown method={method!r}. {suggest(str(method), METHODS)}")
        if method == "direct":
            return super().fit(start_params, **options)
        if self._kind == "full" or is_constrained(self._coefficients):
            raise FormulaError("method='em' takes neither the full likelihood nor the log and identity links.")
        by_em = self._with_designs({})
        by_em._method = method
        results = Model.fit(by_em, start_params, **options)
        results.model = self
        return results

    def fit_lasso(
        self,
        rho: float | Sequence[float] | None = None,
        *,
        folds: int = 10,
        repeats: int = 1,
        smoothing: Any = "reml",
        seed: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> LassoResults:
        """Give each partial history an intercept, and let a penalty on their differences pool them into classes.

        This minimises ``-llf + rho * sum(w * abs(beta_a - beta_b))`` over all pairs of partial histories, where
        ``w = sqrt(n_a + n_b) / 2`` and ``n_a`` counts the animals whose history starts with a. The formula's
        covariates and any heterogeneity are not penalised.

        Parameters
        ----------
        rho : float or sequence of float, optional
            One penalty to use, or several for cross-validation to choose from. By default it starts at the least
            that pools everything, and goes down until the score has stopped rising, or to 1/200 of that in 24 steps.
        folds : int
            Cross-validation leaves out each of this many random sets of animals in turn.
        repeats : int
            How many times it does that, with new sets.
        smoothing : optional
            As for `fit`. It is chosen with a single intercept, and then held.
        seed : int, optional
            For the sets.
        n_jobs : int, optional
            Worker processes; -1 uses every core. The result does not depend on it.
        progress : bool, optional
            Whether to show a progress bar; by default only in a terminal or a notebook.

        Returns
        -------
        LassoResults
        """
        with one_blas_thread():
            results = fit_lasso(self, rho, folds, repeats, smoothing, seed, n_jobs=n_jobs, progress=progress)
        results._penalised._warn()
        return results

    def _bootstrap_lasso(
        self, results: LassoResults, n: int, seed: Seed, n_jobs: int | None, progress: bool | None
    ) -> LassoBootstrap:
        return bootstrap_lasso(self, results, n, seed, n_jobs=n_jobs, progress=progress)

    def _estimate(
        self,
        smoothing: Any,
        start: Array | None,
        max_steps: int,
        n_threads: int = 1,
        starts: int | None = None,
        seed: Seed = 0,
    ) -> estimator.Fit:
        if self._method == "direct":
            return super()._estimate(smoothing, start, max_steps, n_threads, starts, seed)
        # With no curve there is nothing to choose, and no step is taken.
        chosen = super()._estimate(smoothing, start, max_steps * bool(self._coefficients.curves), n_threads, 1, seed)
        n = self._default_starts if starts is None else check_count("starts", starts)
        points = [self._coefficients.start if start is None else start]
        points += self._other_starts(n - 1, np.random.default_rng(seed))
        algorithm = ExpectationMaximisation(self._likelihood, chosen.optimum.penalty)
        theta, _, steps = max((algorithm.run(point, max_steps) for point in points), key=lambda run: round(run[1], 4))
        # This takes no step either: it computes the information, and judges convergence as for any fit.
        found = estimator.fit(self._likelihood, chosen.smoothing, WarmStart(theta), 0)
        found.optimum.steps = steps
        return replace(chosen, optimum=found.optimum, information=found.information)

    def _read(self, dataset: Any) -> CaptureHistories:
        if not isinstance(dataset, CaptureHistories):
            raise DataError("Closed needs capture histories. An m- or d-array does not say which animals were new.")
        check_codes(dataset, "Closed", "1")
        n_rows, n_occasions = dataset.codes.shape
        if n_occasions < 2:
            raise DataError("Closed needs at least two occasions. For counts of captures, use mr.count_estimators.")
        self._records = Records.of(dataset, None)
        start, written = np.full(n_rows, -1), dataset.codes == DOT
        dots = unsurveyed(dataset, self._records, start)
        if (dots != written)[dataset.freq > 0].any() and self._legacy.keeps(PADDED_LOSSES):
            dots = written
        self._gaps = Gaps.of(dots, start, np.full(n_rows, n_occasions), dataset.freq > 0)
        return dataset

    def _configure(  # type: ignore[override]
        self,
        formula: str | Sequence[str],
        *,
        heterogeneity: Any = None,
        likelihood: str = "conditional",
        partition: Any = None,
        constraints: Any = None,
        occasions: Any = None,
        intervals: Any = None,
    ) -> Mapping[str, Parameter]:
        data = self._histories
        if likelihood not in LIKELIHOODS:
            raise FormulaError(f"Unknown likelihood={likelihood!r}. {suggest(str(likelihood), LIKELIHOODS)}")
        if partition is not None and constraints is not None:
            raise FormulaError("partition= and constraints= are two ways to say one thing. Give one of them.")
        self._kind = "conditional" if likelihood == "plug-in" and heterogeneity is None else likelihood
        self._occasions = Occasions(
            data.n_occasions, labels=data.labels, intervals=intervals, occasions=occasions, legacy=self._legacy
        )
        self._partition = None if partition is None else Partition.of_lists(partition, data.n_occasions)
        if constraints is not None:
            self._partition = Partition.of_constraints(constraints, data.n_occasions)
        self._past = past_variables(data.n_occasions) + (PARTITION,) * (self._partition is not None)
        self._design_variables = (*TIME_VARIABLES, *self._past)  # type: ignore[misc]
        return self._mix(heterogeneity, {"p": P, "f0": F0} if likelihood == "full" else {"p": P}, ("p",))

    def _make_units(self) -> Units:
        spec, data = self._spec, self._histories
        if self._partition is not None:
            spec.use([PARTITION])
        caught, start = data.codes > ZERO, np.zeros(len(data.freq), np.int16)
        early = caught.argmax(axis=1) * 256 + np.packbits(caught[:, :8], axis=1)[:, 0]
        return Units(data, start, spec.covariates, spec.categorical, self._gaps.keys, early)

    def _make_cells(self, name: str) -> Cells:
        units, data, n_occasions = self._units, self._histories, self._occasions.n
        if name == "f0":
            cells = Cells(name, units, self._occasions, np.zeros(1, int), units.start, units.start + 1)
            return replace(cells, rules=self._spec.rules[name]).add_standard_variables(units.start, ())
        caught = np.ascontiguousarray(data.codes.take(units.source, axis=0).T > ZERO)
        stop = np.full(len(units), n_occasions)
        if (lost := data.lost[units.source]).any():
            stop[lost] = first_and_last(caught[:, lost].T)[1] + 1
        slots = Slots.of(caught, stop, self._spec.variables & set(self._past), self._partition)

        def laid_out(kind: type[Cells], occasion: Array, **more: Any) -> Cells:
            absent = self._gaps.by_stratum(units.leaders, occasion)
            advice = "A closed model needs it at every occasion, even those before the first capture."
            ends = units.start, units.start + len(occasion)
            cells = kind(name, units, self._occasions, occasion, *ends, absent=absent, missing_advice=advice, **more)
            return cells.add_standard_variables(units.start, self._spec.variables)

        own = {"slots": slots, "uncaught": laid_out(Cells, np.arange(n_occasions)), "partition": self._partition}
        return laid_out(PastCells, slots.occasion, discrete=slots.variables, rules=self._spec.rules[name], **own)

    def _design(self, name: str, formula: Formula) -> Design:
        partition = self._partition
        if name != "p" or partition is None:
            return super()._design(name, formula)
        first = [Term((PARTITION,))]
        if partition.basis is not None:
            self._spec.scope["beta"] = ClassRows(partition.basis)
            first = [*[Term(())] * partition.has_constant, Term((f"beta({PARTITION})",))]
        terms = (*first, *(term for term in formula.terms if term.factors and term not in first))
        design = super()._design(name, replace(formula, terms=terms))
        if not partition.has_constant and len(terms) > 1 and design.spans_constant:
            raise FormulaError(
                "These constraints fix the level of beta, but a factor or a spline in the formula would bring back a "
                "free intercept. Write it as numeric columns."
            )
        return design

    def _start_value(self, name: str) -> float:
        if "start" not in self._shared:
            data = self._histories
            n, n_occasions = data.n_animals, data.n_occasions
            caught = (data.freq @ (data.codes > ZERO).sum(axis=1) + 0.5) / (n * n_occasions + 1)
            p = caught
            for _ in range(50):  # towards the estimate of M0
                p = caught * -np.expm1(n_occasions * np.log1p(-p))
            self._shared["start"] = {"p": p, "f0": max(n * (caught / p - 1), 0.5) / self._units.n_strata}
        return float(self._shared["start"][name])

    @property
    def nobs(self) -> int:
        """The number of animals seen times the number of occasions."""
        return self._histories.n_animals * self._histories.n_occasions

    @property
    def _p_cells(self) -> PastCells:
        cells = self._cells["p"]
        assert isinstance(cells, PastCells)
        return cells

    def _event(self, event: str, given: str | None = None) -> KernelLikelihood:
        """Return the likelihood of one of a ClosedKernel's events, integrated over any individual effect."""
        cells, shared = self._p_cells, self._shared
        for key in {event, given} - shared.keys() - {None}:
            shared[str(key)] = ClosedKernel(str(key), cells.slots.path, cells.n_slots)
        if "blocks" not in shared:
            shared["blocks"] = self._units.blocks(cells.n_slots)
        likelihood = self._kernel_likelihood(shared[event], ["p"], shared["blocks"], shared[given] if given else None)
        if event in ("history", "conditional") and not self._heterogeneity and self._designs["p"].columns.width == 1:
            return CountLikelihood(likelihood, cells, event == "conditional")
        return likelihood

    def _conditional(self) -> KernelLikelihood:
        marginal = self._heterogeneity and self._kind != "plug-in"
        return self._event("history", "seen") if marginal else self._event("conditional")

    @property
    def _given(self) -> str | None:
        return BEING_SEEN

    def _outcomes(self) -> Outcomes:
        """Let a first capture be at any occasion."""
        return Outcomes(True, *self._death_coding(), period=np.zeros(self._occasions.n, int))

    def _log_probabilities(self, theta: Array) -> Array:
        return self._conditional().by_unit(theta)

    def _make_likelihood(self) -> Likelihood:
        conditional = self._conditional()
        if self._kind != "full":
            return conditional
        return FullLikelihood(self._event("history"), self._event("missed"), conditional, self._groups())

    def _groups(self) -> Groups:
        """Return the groups that the formula for f0 names, refusing any other difference between animals."""
        units, design = self._units, self._designs["f0"]
        names = design.used_variables
        for name in [*names, *(v for v in self._designs["p"].used_variables if v in self._spec.covariates)]:
            grouping = name in units.discrete and name not in self._histories.varying
            if not (grouping and name in names):
                remedy = f"add the formula 'f0 ~ {name}'" if grouping else f"write C({name}) if it is a group"
                raise FormulaError(
                    f"The full likelihood needs {name!r} for the animals that were missed. Use the conditional "
                    f"likelihood, or {remedy}."
                )
        group, leaders = distinct((units.discrete[name].codes[units.stratum, 0] for name in names), len(units))
        refuse_uneven_dots(self._gaps, units, group)
        matrix, fixed = design.rows(design.cells.values(names, leaders), len(leaders))
        return Groups(group, leaders, self._coefficients.embed("f0", matrix), fixed)

    def _subject(self) -> Subject:
        if self._kind != "full":
            return Subject("a Closed model, given that each animal was seen")
        groups = tuple(sorted(v for v in self._designs["f0"].used_variables if v in self._histories.covariates))
        detail = f" and f0 by {', '.join(groups)}" if groups else ""
        return Subject("a Closed model with likelihood='full'", groups, detail)

    # Abundance.

    def _bears_on_abundance(self, name: str) -> bool:
        return True

    def _seen(self) -> Likelihood:
        """Return a likelihood whose `by_unit` is the log of the chance of being seen."""
        seen, fitted = self._event("seen"), self._likelihood
        if self._kind != "plug-in":
            return seen
        assert isinstance(seen, MixedLikelihood)
        assert isinstance(fitted, MixedLikelihood)
        return PluggedIn(fitted, seen)

    def _abundance(self, by: list[str]) -> Quantity:
        labels, weights = split_animals(self._units, by)
        if not isinstance(self._likelihood, FullLikelihood):
            seen = self._seen()
            return HorvitzThompson(labels, [(seen, own) for own in weights])
        if outside := [name for name in by if name not in self._designs["f0"].used_variables]:
            raise FormulaError(f"For abundance by {outside[0]!r} under the full likelihood, add 'f0 ~ {outside[0]}'.")
        groups = self._likelihood.groups
        member = np.array([np.bincount(groups.of_unit, own) > 0 for own in weights])
        return FittedAbundance(labels, self._missed(), member)

    def _missed(self) -> Missed:
        assert isinstance(self._likelihood, FullLikelihood)
        groups = self._likelihood.groups
        seen = self._seen()
        terms = [(seen, self._units.weights * (groups.of_unit == group)) for group in range(len(groups.leaders))]
        return Missed(terms, groups.matrix, groups.fixed)

    def _quantity(self, name: str | None, exog: Any = None) -> Quantity:
        if name == "N" and exog is None:
            return self._abundance(self._designs["f0"].used_variables if self._kind == "full" else [])
        quantity = super()._quantity(name, exog)
        return NumberMissed(quantity, self._missed()) if self._parameter(name) == "f0" else quantity

    def _warnings(self, results: Results) -> list[tuple[str, type[Warning]]]:
        doubt = never_recaptured(self._histories) or doubt_about(self._abundance([]), results)
        return [*([(doubt, IdentifiabilityWarning)] if doubt else []), *super()._warnings(results)]

    def _summary_tables(self, results: Results, alpha: float) -> list[Table]:
        estimate, *rest, status = (column[0] for column in results._infer(self._abundance([]), alpha, False))
        cells = [status, "", ""] if np.isnan(rest[0]) else [number(value, 2) for value in rest]
        header = ["Abundance", "estimate", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        return [Table(header, [["N", number(estimate, 2), *cells]])]

    def _notes(self, results: Results) -> list[str]:
        bias = "The plug-in abundance is too low when many animals are missed. Prefer the default likelihood."
        return [bias] * (self._kind == "plug-in") + super()._notes(results)

    def _formula_lines(self) -> list[str]:
        lines = super()._formula_lines()
        if self._partition is not None:
            lines.append(f"Intercepts: {len(self._partition.labels)} classes of partial histories")
        return [*lines, f"Likelihood: {self._kind}"]

    # Simulation and resampling.

    def _replicator(self, kind: str, theta: Array) -> Callable[[np.random.Generator], Likelihood]:
        if kind == "parametric":
            return super()._replicator(kind, theta)
        total = self._abundance([])
        population = float(total.value_at(total.eta(theta))[0])
        return Reweighting(self._likelihood, NumberSeenVaries(self._units.weights, population))

    def _dots(self) -> Array:
        return self._gaps.by_row(len(self._histories.freq))

    def _simulate_population(self, theta: Array, rng: np.random.Generator) -> tuple[CaptureHistories, None]:
        return self._simulate(theta, rng, everyone=True), None

    def _simulate(self, theta: Array, rng: np.random.Generator, everyone: bool = False) -> CaptureHistories:
        data, units, likelihood, seen = self._histories, self._units, self._likelihood, self._seen()
        pi = np.exp(np.maximum(seen.by_unit(theta), -300.0))
        stands_for = np.ones_like(pi) if everyone else 1 / pi
        if isinstance(likelihood, FullLikelihood):
            group = likelihood.groups.of_unit
            stands_for = 1 + (likelihood.groups.missed(theta) / np.bincount(group, units.weights))[group]
        of_row = units.of_row
        rows = animal_rows(draw_seen(data.freq * stands_for[of_row], pi[of_row], rng), data.n_occasions)
        unit, effect = of_row[rows], np.zeros(len(rows))
        if isinstance(seen, MixedLikelihood):  # those seen tend to be those that are easy to catch
            nodes, posterior = seen.posterior(theta)
            effect = nodes[(posterior.cumsum(axis=0)[:-1, unit] < rng.random(len(unit))).sum(axis=0), 0]
        elif self._heterogeneity:
            effect = self._heterogeneity.draw(self._coefficients, theta, len(unit), rng)["p"]
        losses = self._loss_rates().like(rows)
        own = theta[self._coefficients.slices["p"]]
        caught, lost = draw_captures(self._designs["p"], own, unit, effect, losses, rng)
        codes = np.where(caught.T, ONE, np.where(self._effort().dots[rows], DOT, ZERO))
        return self._like_rows(rows, codes, lost=lost)
