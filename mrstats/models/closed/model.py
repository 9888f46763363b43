"""The size of a closed population, from the conditional probabilities of capture (Farcomeni 2016)."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

from mrstats.common.errors import FormulaError, suggest
from mrstats.common.typing import Seed
from mrstats.estimate.fitting.constraints import is_constrained
from mrstats.estimate.fitting.fit import Fit, Smoothing
from mrstats.estimate.parallel import one_blas_thread
from mrstats.models.base import Model, Params
from mrstats.models.closed.em import estimate_by_em
from mrstats.models.closed.family import ClosedPopulation
from mrstats.models.closed.lasso import fit_lasso
from mrstats.problem.solving import Request, estimate
from mrstats.results.coefficients import findings_of
from mrstats.results.fitted import Results
from mrstats.results.lasso import LassoResults, penalised_fit

METHODS = ("direct", "em")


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

    _family = ClosedPopulation
    _method = "direct"
    _own_attributes = (*Model._own_attributes, "_method")

    def fit(self, start_params: Params | None = None, *, method: str = "direct", **options: Any) -> Results:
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
        if "f0" in self.problem.parameters or is_constrained(self.problem.coefficients):
            raise FormulaError("method='em' takes neither the full likelihood nor the log and identity links.")
        by_em = copy.copy(self)
        by_em._method = method
        results = Model.fit(by_em, start_params, **options)
        results.model = self
        return results

    def _estimate(self, request: Request) -> Fit:
        return (estimate_by_em if self._method == "em" else estimate)(self.problem, request)

    def fit_lasso(
        self,
        rho: float | Sequence[float] | None = None,
        *,
        folds: int = 10,
        repeats: int = 1,
        smoothing: Smoothing = "reml",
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
            results = fit_lasso(self.problem, rho, folds, repeats, smoothing, seed, n_jobs=n_jobs, progress=progress)
        findings_of(penalised_fit(results)).warn()
        return results
