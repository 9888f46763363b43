"""The results of a maximum-likelihood fit."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd

from mrstats.common.typing import Array, Seed
from mrstats.design.quantity import Quantity
from mrstats.estimate.fitting.fit import WIDE
from mrstats.problem.abilities import HasLatentCovariate
from mrstats.problem.description import formula_lines, study_facts
from mrstats.problem.setup import Dataset
from mrstats.results.base import Reporting
from mrstats.results.bootstrap import Bootstrap, run_bootstrap
from mrstats.results.coefficients import CoefficientResults
from mrstats.results.display.coefficient_table import coefficient_table
from mrstats.results.display.notes import fit_notes
from mrstats.results.display.summary import Summary, facts, number
from mrstats.results.inference.boundary import with_boundary_intervals
from mrstats.results.inference.criteria import information_criterion
from mrstats.results.inference.curves import curve_table, smooth_tests
from mrstats.results.prediction import Inferred
from mrstats.results.profile import Profile
from mrstats.results.quantities.states import state_table
from mrstats.results.records.fit import read_fit, write_fit
from mrstats.results.remarks import model_tables
from mrstats.storage import files
from mrstats.storage.records import Fields, Loading


class Results(Reporting, CoefficientResults, kind="fit"):
    """A fitted model.

    Attributes
    ----------
    model : Model
    params : Series
        The coefficients on the link scale, labelled like ``phi:sex[T.Male]``.
    llf : float
        The log-likelihood, without the penalty and without multinomial constants.
    edf : float
        The number of parameters that the data identify, less what the penalties take. An estimate on a boundary
        counts; of a confounded set, only the identifiable combinations do.
    nobs : int
        The sample size for AICc and BIC; each model says what it counts.
    converged : bool
    """

    def _criterion(self, name: str) -> float:
        return float(information_criterion(name, self.llf, self.edf, self.nobs, self.scale))

    @property
    def aic(self) -> float:
        """``-2 llf + 2 edf``."""
        return self._criterion("aic")

    @property
    def aicp(self) -> float:
        """The AIC of a penalised fit (Michelot et al. 2016, section 3.2). It equals `aic`, which also uses `edf`."""
        return self.aic

    @property
    def aicc(self) -> float:
        """The AIC corrected for small samples; infinite if there are too many parameters for `nobs`."""
        return self._criterion("aicc")

    @property
    def qaicc(self) -> float:
        """The AICc with ``-2 llf`` divided by `c_hat`."""
        return self._criterion("qaicc")

    @property
    def bic(self) -> float:
        """``-2 llf + edf log(nobs)``."""
        return self._criterion("bic")

    @property
    def smoothing(self) -> pd.Series:
        """The smoothing parameter of each curve; for a random effect, `c_hat` over its variance."""
        return self._findings.smoothing

    @property
    def cv_scores(self) -> pd.DataFrame | None:
        """What ``smoothing="cv"`` tried, best first; None for any other fit.

        A column for each smoothing parameter is followed by ``score`` (the mean log-likelihood of the folds left out),
        ``delta`` (how far it is below the best) and ``se`` (of `delta`, over the folds). A failed fit scores NaN.
        """
        scores = self._findings.fit.scores
        return None if scores is None else scores.table(self.problem.coefficients.penalty_labels)

    @property
    def smooth_edf(self) -> pd.Series:
        """The effective degrees of freedom of each curve, without its constant: a straight line has 1."""
        return self._findings.smooth_edf

    @property
    def smooth_tests(self) -> pd.DataFrame:
        """A test of no effect for each penalised term: ``edf``, and a chi-square ``statistic``, ``df`` and ``pvalue``.

        A curve has the Wald test of reduced rank of Wood (2013), and a random effect the score test of no variance. A
        term that is confounded or on a boundary has NaN. To test whether a curve is straight, use `mrstats.lr_test`.
        """
        return smooth_tests(self._findings)

    def _infer(self, quantity: Quantity, alpha: float, simultaneous: bool) -> Inferred:
        return self._findings.infer(quantity, alpha, simultaneous)

    def _shown(self, quantity: Quantity, alpha: float, simultaneous: bool) -> Inferred:
        found = self._infer(quantity, alpha, simultaneous)
        return found if simultaneous else with_boundary_intervals(self._findings, quantity, found, alpha)

    def _point(self, quantity: Quantity) -> Array:
        return self._findings.point(quantity)

    def simulate(self, *, seed: Seed = None) -> Dataset:
        """Return new data from the fitted model; see the model's `simulate`.

        Parameters
        ----------
        seed : int, optional
        """
        return self.problem.simulate(self._findings.theta, np.random.default_rng(seed))

    @property
    def starts(self) -> pd.DataFrame:
        """Where each start ended: ``llf``, less any penalty, and ``converged``. The first row is the usual start."""
        fit = self._findings.fit
        table = np.array([[fit.optimum.value, fit.optimum.converged]]) if fit.starts is None else fit.starts
        return pd.DataFrame({"llf": table[:, 0], "converged": table[:, 1] > 0})

    def states(self) -> pd.DataFrame:
        """Return the probability of each hidden state, given the animal's whole history and the estimates.

        Returns
        -------
        DataFrame
            ``row`` (the position in the data, from 0), ``id`` if the data have one, ``time``, ``state`` and
            ``probability``. An animal has no states before the likelihood takes it up, which is usually at its first
            capture, or after it is lost on capture. Nor has a row with frequency zero.
        """
        return state_table(self.problem, self._findings.theta, most_likely=False)

    def most_likely_path(self) -> pd.DataFrame:
        """Return each animal's most likely sequence of hidden states (the Viterbi path).

        This is the best sequence as a whole, which need not pass through the likeliest state of each occasion.

        Returns
        -------
        DataFrame
            As for `states`, with one ``state`` for each row and time, and no ``probability``.
        """
        return state_table(self.problem, self._findings.theta, most_likely=True)

    def latent_values(self) -> pd.DataFrame:
        """Return the latent covariate of each animal at each occasion when it may have been alive.

        Returns
        -------
        DataFrame
            ``row``, ``id`` and ``time`` as for `states`; ``estimate`` and ``sd``, the mean and SD of the covariate if
            the animal was alive, given its whole record and the estimates; whether it was ``recorded``; and the
            probability that the animal was ``alive``.
        """
        family = self.problem.family.ability(HasLatentCovariate)
        if family is None:
            raise TypeError("This model has no latent covariate. Give CJS or MRR one with latent=.")
        return family.latent_values(self.problem, self._findings.theta)

    def bootstrap(
        self,
        n: int = 500,
        *,
        kind: str | None = None,
        reselect: bool = False,
        bands: str | None = None,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Refit the model to `n` replicates of the data.

        The replicates allow for `c_hat`, and for the levels of ``re()`` being a random draw.

        Parameters
        ----------
        n : int
            The number of replicates.
        kind : {"nonparametric", "parametric"}, optional
            Resample the animals, or simulate from the fit. The default is the first for histories and the second for
            arrays.
        reselect : bool
            Choose the smoothing again for each replicate, instead of holding it.
        bands : {"wide", "plain"}, optional
            Whether real-scale tables allow for the bias of smoothing and for its choice, or come from the bare
            refits, whose bands are too narrow. By default as in `fit`.
        seed : int, optional
            The result depends on this, and not on `n_jobs`.
        n_jobs : int, optional
            Worker processes, as in joblib; -1 uses every core.
        progress : bool, optional
            Whether to show a progress bar; by default only in a terminal or a notebook.

        Returns
        -------
        Bootstrap
        """
        return run_bootstrap(self, n, kind, reselect, bands, seed, n_jobs, progress)

    def profile(self) -> Profile:
        """Return the fit with profile-likelihood intervals in place of Wald intervals.

        Returns
        -------
        Profile
            It has `conf_int`, `estimates`, `abundance`, `get_prediction` and `plot`, and profiles what they ask for.
        """
        return Profile(self)

    @classmethod
    def load(cls, fname: files.File, **options: Any) -> Any:
        """Call `mrstats.load`. Unlike statsmodels' method of this name, it reads no pickle."""
        return files.load(fname, **options)

    def _write_record(self) -> Fields:
        return {"model": self.model} | write_fit(self._findings)

    @classmethod
    def _read_record(cls, fields: Fields, loading: Loading) -> Self:
        return cls(read_fit(fields, loading))

    def remove_data(self) -> None:
        """Refuse: estimates and predictions are computed from the model and its data."""
        raise NotImplementedError("A result of mrstats needs its data. save() writes both, compressed.")

    def _facts(self) -> list[tuple[str, object]]:
        fit = self._findings.fit
        penalised = len(fit.smoothing) > 0
        q = "" if self.scale == 1 else "Q"
        about = [*study_facts(self.problem), ("Sample size", f"{self.nobs:,}")]
        if penalised:
            names = {"reml": "REML", "aicp": "AICp", "cv": "cross-validation", None: "given"}
            about.append(("Smoothing", names.get(fit.criterion, fit.criterion)))
        if fit.criterion and fit.bands != WIDE:
            about.append(("Bands", fit.bands))
        about += [
            ("Converged", "yes" if self.converged else "NO"),
            ("Log-likelihood", f"{self.llf:.3f}"),
            ("Parameters (edf)", f"{self.edf:.2f}" if penalised else f"{self.edf:.0f}"),
        ]
        if q:
            about.append(("c-hat", f"{self.scale:.3f}"))
        aic = "AICp" if penalised and not q else f"{q}AIC"
        for label in (aic, f"{q}AICc", f"{q}BIC"):
            about.append((label, f"{self._criterion(label.lower()):.3f}"))
        return about

    def summary(self, *, alpha: float = 0.05) -> Summary:
        """Return the fit statistics, the coefficients, a line for each curve, and notes.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.
        """
        columns = [
            [number(v) for v in self.bse],
            [f"{v:.2f}" for v in self.tvalues],
            [f"{v:.3f}" for v in self.pvalues],
        ]
        columns += [[number(v, 3) for v in limit] for limit in self.conf_int(alpha).to_numpy().T]
        letter = "t" if self.use_t else "z"
        header = ["std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        tables = [facts(self._facts()), coefficient_table(self._findings, header, columns)]
        tables.append(curve_table(self._findings))
        tables += model_tables(self._findings, alpha)
        return Summary(f"{self.problem.name} results", formula_lines(self.problem), tables, fit_notes(self._findings))
