"""The fit of any model: observed against expected counts, and the overdispersion."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mrstats.common import style
from mrstats.common.errors import DataError, suggest, warn
from mrstats.common.typing import Array, Seed
from mrstats.data.readers.tables.columns import as_list, require
from mrstats.estimate.fitting.fit import find_optimum
from mrstats.estimate.parallel import check_count, parallel_map, spawn_seeds
from mrstats.problem.description import formula_lines, study_facts
from mrstats.problem.problem import Problem
from mrstats.results.coefficients import findings_of
from mrstats.results.display.notes import cell_names
from mrstats.results.display.summary import Summary, Table, facts
from mrstats.results.findings import Findings
from mrstats.results.fitted import Results
from mrstats.selection.checking.expected import HistoryTable
from mrstats.selection.checking.pooled import FEWEST_DF, PooledTest, pooled_test
from mrstats.selection.checking.releases import ArrayTable
from mrstats.selection.checking.setting import Counts, Setting
from mrstats.selection.gof import LEVEL, advice_on
from mrstats.storage.records import Fields, Loading, referred, typed
from mrstats.storage.saveable import Saveable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SIMULATED_ANIMALS = 200_000  # behind expected counts that are not exact
SIMULATED_SETS = 10  # behind those of each bootstrap replicate
MOST_LEVELS = 20  # of a covariate that forms groups by default
SURE = 1e-3  # the level of the limit of c-hat below which another estimate is taken to have missed a lack of fit
MOSTLY = 0.5  # of the weight in Fletcher's estimate, which if on cells expected less than once holds it near 1
NONE_LEFT = 1e-9  # an expected count of the other histories that is only the rounding error of a subtraction
EXACT_FIT = 1e-4  # a mean deviance below this is 0 but for the tolerance of the refits
COLUMNS = ("lost", "released", "state", "next", "found", "observed", "expected", "residual")


def check_fit(results: Results, *, by: str | Sequence[str] | None = None, seed: Seed = 0) -> FitCheck:
    """Set the data beside what a fitted model expects, and estimate the overdispersion.

    Parameters
    ----------
    results : Results
        Of any model. For c-hat it should be the most general of the candidates.
    by : str or list of str, optional
        The covariates to tabulate by; by default, the factors that the model uses.
    seed : int, optional
        For models whose expected counts are simulated.

    Returns
    -------
    FitCheck

    Examples
    --------
    >>> import mrstats as mr
    >>> check = mr.check_fit(mr.CJS.from_formula("phi ~ 1; p ~ 1", mr.datasets.dipper()).fit())
    >>> list(check.array.columns)
    ['released', 'next', 'observed', 'expected', 'residual']
    """
    if not isinstance(results, Results):
        raise TypeError(f"check_fit takes the results of fit(), or a search's .best, not {type(results).__name__}.")
    if not results.converged:
        raise ValueError("The fit did not converge, so its lack of fit would say nothing about the data.")
    groups = default_groups(results.problem)
    if by is not None:
        columns = results.problem.histories.covariates.columns
        groups = list(dict.fromkeys(require(columns, name, "by") for name in as_list(by)))
    if clashes := [name for name in groups if name in COLUMNS]:
        raise DataError(
            f"A group cannot be called {clashes[0]!r}, as a column of the tables is. Rename it, or use by=[]."
        )
    return FitCheck(results, groups, seed)


def default_groups(problem: Problem) -> list[str]:
    """Return the factors of the animals that a model uses, and by which its fit is tested."""
    table = problem.histories.covariates
    factors = problem.units.discrete
    return [name for name, factor in factors.items() if name in table and len(factor.levels) <= MOST_LEVELS]


def _observed_and_expected(table: pd.DataFrame) -> tuple[Array, Array]:
    return table["observed"].to_numpy(float), table["expected"].to_numpy(float)


def _deviance(counts: Counts) -> float:
    observed, expected = _observed_and_expected(counts.table)
    return float(2 * special.rel_entr(observed, expected).sum())


def _with_residuals(table: pd.DataFrame) -> pd.DataFrame:
    observed, expected = _observed_and_expected(table)
    size = np.sqrt(2 * np.maximum(special.kl_div(observed, expected), 0.0))
    return table.assign(residual=np.sign(observed - expected) * size)


class _Replicate:
    """The task that gives the deviance of one data set simulated from the fit, and that of the real one."""

    def __init__(self, findings: Findings, real: Setting) -> None:
        self.real = real
        self.smoothing = findings.fit.smoothing
        self.of_histories = HistoryTable(real).plain
        self.start = findings.fit.optimum.warm_start(findings.problem.likelihood)
        counts = self._counts(real, np.random.default_rng(0))
        self.observed = _deviance(counts) if counts.exact else None

    def _counts(self, source: Setting, rng: np.random.Generator) -> Counts:
        table = HistoryTable(source) if self.of_histories else ArrayTable(source)
        return table.counts(SIMULATED_SETS, rng)

    def __call__(self, seed: np.random.SeedSequence) -> tuple[float, float]:
        real = self.real
        rng = np.random.default_rng(seed)
        try:
            problem = real.problem.with_data(real.problem.simulate(real.theta, rng))
            optimum = find_optimum(problem.likelihood, self.smoothing, self.start, confirm=False)[1]
            if not optimum.converged:
                return np.nan, np.nan
            simulated = _deviance(self._counts(Setting(problem, optimum.theta, real.groups), rng))
        except DataError:
            return np.nan, np.nan
        # Simulated expectations add noise to a deviance, so the real data get the same noise.
        observed = _deviance(self._counts(real, rng)) if self.observed is None else self.observed
        return simulated, observed


class FitCheck(Saveable, kind="fit_check"):
    """Observed and expected counts under a fitted model, as `mrstats.check_fit` returns them.

    Expected counts are exact where the likelihood gives the probability of each history, and otherwise come from data
    simulated from the fit; ``attrs["exact"]`` of each table says which. Residuals are deviance residuals.

    Attributes
    ----------
    results : Results
    """

    def __init__(self, results: Results, groups: list[str], seed: Seed) -> None:
        self.results = results
        self._seeds = spawn_seeds(seed, 2)
        self._source = Setting(results.problem, findings_of(results).theta, groups)
        self._n_sets = int(np.clip(SIMULATED_ANIMALS // results.problem.histories.n_animals, 5, 400))

    def _write_record(self) -> Fields:
        first = self._seeds[0]
        return {"fit": self.results, "by": self._source.groups, "entropy": first.entropy, "key": first.spawn_key[:-1]}

    @classmethod
    def _read_record(cls, fields: Fields, loading: Loading) -> Self:
        seed = np.random.SeedSequence(fields["entropy"], spawn_key=fields["key"])
        return cls(referred(fields, "fit"), typed(fields, "by", list), seed)

    @cached_property
    def _history_table(self) -> HistoryTable:
        return HistoryTable(self._source)

    @cached_property
    def _releases(self) -> ArrayTable:
        return ArrayTable(self._source)

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "_releases"}

    @cached_property
    def _histories(self) -> Counts:
        if self.results.problem.from_arrays:
            raise DataError("Arrays do not keep the histories. Their counts are in .array.")
        if self._releases.trials is not None and self._source.again:
            raise DataError("mr.Trinomial() gives the chances of single intervals, not of histories. See .array.")
        return self._history_table.counts(self._n_sets, np.random.default_rng(self._seeds[0]))

    @cached_property
    def _array(self) -> Counts:
        return self._releases.counts(self._n_sets, np.random.default_rng(self._seeds[1]))

    @cached_property
    def histories(self) -> pd.DataFrame:
        """``observed``, ``expected`` and ``residual`` for each history seen, and for all the rest as ``"other"``."""
        table = self._histories.table
        groups = self._source.groups
        rest = table.assign(expected=table["observed"] - table["expected"], ch="other", lost=False, observed=0)
        rest = rest.groupby([*groups, "ch", "lost"], as_index=False, observed=True, dropna=False).sum()
        table = _with_residuals(pd.concat([table, rest[rest["expected"] > NONE_LEFT]], ignore_index=True))
        # The other histories are chosen for being empty, so their sum is no residual.
        table.loc[table["ch"] == "other", "residual"] = np.nan
        if not table["lost"].any():
            table = table.drop(columns="lost")
        table.attrs["exact"] = self._histories.exact
        return table

    @cached_property
    def array(self) -> pd.DataFrame:
        """The cells of the m-array, and of any d-array: for the animals ``released`` at an occasion, their ``next``."""
        table = _with_residuals(self._array.table)
        table.attrs["exact"] = self._array.exact
        return table

    @cached_property
    def _test(self) -> PooledTest:
        results = self.results
        problem = results.problem
        nuisance = sum(design.size for name, design in problem.designs.items() if problem.parameters[name].nuisance)
        covariance = findings_of(results).fit.information.covariance
        rng = np.random.default_rng(self._seeds[1])
        return pooled_test(self._releases, covariance, max(results.edf - nuisance, 0.0), self._n_sets, rng)

    @property
    def c_hat(self) -> float:
        """The overdispersion: Pearson's statistic over its df, on the pooled m-array. NaN if it has no df.

        The array has rows for each group and state, and for new and marked animals apart. Its cells are pooled until
        each expects 3 animals, so this keeps its power when most histories are rare.
        """
        try:
            return self._test.c_hat
        except DataError:
            return np.nan

    @property
    def pvalue(self) -> float:
        """The chance of a `c_hat` as large if the model is right. NaN if there is no test."""
        return np.nan if np.isnan(self.c_hat) else self._test.pvalue

    @property
    def failure(self) -> str | None:
        """How the model fails its test at the 5% level, and what to do; None if it passes, or there is no test."""
        if not self.pvalue < LEVEL:
            return None
        test = self._test
        found = (
            f"The model does not fit its m-array (chi-square {test.statistic:.1f} on {test.df:.1f} df, "
            f"P = {test.pvalue:.2g}, c-hat {test.c_hat:.2f})."
        )
        return f"{found} {advice_on(test.c_hat)}"

    @cached_property
    def _fletcher(self) -> tuple[float, float]:
        """Fletcher's estimate, and the share of its weight that is on cells expected less than once."""
        from_arrays = self.results.problem.from_arrays
        counts = None
        if from_arrays:
            counts = self._array
        elif self._history_table.may_be_exact:
            counts = self._histories
        if counts is None or not counts.exact:
            raise DataError(
                "Fletcher's estimate needs the exact probability of each history, which this model does not give for "
                "these data, and the same dots within each group of by=. Use .c_hat."
            )
        n_cells, n_free = (counts.n_cells, counts.n_free) if from_arrays else self._history_table.size()
        df = n_free - self.results.edf
        if df < FEWEST_DF:
            raise DataError("The model is saturated: it leaves no degrees of freedom from which to estimate c-hat.")
        seen = counts.table[counts.table["observed"] > 0]
        observed, expected = _observed_and_expected(seen)
        ratio = observed / expected
        estimate = (observed @ ratio - observed.sum()) / df / (ratio.sum() / n_cells)
        return float(estimate), float(ratio[expected < 1].sum() / ratio.sum())

    def _misleads(self, whose: str, estimate: float) -> str | None:
        """Return a warning if another estimate of c-hat is clearly below what the pooled array shows."""
        if np.isnan(self.c_hat) or max(estimate, 1.0) >= self._test.least_c_hat(SURE):
            return None
        return (
            f"{whose} estimate ({estimate:.2f}) misses a lack of fit here: the pooled m-array gives "
            f"{self.c_hat:.2f}. Use .c_hat."
        )

    @property
    def fletcher(self) -> float:
        """Fletcher's (2012) estimate of c-hat: Pearson's statistic over its df, corrected for sparse counts.

        When most histories are rare it finds animals that share their fates, but stays near 1 for a wrong model. It
        warns if `c_hat` is clearly larger.
        """
        if message := self._misleads("Fletcher's", self._fletcher[0]):
            warn(message)
        return self._fletcher[0]

    def _fletcher_doubt(self) -> str | None:
        estimate, rare = self._fletcher
        misleads = self._misleads("Fletcher's", estimate)
        if misleads or rare < MOSTLY:
            return misleads
        return (
            f"Fletcher's estimate is no evidence of fit here: {rare:.0%} of its weight is on cells that are expected "
            "less than once, which hold it near 1 even for a wrong model."
        )

    def bootstrap(
        self, n: int = 200, *, seed: Seed = None, n_jobs: int | None = None, progress: bool | None = None
    ) -> pd.Series:
        """Compare the deviance with that of refits to data simulated from the fit.

        The deviance is that of the histories, as in MARK. If the animals differ in a continuous covariate, or the
        probabilities of the histories are not known, it is that of the m-array.

        Parameters
        ----------
        n : int
            The number of replicates.
        seed, n_jobs, progress
            As for the `bootstrap` of a fit.

        Returns
        -------
        Series
            ``c_hat`` is ``deviance`` over ``mean_deviance``, that of the replicates; ``pvalue`` is the share that are
            as large; ``failed`` counts those that could not be refitted.
        """
        seeds = spawn_seeds(seed, check_count("The number of replicates", n, 2))
        task = _Replicate(findings_of(self.results), self._source)
        found = np.array(list(parallel_map(task, seeds, n_jobs=n_jobs, progress=progress, label="Bootstrap")))
        simulated, real = found[np.isfinite(found[:, 0])].T
        if len(simulated) < 2:
            self.results.simulate(seed=0)  # which says why, if the data cannot be simulated
            raise DataError(f"The refit failed in {n - len(simulated)} of {n} replicates.")
        if simulated.mean() < EXACT_FIT:
            raise DataError("The model is saturated: it fits any data exactly, so c-hat cannot be estimated.")
        if len(simulated) < n:
            warn(f"{n - len(simulated)} of {n} replicates could not be refitted and are left out.", ConvergenceWarning)
        values = {
            "c_hat": real.mean() / simulated.mean(),
            "pvalue": ((simulated >= real).sum() + 1) / (len(real) + 1),
            "deviance": real.mean(),
            "mean_deviance": simulated.mean(),
            "failed": n - len(simulated),
        }
        if message := self._misleads("The bootstrap's", values["c_hat"]):
            warn(message)
        return pd.Series(values, name="Parametric bootstrap")

    def plot(self, kind: str = "array", *, ax: Axes | None = None) -> Axes:
        """Plot the residuals of the m-array against the occasion of release, or of the histories against their counts.

        Parameters
        ----------
        kind : {"array", "histories"}
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        if kind not in ("array", "histories"):
            raise ValueError(f"Unknown kind={kind!r}. {suggest(kind, ('array', 'histories'))}")
        ax = style.axes(ax, "Occasion of release" if kind == "array" else "Expected count", "Deviance residual")
        for level in (-2, 0, 2):
            ax.axhline(level, color="0.5", linewidth=0.8, linestyle=":" if level else "-")
        if kind == "histories":
            ax.plot(
                self.histories["expected"], self.histories["residual"], "o", color=style.COLOURS[0], alpha=0.6, ms=4
            )
            ax.set_xscale("log")
            return ax
        table = self.array
        labels = pd.Index(self._source.labels, dtype=object)
        at = labels.get_indexer(table["released"])
        then = labels.get_indexer(table["next"])
        fates: dict[str, Array] = {"next occasion": then == at + 1, "later": then > at + 1, "never": then < 0}
        for i, (label, rows) in enumerate(fates.items()):
            colour, marker, _ = style.look(i)
            ax.plot(
                at[rows] + 0.2 * (i - 1), table["residual"][rows], marker, color=colour, label=label, alpha=0.7, ms=4
            )
        style.label_places(ax, labels[:-1])
        ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1.0), title="Next encountered")
        return ax

    def summary(self) -> Summary:
        """Return the test, the estimates of c-hat, and the cells of the m-array that fit worst.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        problem = self.results.problem
        notes: list[str] = []
        about = [*study_facts(problem)[:2], ("Expected counts", "exact" if self._array.exact else "simulated")]
        try:
            test = self._test
            about.append(("Pooled m-array c-hat", f"{test.c_hat:.3f}"))
            about.append(("Chi-square (df)", f"{test.statistic:.1f} ({test.df:.1f})"))
            about.append(("P", f"{test.pvalue:.3f}"))
            notes += filter(None, [self.failure])
        except DataError as error:
            notes.append(str(error))
        try:
            about.append(("Fletcher's c-hat", f"{self._fletcher[0]:.3f}"))
            notes += filter(None, [self._fletcher_doubt()])
        except DataError as error:
            notes.append(str(error))
        worst = self.array.iloc[np.argsort(-self.array["residual"].abs().to_numpy(), kind="stable")[:5]]
        names = (name[1:-1].removesuffix(", found=") for name in cell_names("", worst.iloc[:, :-3]))
        values = worst.iloc[:, -3:].to_numpy()
        rows = [[name, f"{o:.0f}", f"{e:.2f}", f"{r:.2f}"] for name, (o, e, r) in zip(names, values, strict=True)]
        table = Table(["Largest residuals of the array", "observed", "expected", "residual"], rows)
        return Summary(f"{problem.name} fit check", formula_lines(problem), [facts(about), table], notes)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
