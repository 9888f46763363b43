"""The results of a bootstrap."""

from __future__ import annotations

from collections import Counter
from functools import cache, partial
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mrstats.common.errors import DataError, suggest, warn
from mrstats.common.typing import Array, Seed
from mrstats.design.links import POSITIVE
from mrstats.design.quantity import Quantity
from mrstats.estimate.bootstrap.replicates import (
    complete,
    dispersion_shown,
    missed_covariance,
    normal_draws,
    score_covariance,
    thin_levels,
)
from mrstats.estimate.bootstrap.resample import Refit, keeping_sizes
from mrstats.estimate.fitting.fit import PLAIN, WIDE, check_bands
from mrstats.estimate.fitting.information import OK
from mrstats.estimate.parallel import check_count, one_blas_thread, parallel_map, spawn_seeds
from mrstats.problem.description import formula_lines
from mrstats.problem.problem import Problem
from mrstats.problem.solving import replicator
from mrstats.results.base import Reporting
from mrstats.results.coefficients import findings_of
from mrstats.results.display.coefficient_table import coefficient_table
from mrstats.results.display.notes import fit_notes
from mrstats.results.display.summary import Summary, facts, number
from mrstats.results.findings import Findings
from mrstats.results.inference.boundary import with_boundary_intervals
from mrstats.results.prediction import Inferred, check_alpha, from_draws
from mrstats.storage.records import Fields, Loading, numbers, referred, typed

if TYPE_CHECKING:
    from mrstats.results.fitted import Results

KINDS = ("nonparametric", "parametric")


class Draws(NamedTuple):
    """The working coefficients of a bootstrap's replicates, each of shape (n, size)."""

    real: Array  # for real-scale tables
    plain: Array  # for the coefficients, which like `cov_params` make no allowance for the smoothing
    bare: Array | None = None  # the refits of a version 1 file, which remain its `replicates`


