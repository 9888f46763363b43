"""The results of resampling a fused lasso."""

from __future__ import annotations

from typing import Self

import numpy as np
import pandas as pd

from mrstats.common.typing import Array
from mrstats.design.quantity import Quantity
from mrstats.estimate.fitting.information import BOUNDARY, CONFOUNDED, FIXED, OK
from mrstats.problem.description import formula_lines
from mrstats.problem.problem import Problem
from mrstats.results.bootstrap import Bootstrap, Draws, failure_note, read_draws, read_failures
from mrstats.results.display.summary import Summary, Table, facts, number
from mrstats.results.lasso import LassoResults, penalised_fit
from mrstats.results.prediction import Inferred, from_draws
from mrstats.storage.records import Fields, Loading, numbers, referred

CAUTION = (
    "The replicates choose their classes again, at the same rho. They leave out the choice of rho, and they share any "
    "bias that the penalty gives abundance."
)


class LassoBootstrap(Bootstrap, kind="bootstrap"):
    """The lasso at one `rho`, solved again for each resample of the animals.

    The classes differ between replicates, so here each partial history has a coefficient and a row of its own. The
    variable ``partition`` names it.

    Attributes
    ----------
    results : LassoResults
        The original lasso.
    failures : dict
        The number of replicates that failed, by cause. They are left out of every interval.
    """

    results: LassoResults  # type: ignore[assignment]

    def __init__(self, lasso: LassoResults, problem: Problem, theta: Array, draws: Draws, failures: dict[str, int]):
        super().__init__(penalised_fit(lasso), draws, failures, "nonparametric", False)
        self.results = lasso
        self.problem = problem
        self.model = problem.as_model()
        self._theta = theta

    def _write_record(self) -> Fields:
        return super()._write_record() | {"model": self.model, "theta": self._theta}

    @classmethod
    def _read_record(cls, fields: Fields, loading: Loading) -> Self:
        failures = read_failures(fields)
        problem = referred(fields, "model").problem
        theta = numbers(fields, "theta", problem.coefficients.size)
        return cls(fields["fit"], problem, theta, read_draws(fields, len(theta)), failures)

    @classmethod
    def _claims_record(cls, fields: Fields) -> bool:
        return isinstance(fields["fit"], LassoResults)

    @property
    def params(self) -> pd.Series:
        """The coefficients of the original lasso."""
        return pd.Series(self.problem.coefficients.transform @ self._theta, index=self.problem.coefficients.names)

    @property
    def _unknown(self) -> Array:
        """Whether each coefficient has no error in the original. The penalty holds the intercepts, which come first."""
        intercepts = self.results.betas.loc[self.results.rho]
        others = self._findings.bse.iloc[intercepts.nunique() :]
        return np.append(np.zeros(len(intercepts), bool), others.isna())

    def _point(self, quantity: Quantity) -> Array:
        return quantity.value_at(quantity.eta(self._theta))

    def _infer(self, quantity: Quantity, alpha: float, simultaneous: bool) -> Inferred:
        etas = quantity.resampled(self._draws.real, np.random.default_rng(0))  # so that a table is the same each time
        status = np.where(np.isnan(quantity.fixed), OK, FIXED).astype(object)
        moves = quantity.jacobian(self._theta) != 0
        stuck = moves.any(axis=1) & ~moves[:, ~self._unknown].any(axis=1)  # such as an SD that has vanished
        status[stuck & (status == OK)] = BOUNDARY
        status[quantity.uninformed_at(self._theta) | quantity.runs_away(self._theta)] = CONFOUNDED
        return Inferred(self._point(quantity), *from_draws(quantity, etas, alpha, simultaneous), status).honest()

    def _shown(self, quantity: Quantity, alpha: float, simultaneous: bool) -> Inferred:
        """Return no profile intervals: the lasso is at no maximum to profile from."""
        return self._infer(quantity, alpha, simultaneous)

    def summary(self, *, alpha: float = 0.05) -> Summary:
        """Return the coefficients and abundance, with their bootstrap errors and intervals.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        about = [("rho", f"{self.results.rho:.4g}"), ("Replicates", len(self._draws.real) + self.n_failed)]
        about.append(("Failed", self.n_failed))
        header = ["std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        numbers = pd.concat([self.params, self.bse, self.conf_int(alpha)], axis=1)
        rows = [[str(name), *map(number, values)] for name, values in numbers.iterrows()]
        total = self.abundance(alpha=alpha).iloc[0][["estimate", "se", "lower", "upper"]]
        abundance = Table(["Abundance", "estimate", *header], [["N", *(number(value, 2) for value in total)]])
        tables = [facts(about), Table(["", "coef", *header], rows), abundance]
        notes = [note for note in (failure_note(self.failures, self._draws), CAUTION) if note]
        return Summary("Fused lasso bootstrap", formula_lines(self.results.problem), tables, notes)
