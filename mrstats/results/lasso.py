"""The results of a fused lasso."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any, Protocol, Self, cast, runtime_checkable

import pandas as pd

from mrstats.common import style
from mrstats.common.typing import Array, Seed
from mrstats.design.quantity import Quantity
from mrstats.problem.description import formula_lines, study_facts
from mrstats.problem.problem import Problem
from mrstats.results.base import Reporting
from mrstats.results.coefficients import findings_of
from mrstats.results.display.notes import fit_notes
from mrstats.results.display.summary import Summary, Table, facts, number
from mrstats.results.fitted import Results
from mrstats.results.prediction import Inferred
from mrstats.results.remarks import model_tables
from mrstats.storage.records import Fields, Loading, referred, typed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mrstats.results.lasso_bootstrap import LassoBootstrap

RHO = "Penalty (rho)"
NAMED = 12  # the classes that get a place in the legend
NAMED_MEMBERS = 3  # of each


@runtime_checkable
class HasLasso(Protocol):
    """A family whose lasso can be solved again."""

    def bootstrap_lasso(
        self, results: LassoResults, n: int, seed: Seed, n_jobs: int | None, progress: bool | None
    ) -> LassoBootstrap:
        """Do what `LassoResults.bootstrap` describes."""


def partition_of(problem: Problem) -> list[list[str]]:
    """Return the classes that the lasso gave a problem as its ``partition=``."""
    return [list(members) for members in cast("list[list[str]]", problem.options["partition"])]


def _spelt(histories: list[str]) -> str:
    return " ".join(history or '""' for history in histories)


class LassoResults(Reporting, kind="lasso"):
    """A closed model whose partial histories were pooled into classes by the fused lasso.

    Estimates are the penalised ones at `rho`. Their errors take the classes as known, and so leave out the
    uncertainty of choosing them; `bootstrap` allows for it.

    Attributes
    ----------
    model : Closed
        The model with the partition that was found.
    rho : float
        The penalty that was given, or chosen by cross-validation.
    path : DataFrame
        For each ``rho``: the ``objective`` that was minimised, ``llf``, the weighted sum of differences ``penalty``
        (the paper's lambda), abundance ``N``, the number of ``classes``, and whether it ``converged``. After
        cross-validation, also the held-out log-likelihood ``cv``, and ``cv_se``, the standard error of its difference
        from the best.
    betas : DataFrame
        The intercept of each partial history (columns) at each ``rho`` (rows).
    """

    def __init__(self, penalised: Results, path: pd.DataFrame, betas: pd.DataFrame, chosen: int) -> None:
        self.problem = penalised.problem
        self.model = penalised.model
        self._penalised = penalised
        self._findings = findings_of(penalised)
        self._chosen = chosen
        self.path = path
        self.betas = betas
        self.rho = float(path["rho"].iloc[chosen])

    def _write_record(self) -> Fields:
        return {"fit": self._penalised, "path": self.path, "betas": self.betas, "chosen": self._chosen}

    @classmethod
    def _read_record(cls, fields: Fields, loading: Loading) -> Self:
        path = typed(fields, "path", pd.DataFrame)
        betas = typed(fields, "betas", pd.DataFrame)
        return cls(referred(fields, "fit"), path, betas, typed(fields, "chosen", int))

    @property
    def params(self) -> pd.Series:
        """The penalised coefficients, with an intercept for each class."""
        return self._penalised.params

    @property
    def llf(self) -> float:
        """The log-likelihood, without the penalty."""
        return self._penalised.llf

    @property
    def converged(self) -> bool:
        """Whether the fit at `rho` converged."""
        return self._penalised.converged

    @property
    def partition(self) -> list[list[str]]:
        """The classes of partial histories, in the form that ``partition=`` takes."""
        return partition_of(self.problem)

    def refit(self, **options: Any) -> Results:
        """Return the maximum-likelihood fit of the partition, without the penalty.

        The penalty chose the classes, so this does not remove a bias in abundance, and can add to it.

        Parameters
        ----------
        **options
            Those of the model's `fit`.

        Returns
        -------
        Results
        """
        return self.model.fit(**options)

    def bootstrap(
        self, n: int = 500, *, seed: Seed = None, n_jobs: int | None = None, progress: bool | None = None
    ) -> LassoBootstrap:
        """Solve the lasso again, at the same `rho`, for `n` resamples of the animals (Farcomeni 2016).

        Each replicate finds its own classes, so the errors allow for the choice of them.

        Parameters
        ----------
        n : int
            The number of replicates.
        seed, n_jobs, progress
            As for the `bootstrap` of a fit.

        Returns
        -------
        LassoBootstrap
        """
        family = self.problem.family.ability(HasLasso)
        assert family is not None
        return family.bootstrap_lasso(self, n, seed, n_jobs, progress)

    def _infer(self, quantity: Quantity, alpha: float, simultaneous: bool) -> Inferred:
        return self._findings.infer(quantity, alpha, simultaneous)

    def _point(self, quantity: Quantity) -> Array:
        return self._findings.point(quantity)

    def summary(self, *, alpha: float = 0.05) -> Summary:
        """Return the penalty, the classes with their intercepts, the other coefficients and abundance.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the interval for abundance.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        row = self.path.iloc[self._chosen]
        levels = pd.unique(self.betas.iloc[self._chosen])
        about = [
            *study_facts(self.problem),
            ("rho", f"{self.rho:.4g}"),
            ("Chosen by", "cross-validation" if "cv" in self.path else "the user"),
            ("Log-likelihood", f"{self.llf:.3f}"),
            ("Sum of differences", f"{row['penalty']:.2f}"),
            ("Objective", f"{row['objective']:.3f}"),
            ("Converged", "yes" if self.converged else "NO"),
        ]
        classes = []
        for k, (members, level) in enumerate(zip(self.partition, levels, strict=False), 1):
            first, *rest = textwrap.wrap(f"{k}: {_spelt(members)}", 60, subsequent_indent="   ")
            classes += [[first, str(len(members)), number(level)], *([line, "", ""] for line in rest)]
        others = [[str(name), number(value)] for name, value in self.params.iloc[len(levels) :].items()]
        tables = [facts(about), Table(["Classes of partial histories", "size", "beta"], classes)]
        tables += [Table(["", "coef"], others), *model_tables(self._findings, alpha)]
        caution = (
            "Errors leave out the choice of classes; bootstrap() has it. Abundance rests on how the penalty ties the "
            "all-zero histories to the others, which the data cannot decide: compare it with that of simple formulas."
        )
        notes = [*fit_notes(self._findings), caution]
        if "cv" in self.path and self._chosen == len(self.path) - 1:
            notes.append("The smallest rho that was tried scored best. Try smaller ones.")
        return Summary("Fused lasso", formula_lines(self.problem), tables, notes)

    def plot(self, name: str | None = None, *, ax: Axes | None = None, **options: Any) -> Axes:
        """Plot the lasso's path, with a line at the chosen `rho`.

        Parameters
        ----------
        name : {"path", "cv", "N"} or a parameter, optional
            The intercepts (the default), coloured by their class at `rho`; the held-out log-likelihood; or abundance.
            A parameter is plotted as for any fit.
        ax : matplotlib.axes.Axes, optional
        **options
            For a parameter, those of a fit's `plot`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        if name not in (None, "path", "cv", "N") or options:
            return super().plot(name, ax=ax, **options)
        path = self.path
        if name == "cv":
            if "cv" not in path:
                raise ValueError("There was no cross-validation, since only one rho was given.")
            ax = style.axes(ax, RHO, "Held-out log-likelihood")
            ax.errorbar(path["rho"], path["cv"], path["cv_se"], fmt="o-", markersize=3, color=style.COLOURS[0])
        elif name == "N":
            ax = style.axes(ax, RHO, "Abundance (N)")
            ax.plot(path["rho"], path["N"], "o-", markersize=3, color=style.COLOURS[0])
        else:
            ax = style.axes(ax, RHO, "Intercept of each partial history (beta)")
            marker = "o" if len(path) < 3 else ""
            for k, members in enumerate(self.partition[: path["classes"].iloc[self._chosen]]):
                colour, _, line = style.look(k)
                lines = ax.plot(path["rho"], self.betas[members].to_numpy(), marker + line, color=colour, linewidth=1)
                shown = _spelt(members[:NAMED_MEMBERS])
                if len(members) > NAMED_MEMBERS:
                    shown += f" and {len(members) - NAMED_MEMBERS} more"
                lines[0].set_label(shown if k < NAMED else "")
            ax.legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
        ax.axvline(self.rho, color="0.5", linewidth=0.8, zorder=0)
        ax.set_xscale("log")
        return ax


def penalised_fit(lasso: LassoResults) -> Results:
    """Return the solution at `rho`, as a fit of the model with its classes."""
    return lasso._penalised
