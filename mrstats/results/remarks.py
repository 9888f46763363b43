"""What a family may have to say of a result, and asking it. These are abilities, as in `mrstats.problem.abilities`.

Each layer of a family gets what has been said so far, and returns that with its own in the right places.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol, TypeAlias, runtime_checkable

import numpy as np

from mrstats.common.typing import Array
from mrstats.design.cautions import dropped_columns, notes_of
from mrstats.problem.individuals import small_group_doubts
from mrstats.problem.problem import Problem
from mrstats.results.checks import Counts
from mrstats.results.display.summary import Table, listing

if TYPE_CHECKING:
    from mrstats.results.findings import Findings

Doubts: TypeAlias = list[tuple[str, type[Warning]]]


@runtime_checkable
class HasWarnings(Protocol):
    """It can tell that something is wrong with a fit that converged."""

    def warnings(self, findings: Findings, usual: Doubts) -> Doubts:
        """Return what to warn of, and to repeat in the summary."""


@runtime_checkable
class HasNotes(Protocol):
    """It has notes for a fit's summary."""

    def notes(self, findings: Findings, usual: list[str]) -> list[str]:
        """Return all the notes."""


@runtime_checkable
class HasTables(Protocol):
    """It has tables for a fit's summary."""

    def tables(self, findings: Findings, alpha: float) -> list[Table]:
        """Return its own."""


@runtime_checkable
class HasPosteriorDoubts(Protocol):
    """It has an approximation or a bound that must be checked at the draws of a posterior."""

    def posterior_doubts(self, problem: Problem, thetas: Array) -> list[str]:
        """Return its own warnings."""


@runtime_checkable
class HasPredictiveTables(Protocol):
    """It has better posterior predictive checks than tables of simulated data."""

    def predictive_tables(
        self, problem: Problem, thetas: Array, rng: np.random.Generator, progress: bool | None
    ) -> list[Counts]:
        """Return the tables for some draws."""


def model_warnings(findings: Findings) -> Doubts:
    """Return what is wrong with a fit that converged."""
    problem = findings.problem
    found: Doubts = []
    for name, design in problem.designs.items():
        if design.curves and problem.parameters[name].bears_on_abundance:
            found += [(note, UserWarning) for note in small_group_doubts(design, problem.spec, findings.smooth_edf)]
    for family in problem.family.abilities(HasWarnings):
        found = family.warnings(findings, found)
    return found


def model_notes(findings: Findings) -> list[str]:
    """Return the notes of a fit's summary that are about its designs and its family."""
    problem = findings.problem
    dropped = [f"{name}:{column}" for name, design in problem.designs.items() for column in dropped_columns(design)]
    found = []
    if dropped:
        reason = "no cell has them, or they repeat earlier columns"
        found.append(f"Aliased columns were dropped ({reason}): {listing(dropped)}.")
    found += notes_of(problem.designs.values())
    for family in problem.family.abilities(HasNotes):
        found = family.notes(findings, found)
    return found


def model_tables(findings: Findings, alpha: float) -> list[Table]:
    """Return the further tables of a fit's summary."""
    families = findings.problem.family.abilities(HasTables)
    return [table for family in families for table in family.tables(findings, alpha)]


def posterior_doubts(problem: Problem, thetas: Array) -> list[str]:
    """Return warnings about a posterior that the sampler's diagnostics cannot give."""
    families = problem.family.abilities(HasPosteriorDoubts)
    return [doubt for family in families for doubt in family.posterior_doubts(problem, thetas)]
