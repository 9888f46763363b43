"""The results of sampling a posterior."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mrstats.common.errors import FormulaError, IdentifiabilityWarning, warn
from mrstats.common.limits import MAX_POSTERIOR_ENTRIES, check_limit
from mrstats.common.typing import Array, Seed
from mrstats.design.cautions import notes_of
from mrstats.design.quantity import Quantity
from mrstats.estimate.fitting.information import CONFOUNDED, FIXED, OK
from mrstats.estimate.parallel import check_count, one_blas_thread
from mrstats.estimate.sampling.chains import Draws, Settings, sample
from mrstats.estimate.sampling.diagnostics import DIAGNOSTICS, LARGEST_R_HAT, LEAST_ESS, diagnose
from mrstats.estimate.sampling.distributions import Prior
from mrstats.estimate.sampling.nuts import library
from mrstats.estimate.sampling.prior import JointPrior, Subject, weak_prior
from mrstats.problem.description import formula_lines, study_facts
from mrstats.problem.problem import Problem
from mrstats.results.base import Reporting
from mrstats.results.checks import PredictiveCheck
from mrstats.results.display.notes import cell_names
from mrstats.results.display.summary import Summary, Table, facts, listing, number
from mrstats.results.inference.identified import Identified
from mrstats.results.prediction import Inferred, check_alpha, from_draws
from mrstats.results.remarks import posterior_doubts
from mrstats.results.running.predictive import predictive_tables
from mrstats.storage.records import Fields, Loading, numbers, referred, typed

LARGEST_TABLE = 5_000_000  # draws x rows of a prediction, at one time
DRAWS_PER_DIVERGENCE = 1000  # a run with fewer has not converged
MOST_CUT_SHORT = 0.05  # the share of trajectories that may reach the greatest depth without slowing the mixing
WIDE_ALPHA = 0.1  # an interval at least this wide holds the mean, unless the tail is very long


def joint_prior(problem: Problem, priors: Mapping[str, Prior] | None) -> JointPrior:
    """Return the model's prior, given the option ``priors``."""
    if priors is not None and not isinstance(priors, Mapping):
        raise FormulaError(f"priors must be a dict, such as {{'phi': scipy.stats.beta(2, 1)}}, not {priors!r}.")
    given = {}
    for key, prior in (priors or {}).items():
        name, colon, rest = str(key).partition(":")
        key = problem.spec.names.get(name, name) + colon + rest
        if key in given:
            raise FormulaError(f"priors has {key!r} twice, under two of its names.")
        given[key] = prior
    subjects = {}
    for name, parameter in problem.parameters.items():
        about = name if name in given else parameter.stands_for or name
        default = parameter.prior or weak_prior(problem.designs[name])
        subjects[name] = Subject(about, default, partial(problem.quantity, about))
    return JointPrior(problem.coefficients, given, subjects)


