"""Simulating a study from a model that has no data yet."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.common.typing import Seed
from mrstats.data import CaptureHistories
from mrstats.estimate.parallel import check_count, parallel_map, spawn_seeds
from mrstats.models.base import Model, later_codes
from mrstats.planning.animals import Animals, Covariates
from mrstats.planning.outcome import StudyResults
from mrstats.planning.trial import Trial
from mrstats.planning.truth import TrueValues, true_coefficients
from mrstats.problem.description import formula_lines
from mrstats.problem.family import BEING_SEEN
from mrstats.problem.problem import Problem
from mrstats.problem.simulation import simulate_population
from mrstats.results.prediction import check_alpha
from mrstats.results.quantities.derived import Values

PILOT = 2000  # animals from which the designs learn their levels and knots


class Study:
    """A planned study: a model, its true values and the animals, with no data.

    Parameters
    ----------
    model : class
        Such as `mrstats.CJS`.
    formula : str or list of str
    truth : dict
        For each parameter, on its own scale: one number; a list with a number for each row of its `estimates`; numbers
        by condition, as in ``fixed=``; or a function of a table of its variables. A coefficient's name, such as
        ``"phi:weight"``, gives that on the link scale. A continuous covariate is otherwise at its mean.
    n_occasions : int
    covariates : dict or DataFrame, optional
        By name, a list of levels, which are crossed in equal numbers (repeat one to make it commoner), or a
        distribution from `scipy.stats`. Or a table with a row for each kind of animal.
    marking : sequence of float, optional
        The relative numbers first marked at each occasion, for models that condition on that. By default they are
        equal at all but the last. For `RobustDesign`, those that arrive in each primary period, by default equal.
    states : list of str, optional
        For `MultiState`, the states, in which equal numbers are marked.
    **options
        For the model's `from_formula`.

    Examples
    --------
    >>> import mrstats as mr
    >>> study = mr.Study(mr.CJS, "phi ~ 1; p ~ 1", {"phi": 0.7, "p": 0.4}, n_occasions=5)
    >>> study.simulate(200, seed=1).n_animals
    200
    """

    def __init__(
        self,
        model: type[Model],
        formula: str | Sequence[str],
        truth: Mapping[str, TrueValues],
        *,
        n_occasions: int,
        covariates: Covariates | None = None,
        marking: Sequence[float] | None = None,
        states: Sequence[str] | None = None,
        **options: Any,
    ) -> None:
        if not (isinstance(model, type) and issubclass(model, Model)):
            raise TypeError(f"model must be a model class, such as mr.CJS, not {model!r}.")
        n_occasions = check_count("n_occasions", n_occasions, 2)
        varying = options.get("latent") or ()
        self._animals = Animals(
            n_occasions, covariates, marking, states, later_codes(model), varying, options.get("primaries")
        )
        pilot = self._animals.histories(max(PILOT, 20 * n_occasions))
        self._problem = model.from_formula(formula, pilot, **options).problem
        if marking is not None and self._problem.given == BEING_SEEN and "primaries" not in options:
            raise DataError(f"In this {model.__name__} model first captures follow from p, so leave out marking=.")
        self._theta = true_coefficients(self._problem, truth)

    @property
    def params(self) -> pd.Series:
        """The true coefficients, without any that follow from the number of animals."""
        problem = self._problem
        params = pd.Series(problem.coefficients.transform @ self._theta, index=problem.coefficients.names)
        return params[[name.partition(":")[0] not in problem.population_parameters for name in params.index]]

    def __repr__(self) -> str:
        head = f"Planned {self._problem.name} study: {self._animals.n_occasions} occasions"
        return "\n  ".join([head, *formula_lines(self._problem)])

    def _sized(self, n_animals: int) -> Problem:
        return self._problem.with_data(self._animals.histories(check_count("n_animals", n_animals)))

    def simulate(self, n_animals: int, *, seed: Seed = None) -> CaptureHistories:
        """Return the data of one study.

        Parameters
        ----------
        n_animals : int
            The number marked. For a model that estimates abundance it is the size of the population (or
            superpopulation), and for `Pradel` the number expected to be caught.
        seed : int, optional

        Returns
        -------
        CaptureHistories
        """
        data, _ = simulate_population(self._sized(n_animals), self._theta, np.random.default_rng(seed))
        assert isinstance(data, CaptureHistories)  # as the animals are given
        return data

    def run(
        self,
        n_animals: int | Sequence[int],
        *,
        replicates: int = 500,
        derive: Callable[[Values], object] | None = None,
        alpha: float = 0.05,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> StudyResults:
        """Simulate and fit many studies of each size, and report bias, precision and power.

        Parameters
        ----------
        n_animals : int or list of int
            The sizes, as for `simulate`.
        replicates : int
            The studies of each size.
        derive : callable, optional
            A function of the parameters to report too, as for the results' `derive`.
        alpha : float
            One minus the coverage of the intervals, and the size of the tests.
        seed : int, optional
            The result depends on this, and not on `n_jobs`.
        n_jobs : int, optional
            Worker processes, as in joblib; -1 uses every core.
        progress : bool, optional
            Whether to show a progress bar; by default only in a terminal or a notebook.

        Returns
        -------
        StudyResults
        """
        sizes = sorted({check_count("n_animals", n) for n in np.ravel(np.array(n_animals, object))})
        if not sizes:
            raise ValueError("n_animals must give at least one size.")
        replicates = check_count("replicates", replicates, 2)
        trial = Trial(self._problem, self._theta, {n: self._sized(n) for n in sizes}, derive, check_alpha(alpha))
        seeds = spawn_seeds(seed, len(sizes) * replicates)
        items = list(zip(np.repeat(sizes, replicates).tolist(), seeds, strict=True))
        found = list(parallel_map(trial, items, n_jobs=n_jobs, progress=progress, label="Studies"))
        parts = [trial.tabulate(n, found[i * replicates : (i + 1) * replicates]) for i, n in enumerate(sizes)]
        estimates, power, failures = (pd.concat(tables, ignore_index=True) for tables in zip(*parts, strict=True))
        title = f"Planned {self._problem.name} study"
        return StudyResults(title, formula_lines(self._problem), (estimates, power, failures), replicates, alpha)