def run_bootstrap(
    results: Results,
    n: int,
    kind: str | None,
    reselect: bool,
    bands: str | None,
    seed: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> Bootstrap:
    """Do what `Results.bootstrap` describes."""
    findings = findings_of(results)
    problem = findings.problem
    fit = findings.fit
    if kind is None:
        kind = "parametric" if problem.from_arrays else "nonparametric"
    if kind not in KINDS:
        raise ValueError(f"Unknown kind={kind!r}. {suggest(str(kind), KINDS)}")
    bands = fit.bands if bands is None else check_bands(bands)
    if not results.converged:
        warn(f"The bootstrap starts from a fit that did not converge. {findings.convergence_note}", ConvergenceWarning)
    choosing = fit.choosing(results.c_hat) if reselect else None
    theta = findings.theta
    replicate = keeping_sizes(replicator(problem, kind, theta), problem.likelihood, theta, kind == "parametric")
    refit = Refit(problem.likelihood, fit, replicate, choosing)
    *seeds, last = spawn_seeds(seed, check_count("The number of replicates", n, 2) + 1)
    replicates = list(parallel_map(refit, seeds, n_jobs=n_jobs, progress=progress, label="Bootstrap"))
    refits = [replicate.theta for replicate in replicates if replicate.theta is not None]
    failures = dict(Counter(replicate.failure for replicate in replicates if replicate.failure).most_common())
    if len(refits) < 2:
        raise DataError(f"The bootstrap failed in {n - len(refits)} of {n} replicates: {next(iter(failures))}")
    draws = draws_from(findings, np.array(refits), kind, bands, last)
    if note := failure_note(failures, draws):
        warn(note, ConvergenceWarning)
    if note := _levels_note(problem, kind):
        warn(note)
    return Bootstrap(results, draws, failures, kind, reselect, bands)


def failure_note(failures: dict[str, int], draws: Draws) -> str | None:
    """Return how many replicates failed and why, if any did."""
    if not failures:
        return None
    causes = "; ".join(f"{count}: {cause}" for cause, count in list(failures.items())[:3])
    n_failed = sum(failures.values())
    return f"{n_failed} of {n_failed + len(draws.real)} bootstrap replicates failed and are left out ({causes})."


def _levels_note(problem: Problem, kind: str) -> str | None:
    thin = thin_levels(problem.coefficients) if kind == "nonparametric" else []
    if not thin:
        return None
    return (
        f"Most levels of {' and '.join(thin)} have only one or two animals, so resampling the animals does not "
        "give the errors of the levels' own estimates. For those, use kind='parametric'."
    )


def draws_from(findings: Findings, refits: Array, kind: str, bands: str, seed: Seed) -> Draws:
    """Return bare refits with the variation that they lack; see `mrstats.estimate.bootstrap.replicates`."""
    real = _completed(findings, refits, kind, bands, seed)
    if bands == PLAIN or not findings.problem.coefficients.curves:
        return Draws(real, real)
    return Draws(real, _completed(findings, refits, kind, PLAIN, seed))


def _completed(findings: Findings, refits: Array, kind: str, bands: str, seed: Seed) -> Array:
    problem = findings.problem
    fit = findings.fit
    c_hat = findings.c_hat
    coefficients = problem.coefficients
    simulated = kind == "parametric"
    missed = np.zeros(coefficients.size, bool)
    for name, design in problem.designs.items():
        missed[coefficients.slices[name]] = name in problem.population_parameters and design.link == POSITIVE
    rng = np.random.default_rng(seed)
    with one_blas_thread():
        scores = cache(partial(score_covariance, findings.theta, replicator(problem, "nonparametric", findings.theta)))
        shown = dispersion_shown(fit, scores()) if c_hat > 1 and not simulated else 1.0
        thetas = complete(refits, fit, coefficients, rng, c_hat=c_hat, shown=shown, simulated=simulated, bands=bands)
        if missed.any():
            lacking = c_hat * missed_covariance(fit, scores(), np.flatnonzero(missed))
            thetas = thetas + normal_draws(lacking, len(thetas), rng)
    return thetas


def read_draws(fields: Fields, size: int) -> Draws:
    """Return the replicates of a bootstrap's record, for a model with `size` coefficients."""
    plain = numbers(fields, "thetas", None, size)
    real = plain if fields["wide_thetas"] is None else numbers(fields, "wide_thetas", *plain.shape)
    return Draws(real, plain)


def read_failures(fields: Fields) -> dict[str, int]:
    """Return the failures of a bootstrap's record."""
    return {str(cause): int(count) for cause, count in fields["failures"].items()}


class Bootstrap(Reporting, kind="bootstrap"):
    """Refits of a model to replicates of its data.

    Estimates are those of the original fit; errors and percentile intervals come from the replicates. Anything that is
    confounded or on a boundary in the original fit has none, because the replicates would not vary as they should. An
    estimate on a boundary has its profile interval instead, as in the fit.

    A replicate is a refit, moved by the variation that new animals alone do not give: that of `c_hat`, and of new
    levels for each ``re()``. With wide bands, real-scale tables add that of the smoothing; the coefficients do not.

    Attributes
    ----------
    results : Results
        The original fit.
    kind : {"nonparametric", "parametric"}
    reselect : bool
        Whether the smoothing was chosen again for each replicate.
    bands : {"wide", "plain"}
        Whether real-scale tables allow for the bias of smoothing and for its choice.
    failures : dict
        The number of replicates that failed, by cause. They are left out of every interval.
    """

    def __init__(
        self, results: Results, draws: Draws, failures: dict[str, int], kind: str, reselect: bool, bands: str = WIDE
    ) -> None:
        self.results = results
        self.problem = results.problem
        self.model = results.model
        self.failures = failures
        self.kind = kind
        self.reselect = reselect
        self.bands = bands
        self._findings = findings_of(results)
        self._draws = draws

    def _write_record(self) -> Fields:
        draws = self._draws
        completed = draws.bare is None
        has_wide = completed and not np.array_equal(draws.real, draws.plain)
        return {
            "fit": self.results,
            "thetas": draws.plain if completed else draws.bare,
            "wide_thetas": draws.real if has_wide else None,
            "failures": self.failures,
            "method": self.kind,
            "reselect": bool(self.reselect),
            "bands": self.bands,
            "bare_refits": not completed,
        }

    @classmethod
    def _read_record(cls, fields: Fields, loading: Loading) -> Self:
        failures = read_failures(fields)
        results = referred(fields, "fit")
        findings = findings_of(results)
        draws = read_draws(fields, len(findings.theta))
        kind = typed(fields, "method", str)
        bands = check_bands(typed(fields, "bands", str))
        if typed(fields, "bare_refits", bool):
            refits = draws.plain
            draws = draws_from(findings, refits, kind, bands, seed=0)._replace(bare=refits)
        return cls(results, draws, failures, kind, typed(fields, "reselect", bool), bands)

    @property
    def n_failed(self) -> int:
        """The number of replicates that failed."""
        return sum(self.failures.values())

    @property
    def params(self) -> pd.Series:
        """The coefficients of the original fit."""
        return self.results.params

    @property
    def replicates(self) -> pd.DataFrame:
        """The coefficients of each replicate that succeeded, one to a row."""
        return self._coefficients_of(self._draws.plain if self._draws.bare is None else self._draws.bare)

    def _coefficients_of(self, thetas: Array) -> pd.DataFrame:
        return pd.DataFrame(thetas @ self.problem.coefficients.transform.T, columns=self.problem.coefficients.names)

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of each coefficient over the replicates."""
        return self._coefficients_of(self._draws.plain).std().mask(self._unknown)

    @property
    def _unknown(self) -> Array:
        """Whether each coefficient has no error in the original fit."""
        return np.asarray(self.results.bse.isna())

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals for the coefficients, in the columns 0 and 1.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
        """
        values = self._coefficients_of(self._draws.plain)
        limits = np.quantile(values, [check_alpha(alpha) / 2, 1 - alpha / 2], axis=0).T
        limits[self._unknown] = np.nan
        return pd.DataFrame(limits, index=self.problem.coefficients.names)

    def _infer(self, quantity: Quantity, alpha: float, simultaneous: bool) -> Inferred:
        original = self._findings.infer(quantity, alpha)
        rng = np.random.default_rng(0)  # so that a table is the same each time
        etas = quantity.resampled(self._draws.real, rng, self.results.c_hat)
        etas[:, original.status != OK] = 0.0
        se, lower, upper = from_draws(quantity, etas, alpha, simultaneous)
        return original._replace(se=se, lower=lower, upper=upper).honest()

    def _shown(self, quantity: Quantity, alpha: float, simultaneous: bool) -> Inferred:
        found = self._infer(quantity, alpha, simultaneous)
        return found if simultaneous else with_boundary_intervals(self._findings, quantity, found, alpha)

    def _point(self, quantity: Quantity) -> Array:
        return self._findings.point(quantity)

    def summary(self, *, alpha: float = 0.05) -> Summary:
        """Return the coefficients with their bootstrap errors and intervals.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        about = [("Kind", self.kind), ("Replicates", len(self._draws.real) + self.n_failed), ("Failed", self.n_failed)]
        if len(self.results.smoothing):
            about.append(("Smoothing", "chosen again" if self.reselect else "held"))
            about.append(("Bands", self.bands))
        if self.results.c_hat > 1:
            about.append(("c-hat", f"{self.results.c_hat:.3f}"))
        columns = [[number(v) for v in column] for column in (self.bse, *self.conf_int(alpha).to_numpy().T)]
        table = coefficient_table(self._findings, ["std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], columns)
        own = [failure_note(self.failures, self._draws), _levels_note(self.problem, self.kind)]
        notes = [note for note in own if note] + fit_notes(self._findings)
        return Summary(f"{self.problem.name} bootstrap", formula_lines(self.problem), [facts(about), table], notes)