def run_sampling(
    problem: Problem,
    priors: Mapping[str, Prior] | None,
    settings: Settings,
    chains: int,
    seed: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> Posterior:
    """Do what `Model.sample` describes."""
    if not problem.coefficients.size:
        raise FormulaError("Every parameter is fixed, so there is nothing to sample.")
    draws = sample(problem.likelihood, joint_prior(problem, priors), settings, chains, seed, n_jobs, progress)
    reported = np.concatenate([draws.thetas @ problem.coefficients.transform.T, draws.hyperparameters], axis=2)
    doubts = posterior_doubts(problem, np.concatenate(draws.thetas))
    posterior = Posterior(problem, draws, diagnose(reported), doubts, _unidentified(problem))
    for doubt in posterior._problems():
        warn(doubt, ConvergenceWarning)
    return posterior


def _unidentified(problem: Problem) -> list[str]:
    """Return the names of the estimates that the likelihood cannot separate from others."""
    identified = Identified(problem)
    found = []
    for name in problem.designs:
        quantity = problem.quantity(name)
        confounded = identified.confounded(quantity, problem.coefficients.start)
        found += cell_names(name, quantity.labels[confounded])
    return found


class Posterior(Reporting, kind="posterior"):
    """Draws from the posterior distribution of a model's parameters.

    In every table, ``estimate`` is the posterior mean, ``se`` the posterior SD, and the interval is equal-tailed, each
    on the scale reported. A value that the likelihood cannot separate from others is ``"confounded"``: it has these
    too, but they depend on the priors however many animals there are.

    Attributes
    ----------
    model : Model
    """

    def __init__(
        self, problem: Problem, draws: Draws, diagnostics: Array, doubts: list[str], unidentified: list[str]
    ) -> None:
        self.problem = problem
        self.model = problem.as_model()
        self._draws = draws
        self._diagnostics = diagnostics
        self._doubts = doubts
        self._unidentified = unidentified

    def _write_record(self) -> Fields:
        draws = self._draws
        return {
            "model": self.model,
            "thetas": draws.thetas,
            "hyperparameters": draws.hyperparameters,
            "hyperparameter_names": draws.hyperparameter_names,
            "sampler_statistics": draws.statistics,
            "priors": draws.priors,
            "tune": draws.tune,
            "target_accept": draws.target_accept,
            "seed": draws.seed,
            "diagnostics": self._diagnostics,
            "doubts": self._doubts,
            "unidentified": self._unidentified,
        }

    @classmethod
    def _read_record(cls, fields: Fields, loading: Loading) -> Self:
        problem = referred(fields, "model").problem
        size = problem.coefficients.size
        names = typed(fields, "hyperparameter_names", list)
        statistics = typed(fields, "sampler_statistics", dict)
        thetas = numbers(fields, "thetas", None, None, size)
        shape = thetas.shape[:2]
        draws = Draws(
            thetas=thetas,
            hyperparameters=numbers(fields, "hyperparameters", *shape, len(names), finite=False),
            hyperparameter_names=names,
            statistics={name: numbers(statistics, name, *shape, finite=False, dtype=None) for name in statistics},
            priors=typed(fields, "priors", list),
            tune=typed(fields, "tune", int),
            target_accept=typed(fields, "target_accept", float),
            seed=typed(fields, "seed", int),
        )
        diagnostics = numbers(fields, "diagnostics", size + len(names), len(DIAGNOSTICS), finite=False)
        return cls(problem, draws, diagnostics, typed(fields, "doubts", list), typed(fields, "unidentified", list))

    @cached_property
    def _identified(self) -> Identified:
        return Identified(self.problem)

    @property
    def _thetas(self) -> Array:
        """The working coefficients, with the chains end to end."""
        return self._draws.thetas.reshape(-1, self._draws.thetas.shape[2])

    def _frame(self, values: Array, columns: list[str]) -> pd.DataFrame:
        index = pd.MultiIndex.from_product(map(range, self._draws.thetas.shape[:2]), names=["chain", "draw"])
        return pd.DataFrame(values.reshape(len(index), len(columns)), index=index, columns=columns)

    @property
    def _coefficients(self) -> pd.DataFrame:
        return self._frame(self._thetas @ self.problem.coefficients.transform.T, self.problem.coefficients.names)

    def draws(self, name: str | None = None) -> pd.DataFrame:
        """Return the draws themselves, to compute anything that the tables do not have.

        Parameters
        ----------
        name : str, optional
            A parameter, for a column for each row of its `estimates`; or ``"abundance"``. By default the columns are
            the coefficients and the hyperparameters.

        Returns
        -------
        DataFrame
            Indexed by chain and draw.
        """
        if name is None:
            hyperparameters = self._frame(self._draws.hyperparameters, self._draws.hyperparameter_names)
            return pd.concat([self._coefficients, hyperparameters], axis=1)
        quantity = self.problem.abundance([]) if name == "abundance" else self.problem.quantity(name)
        return self._frame(quantity.value_at(self._etas(quantity)), cell_names(name, quantity.labels))

    @property
    def params(self) -> pd.Series:
        """The posterior means of the coefficients."""
        return self._coefficients.mean()

    @property
    def bse(self) -> pd.Series:
        """The posterior standard deviations of the coefficients."""
        return self._coefficients.std()

    def cov_params(self) -> pd.DataFrame:
        """Return the posterior covariance of the coefficients."""
        return self._coefficients.cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return equal-tailed credible intervals for the coefficients, in the columns 0 and 1.

        Parameters
        ----------
        alpha : float
            One minus the probability inside.

        Returns
        -------
        DataFrame
        """
        limits = np.quantile(self._coefficients, [check_alpha(alpha) / 2, 1 - alpha / 2], axis=0)
        return pd.DataFrame(limits.T, index=self.problem.coefficients.names)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """``r_hat``, ``ess_bulk`` and ``ess_tail`` for each coefficient and hyperparameter."""
        names = [*self.problem.coefficients.names, *self._draws.hyperparameter_names]
        return pd.DataFrame(self._diagnostics, index=names, columns=list(DIAGNOSTICS))

    @property
    def n_divergent(self) -> int:
        """The number of draws whose trajectory diverged."""
        return int(self._draws.statistics["diverging"].sum())

    @property
    def converged(self) -> bool:
        """Whether every R-hat is 1.01 or less, and no more than 0.1% of the draws diverged."""
        chains_agree = self._diagnostics[:, 0].max() <= LARGEST_R_HAT
        return bool(chains_agree and self.n_divergent <= len(self._thetas) / DRAWS_PER_DIVERGENCE)

    def _etas(self, quantity: Quantity) -> Array:
        # The seed is the posterior's own, so that every table of one quantity comes from the same draws.
        with one_blas_thread():
            return quantity.posterior_etas(self._thetas, np.random.default_rng(self._draws.seed))

    def _infer(self, quantity: Quantity, alpha: float, simultaneous: bool) -> Inferred:
        found = []
        parts = [quantity] if simultaneous else quantity.pieces(LARGEST_TABLE // len(self._thetas))
        for part in parts:
            etas = self._etas(part)
            free = np.isnan(part.fixed)
            mean = np.where(free, part.value_at(etas).mean(axis=0), part.fixed)
            found.append((mean, *from_draws(part, etas, alpha, simultaneous), np.where(free, OK, FIXED).astype(object)))
        inferred = Inferred(*map(np.concatenate, zip(*found, strict=True)))
        centre = self._thetas.mean(axis=0)
        inferred.status[quantity.uninformed_at(centre)] = CONFOUNDED
        inferred = inferred.honest()
        inferred.status[self._identified.confounded(quantity, centre)] = CONFOUNDED
        inferred.status[self._identified.runs_away(quantity)] = CONFOUNDED
        # An interval of one value, as for the number seen when hardly any are missed, has a mean just above it.
        beyond = (inferred.estimate > inferred.upper) & (inferred.upper > inferred.lower)
        if np.isinf(quantity.link.high).all() and alpha <= WIDE_ALPHA and beyond.any():
            warn(
                "The posterior has so long a tail that its mean lies above the interval, and the mean and SD come from "
                "a few draws. The data set no upper limit here: quote quantiles, or give firmer priors.",
                IdentifiabilityWarning,
            )
        return inferred

    def _point(self, quantity: Quantity) -> Array:
        parts = quantity.pieces(LARGEST_TABLE // len(self._thetas))
        means = np.concatenate([part.value_at(self._etas(part)).mean(axis=0) for part in parts])
        return np.where(np.isnan(quantity.fixed), means, quantity.fixed)

    def ppc(self, n: int = 1000, *, seed: Seed = None, progress: bool | None = None) -> PredictiveCheck:
        """Compare the data with data simulated from the posterior: a posterior predictive check.

        Parameters
        ----------
        n : int
            The number of draws to simulate from, evenly spaced along the chains.
        seed : int, optional
        progress : bool, optional
            Whether to show a progress bar; by default, if the work is slow and someone is watching.

        Returns
        -------
        PredictiveCheck
            It has ``p_values``, ``residuals`` by cell, and ``plot()``.
        """
        chosen = np.linspace(0, len(self._thetas) - 1, check_count("n", n, 20)).round().astype(int)
        with one_blas_thread():
            tables = predictive_tables(self.problem, self._thetas[chosen], np.random.default_rng(seed), progress)
        return PredictiveCheck(self.problem.name, tables)

    def to_arviz(self, *, log_likelihood: bool = True) -> Any:
        """Return the draws for ArviZ's plots, diagnostics and model comparison.

        Parameters
        ----------
        log_likelihood : bool
            Whether to include the log-likelihood of each animal's history, which ``arviz.loo`` and ``arviz.waic``
            need. A row of the data is repeated by its frequency; for an array, each release counts as one history.

        Returns
        -------
        arviz.InferenceData
            The posterior has ``params``, each hyperparameter, and each parameter on its own scale.
        """
        arviz = library("arviz")
        problem = self.problem
        shape = self._draws.thetas.shape[:2]
        variables = {"params": self._coefficients} | {name: self.draws(name) for name in problem.designs}
        dims = {name: ["coefficient" if name == "params" else f"{name}_cell"] for name in variables}
        coords = {dims[name][0]: list(frame.columns) for name, frame in variables.items()}
        posterior = {name: frame.to_numpy().reshape(*shape, -1) for name, frame in variables.items()}
        posterior |= zip(self._draws.hyperparameter_names, np.moveaxis(self._draws.hyperparameters, 2, 0), strict=True)
        groups = {"sample_stats": self._draws.statistics}
        if log_likelihood:
            freq = problem.histories.freq
            advice = "Use to_arviz(log_likelihood=False), or fewer draws."
            check_limit(float(freq.sum()) * len(self._thetas), MAX_POSTERIOR_ENTRIES, "log-likelihoods", advice)
            units = np.repeat(problem.units.of_row, freq)
            values = np.empty((len(self._thetas), len(units)))
            for row, theta in zip(values, self._thetas, strict=True):
                row[:] = problem.likelihood.by_unit(theta)[units]
            groups["log_likelihood"] = {"history": values.reshape(*shape, -1)}
            dims["history"] = ["animal"]
        return arviz.from_dict(posterior, **groups, coords=coords, dims=dims)

    def _problems(self) -> list[str]:
        """Return the reasons not to trust the draws."""
        table = self.diagnostics
        problems = []
        apart = table.r_hat[table.r_hat > LARGEST_R_HAT].sort_values(ascending=False)
        if len(apart):
            problems.append(
                f"The chains disagree: R-hat is above {LARGEST_R_HAT} (up to {apart.iloc[0]:.3f}) for "
                f"{listing(list(apart.index), 4)}. Raise draws and tune; if it stays, look for more than one mode."
            )
        ess = table[["ess_bulk", "ess_tail"]].min(axis=1)
        few = ess[ess < LEAST_ESS].sort_values()
        if len(few):
            problems.append(
                f"The effective sample size is below {LEAST_ESS} (down to {few.iloc[0]:.0f}) for "
                f"{listing(list(few.index), 4)}, so their means and intervals are imprecise. Raise draws."
            )
        if self.n_divergent:
            total = len(self._thetas)
            links = [design.link for design in self.problem.designs.values()]
            remedy = f"Raise target_accept from {self._draws.target_accept:g}, or give firmer priors."
            if any(link.constrained or link.name == "sin" for link in links):
                remedy += " With a log, identity or sin link, a trajectory that leaves the range also counts."
            problems.append(
                f"{self.n_divergent} of {total:,} draws were divergent ({self.n_divergent / total:.2%}), so the "
                f"sampler may have missed part of the posterior. {remedy}"
            )
        deepest = self._draws.statistics["reached_max_treedepth"].mean()
        if deepest > MOST_CUT_SHORT:
            problems.append(f"{deepest:.0%} of the trajectories were cut short, which slows mixing. Raise max_depth.")
        return problems + self._doubts

    def summary(self, *, alpha: float = 0.05) -> Summary:
        """Return the priors, and the coefficients and hyperparameters with their diagnostics.

        Parameters
        ----------
        alpha : float
            One minus the probability inside the intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        problem = self.problem
        draws = self.draws()
        table = self.diagnostics
        chains, length = self._draws.thetas.shape[:2]
        about = [*study_facts(problem), ("Chains", chains), ("Draws (tuning)", f"{length:,} ({self._draws.tune:,})")]
        about += [("Largest R-hat", f"{table.r_hat.max():.3f}"), ("Least bulk ESS", f"{table.ess_bulk.min():,.0f}")]
        about += [("Least tail ESS", f"{table.ess_tail.min():,.0f}"), ("Divergences", self.n_divergent)]
        limits = draws.quantile([check_alpha(alpha) / 2, 1 - alpha / 2]).to_numpy()
        numbers = np.column_stack([draws.mean(), draws.std(), *limits])
        rows = [
            [name, *(number(value, 3) for value in values), f"{r_hat:.3f}", f"{bulk:.0f}", f"{tail:.0f}"]
            for name, values, (r_hat, bulk, tail) in zip(table.index, numbers, self._diagnostics, strict=True)
        ]
        header = ["mean", "SD", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", "R-hat", "ESS", "tail"]
        size = problem.coefficients.size
        hidden = {c for curve in problem.coefficients.curves for c in curve.columns}
        tables = [
            facts(about),
            Table(["", *header], [row for c, row in enumerate(rows[:size]) if c not in hidden]),
            Table(["Hyperparameters", *header], rows[size:]),
        ]
        notes = self._problems() + notes_of(problem.designs.values())
        if self._unidentified:
            notes.append(
                f"Confounded, or not informed by these data: {listing(self._unidentified)}. Their posteriors depend on "
                "the priors however many animals there are."
            )
        lines = [*formula_lines(problem), *(f"Prior: {line}" for line in self._draws.priors)]
        return Summary(f"{problem.name} posterior", lines, tables, notes)
