"""What a maximum-likelihood fit knows, for the package's own use. Users see it through `Results`."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mrstats.common.errors import IdentifiabilityWarning, warn
from mrstats.common.typing import Array
from mrstats.design.quantity import Quantity
from mrstats.estimate.fitting.fit import Fit
from mrstats.estimate.smoothing.bands import band_covariance
from mrstats.problem.problem import Problem
from mrstats.results import remarks
from mrstats.results.display import notes
from mrstats.results.inference.basis_size import basis_notes
from mrstats.results.inference.boundary import with_constants
from mrstats.results.inference.curves import smooth_tests
from mrstats.results.inference.hypotheses import Estimated, Wald
from mrstats.results.inference.terms import term_tests
from mrstats.results.prediction import Inferred, by_delta_method

LEAST_FREEDOM = 1e-7  # the share of a function's length that must lie off the walls of a bounded link, beyond rounding


class Findings:
    """A problem with its fit, and the errors, tests and notes that follow from them.

    Attributes
    ----------
    problem : Problem
    fit : Fit
    theta : ndarray
        The estimates of the working coefficients.
    c_hat : float
        The factor of the variances. It need not be the one for which the smoothing was chosen.
    converged : bool
        Whether both the fit and the choice of its smoothing did.
    """

    def __init__(self, problem: Problem, fit: Fit, c_hat: float = 1.0) -> None:
        self.problem = problem
        self.fit = fit
        self.theta = fit.optimum.theta
        self.c_hat = c_hat
        self.converged = fit.converged
        self._band_covariances: dict[float, Array] = {}  # by c-hat, which a user may change

    # The user's coefficients.

    @cached_property
    def params(self) -> pd.Series:
        """The estimates."""
        coefficients = self.problem.coefficients
        return pd.Series(coefficients.transform @ self.theta, index=coefficients.names)

    @cached_property
    def bse(self) -> pd.Series:
        """Their standard errors; NaN for those confounded or on a boundary."""
        variances = np.diag(self.covariance(np.eye(len(self.theta)), scale=1.0))
        return pd.Series(np.sqrt(variances * self.c_hat), index=self.problem.coefficients.names)

    def covariance(
        self, rows: ArrayLike | None = None, others: ArrayLike | None = None, scale: float | None = None
    ) -> Array:
        """Return the covariance of linear functions of the coefficients with `others`, or else with themselves.

        By default the functions are the coefficients, and `scale` is c-hat. Those that have no error get NaN.
        """
        transform = self.problem.coefficients.transform
        left = transform if rows is None else np.atleast_2d(rows) @ transform
        right = left if others is None else np.atleast_2d(others) @ transform
        covariance = left @ self.fit.information.covariance @ right.T * (self.c_hat if scale is None else scale)
        covariance[~self._estimable(left)] = np.nan
        covariance[:, ~self._estimable(right)] = np.nan
        return covariance

    def _estimable(self, rows: Array) -> Array:
        """Return whether each linear function of the working coefficients has a standard error."""
        information = self.fit.information
        subspace = self.fit.optimum.subspace
        sound = ~(information.is_flat(rows) | information.is_confounded(rows))
        if subspace is not None:
            sound &= np.linalg.norm(rows @ subspace, axis=1) > LEAST_FREEDOM * np.linalg.norm(rows, axis=1)
        return sound

    @property
    def estimated(self) -> Estimated:
        """What Wald tests are made from."""
        return Estimated.of(self.fit, self.problem.coefficients.transform, self.c_hat)

    def term_tests(self) -> dict[str, Wald]:
        """Return the test of each term, by its label."""
        return term_tests(self.estimated, self.problem.coefficients, smooth_tests(self))

    # The curves.

    @property
    def smoothing(self) -> pd.Series:
        """The smoothing parameters, by label."""
        return pd.Series(self.fit.smoothing, index=self.problem.coefficients.penalty_labels, name="smoothing")

    @property
    def smooth_edf(self) -> pd.Series:
        """The effective degrees of freedom of each curve, without its constant."""
        curves = self.problem.coefficients.curves
        shrinkage = self.fit.information.shrinkage
        edf = [len(curve.columns) - shrinkage[curve.columns].sum() for curve in curves]
        return pd.Series(edf, index=[curve.label for curve in curves], name="edf", dtype=float)

    # Quantities on their own scales.

    @property
    def band_covariance(self) -> Array:
        """The covariance of the working coefficients for real-scale errors, before c-hat multiplies it."""
        if self.c_hat not in self._band_covariances:
            self._band_covariances[self.c_hat] = band_covariance(self.fit, self.problem.coefficients, self.c_hat)
        return self._band_covariances[self.c_hat]

    def point(self, quantity: Quantity) -> Array:
        """Return the estimates of a quantity."""
        return quantity.value_at(quantity.eta(self.theta))

    def infer(self, quantity: Quantity, alpha: float, simultaneous: bool = False) -> Inferred:
        """Return the estimates of a quantity with their errors and Wald intervals."""
        information = self.fit.information
        covariance = self.band_covariance
        found = by_delta_method(quantity, self.theta, information, alpha, simultaneous, self.c_hat, covariance)
        return with_constants(self, quantity, found)

    # What to tell the user.

    @property
    def convergence_note(self) -> str | None:
        """What did not converge, if anything."""
        if self.converged:
            return None
        what = "The choice of smoothing" if self.fit.optimum.converged else "The fit"
        return (
            f"{what} did not converge (steps: {self.fit.optimum.steps}), so do not rely on these numbers. Try other "
            "start_params, a larger maxiter or a simpler model."
        )

    @cached_property
    def troubled(self) -> dict[str, list[str]]:
        """The names of the estimates that have no error, by the reason."""
        return notes.troubled_cells(self)

    @cached_property
    def model_warnings(self) -> remarks.Doubts:
        """What the designs and the family find wrong with a fit that converged."""
        return remarks.model_warnings(self) if self.converged else []

    @cached_property
    def basis_notes(self) -> list[str]:
        """Which splines may have too few columns."""
        return basis_notes(self.problem, self.fit, self.c_hat)

    def warn(self) -> None:
        """Give the warnings of a new fit."""
        information = self.fit.information
        if self.convergence_note:
            warn(self.convergence_note, ConvergenceWarning)
        elif information.flat.size or information.null.size:
            note = notes.identifiability(self)
            if note:
                warn(note, IdentifiabilityWarning)
        for message, category in self.model_warnings:
            warn(message, category)
        for message in self.basis_notes:
            warn(message)
