"""The results of a bootstrap."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mrstats._errors import DataError, suggest, warn
from mrstats._typing import Array, Seed
from mrstats.design.quantity import Quantity
from mrstats.estimate.parallel import check_count, parallel_map, spawn_seeds
from mrstats.estimate.resample import Refit
from mrstats.results.base import Reporting
from mrstats.results.notes import fit_notes
from mrstats.results.prediction import Inferred, check_alpha, from_draws
from mrstats.results.summary import Summary, facts, number

if TYPE_CHECKING:
    from mrstats.results.fitted import Results

KINDS = ("nonparametric", "parametric")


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
    model = results.model
    kind = kind or ("parametric" if model._from_arrays else "nonparametric")
    if kind not in KINDS:
        raise ValueError(f"Unknown kind={kind!r}. {suggest(kind, KINDS)}")
    refit = Refit(model._likelihood, results._fit, model._replicator(kind, results._theta), reselect)
    seeds = spawn_seeds(seed, check_count("The number of replicates", n, 2))
    replicates = list(parallel_map(refit, seeds, n_jobs=n_jobs, progress=progress, label="Bootstrap"))
    thetas = [replicate.theta for replicate in replicates if replicate.theta is not None]
    failures = dict(Counter(replicate.failure for replicate in replicates if replicate.failure).most_common())
    if len(thetas) < 2:
        raise DataError(f"The bootstrap failed in {n - len(thetas)} of {n} replicates: {next(iter(failures))}")
    bootstrap = Bootstrap(results, np.array(thetas), failures, kind, reselect)
    if note := bootstrap._failure_note:
        warn(note, ConvergenceWarning)
    return bootstrap


class Bootstrap(Reporting):
    """Refits of a model to replicates of its data.

    Estimates are those of the original fit; errors and percentile intervals come from the replicates. Anything that is
    confounded or on a boundary in the original fit has none, because the replicates would not vary as they should.

    Attributes
    ----------
    results : Results
        The original fit.
    kind : {"nonparametric", "parametric"}
    reselect : bool
        Whether the smoothing was chosen again for each replicate.
    failures : dict
        The number of replicates that failed, by cause. They are left out of every interval.
    """

    def __init__(self, results: Results, thetas: Array, failures: dict[str, int], kind: str, reselect: bool) -> None:
        self.results, self.model, self._thetas = results, results.model, thetas
        self.failures, self.kind, self.reselect = failures, kind, reselect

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
        return pd.DataFrame(self._thetas @ self.results._transform.T, columns=self.model.exog_names)

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of each coefficient over the replicates."""
        return self.replicates.std().where(self.results.bse.notna())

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
        limits = np.quantile(self.replicates, [check_alpha(alpha) / 2, 1 - alpha / 2], axis=0).T
        limits[self.results.bse.isna().to_numpy()] = np.nan
        return pd.DataFrame(limits, index=self.model.exog_names)

    def _infer(self, quantity: Quantity, alpha: float, simultaneous: bool) -> Inferred:
        original = self.results._infer(quantity, alpha, False)
        etas = quantity.resampled(self._thetas, np.random.default_rng(0))  # so that a table is the same each time
        etas[:, original.status != "ok"] = 0.0
        se, lower, upper = from_draws(quantity, etas, alpha, simultaneous)
        return original._replace(se=se, lower=lower, upper=upper).honest()

    def _point(self, quantity: Quantity) -> Array:
        return self.results._point(quantity)

    @property
    def _failure_note(self) -> str | None:
        if not self.failures:
            return None
        causes = "; ".join(f"{count}: {cause}" for cause, count in list(self.failures.items())[:3])
        total = self.n_failed + len(self._thetas)
        return f"{self.n_failed} of {total} bootstrap replicates failed and are left out ({causes})."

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
        about = [("Kind", self.kind), ("Replicates", len(self._thetas) + self.n_failed), ("Failed", self.n_failed)]
        if len(self.results.smoothing):
            about.append(("Smoothing", "chosen again" if self.reselect else "held"))
        columns = [[number(v) for v in column] for column in (self.bse, *self.conf_int(alpha).to_numpy().T)]
        table = self.results._coefficient_table(["std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], columns)
        notes = [note for note in (self._failure_note, *fit_notes(self.results)) if note]
        return Summary(
            f"{type(self.model).__name__} bootstrap", self.model._formula_lines(), [facts(about), table], notes
        )
