"""What a family may also be able to do. Ask with `family.ability(...)`, which looks through any wrappers.

The abilities that speak of a result, such as notes for its summary, are in `mrstats.results.remarks`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from mrstats.common.typing import Array
from mrstats.design.quantity import Quantity
from mrstats.estimate.states import States
from mrstats.problem.fieldwork.records import Trials
from mrstats.problem.setup import Dataset

if TYPE_CHECKING:
    from mrstats.problem.problem import Problem


@runtime_checkable
class HasAbundance(Protocol):
    """It estimates the size of the population."""

    def abundance(self, problem: Problem, by: list[str]) -> Quantity:
        """Return the abundance, for each combination of the covariates `by`."""


@runtime_checkable
class HasPopulation(Protocol):
    """It counts animals never seen, so the stand-in data of a planned study hold the whole population."""

    def simulate_population(
        self, problem: Problem, theta: Array, rng: np.random.Generator
    ) -> tuple[Dataset, Array | None]:
        """Return new data, as if the data's animals were all that there are, and the abundance if it is random."""


@runtime_checkable
class HasTally(Protocol):
    """Its fit may need only counts of the animals. They are taken when a model is built."""

    def is_tallied(self, problem: Problem) -> bool:
        """Return whether the likelihood runs on such counts."""


@runtime_checkable
class HasStates(Protocol):
    """Its animals have hidden states."""

    def states(self, problem: Problem, theta: Array) -> States:
        """Return what the histories say about the states of the units."""


@runtime_checkable
class HasHistoryProbabilities(Protocol):
    """Its likelihood has other terms besides the probabilities of the histories, but it can give those alone."""

    def log_probabilities(self, problem: Problem, theta: Array) -> Array:
        """Return the log-probability of each unit's history, conditional on the family's `given`."""


@runtime_checkable
class HasTrials(Protocol):
    """Its likelihood may follow each release for just one interval."""

    def trials(self, problem: Problem, theta: Array, shifts: Mapping[str, float]) -> Trials | None:
        """Return those intervals, if it does, with `shifts` added to the linear predictors."""


@runtime_checkable
class LimitsEffects(Protocol):
    """An individual effect cannot be on whichever it has of p and phi, as it otherwise may."""

    def effect_targets(self) -> Sequence[str]:
        """Return the parameters that may have one, the usual one first; or refuse the option, with the reason."""


@runtime_checkable
class HasLatentCovariate(Protocol):
    """It has a covariate that is known only at some captures."""

    @property
    def bins(self) -> tuple[int, float, float] | None:
        """The number and the range of the bins over which it is integrated, if it is."""

    def latent_values(self, problem: Problem, theta: Array) -> pd.DataFrame:
        """Return what `Results.latent_values` describes."""


@runtime_checkable
class HasSecondStart(Protocol):
    """Its likelihood has a place where a search can stall."""

    def second_start(self, problem: Problem, theta: Array) -> Array | None:
        """Return a point to try next, if a search that ended at `theta` stalled there."""


@runtime_checkable
class HasFacts(Protocol):
    """A summary says more of its study than the numbers of animals and occasions."""

    def facts(self, problem: Problem) -> list[tuple[str, object]]:
        """Return the further labels and values."""


@runtime_checkable
class HasLines(Protocol):
    """It has options that belong with the formulas at the head of a summary."""

    def lines(self, problem: Problem, usual: list[str]) -> list[str]:
        """Return the `usual` lines with its own."""
