"""What one kind of study supplies, and the base of whatever wraps one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, Generic, TypeVar

import numpy as np
import pandas as pd

from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.design.calendar.occasions import AGE_VARIABLES, TIME_VARIABLES, Occasions
from mrstats.design.cells import Cells
from mrstats.design.design import Design
from mrstats.design.formulas.formula import Formula
from mrstats.design.quantity import Quantity
from mrstats.design.units import distinct
from mrstats.estimate.bootstrap.resample import Resampler, Stratified
from mrstats.estimate.likelihood import Likelihood
from mrstats.problem.counting.variants import Outcomes
from mrstats.problem.heterogeneity import Heterogeneity
from mrstats.problem.identity import Subject, searched_since_last_seen
from mrstats.problem.individuals import refuse_animal_terms
from mrstats.problem.layout import Layout
from mrstats.problem.quantities import linear_quantity
from mrstats.problem.setup import Dataset
from mrstats.problem.specification import Parameter, Specification

if TYPE_CHECKING:
    from mrstats.problem.problem import Problem

STANDARD_VARIABLES = (*TIME_VARIABLES, *AGE_VARIABLES)
# What the probability of a history is conditional on. The first includes the state at that capture, and promises that
# a loss on capture just ends a history.
FIRST_CAPTURE = "first capture"
BEING_SEEN = "being seen"

L = TypeVar("L", bound=Layout)
Ability = TypeVar("Ability")


class Family(ABC, Generic[L]):
    """One kind of study, with its options settled. It holds no data, so it serves any data of that kind.

    A model class makes one as ``family(setup, **options)``. The abstract methods stand in the order in which they are
    called. Whatever else a family can do, it says by meeting the protocols of `mrstats.problem.abilities`.

    Attributes
    ----------
    name : str
        The user's class.
    parameters : mapping of Parameter
    occasions : Occasions
    variables : sequence of str
        The built-in variables that formulas may use.
    given : str or None
        `FIRST_CAPTURE` or `BEING_SEEN`, if each history has a probability that is conditional on that.
    n_starts : int
        The starts that `fit` tries unless it is told: more than 1 where local optima are common.
    always_uses : mapping of str
        Variables to lay out whatever the formulas, each with the option that asks for it.
    derived_names : mapping of str
        The own name of each alias of a quantity that has no formula.
    heterogeneity : Heterogeneity or None
        The distributions of any individual effects, which a wrapper adds.
    later_codes : str
        What may follow a first capture in the stand-in data of a planned study.
    """

    variables: Sequence[str] = STANDARD_VARIABLES
    given: str | None = None
    n_starts = 1
    always_uses: Mapping[str, str] = {}
    derived_names: Mapping[str, str] = {}
    heterogeneity: Heterogeneity | None = None
    later_codes: ClassVar[str] = "01"

    def __init__(self, name: str, parameters: Mapping[str, Parameter], occasions: Occasions) -> None:
        self.name = name
        self.parameters = dict(parameters)
        self.occasions = occasions

    @classmethod
    def needs_deaths(cls, options: Mapping[str, object]) -> bool:
        """Return whether, with these options, it makes no sense for histories without a code for found dead."""
        return False

    @abstractmethod
    def read(self, dataset: Dataset) -> CaptureHistories:
        """Return the data as histories, refusing codes that mean nothing here."""

    @abstractmethod
    def lay_out(self, data: CaptureHistories, spec: Specification) -> L:
        """Merge and sort the histories into units, for the variables that `spec` uses."""

    @abstractmethod
    def cells(self, layout: L, name: str) -> Cells:
        """Return the cells of a parameter."""

    @abstractmethod
    def start_value(self, layout: L, name: str) -> float:
        """Return a value of a parameter at which every history is possible."""

    @abstractmethod
    def likelihood(self, problem: Problem[L]) -> Likelihood:
        """Join the designs to the kernel, by `mrstats.problem.effects.probability`."""

    @abstractmethod
    def nobs(self, layout: L) -> int:
        """Return the sample size for AICc and BIC."""

    @abstractmethod
    def simulate(self, problem: Problem[L], theta: Array, rng: np.random.Generator) -> Dataset:
        """Return new data of the kind that the user gave."""

    def design(self, problem: Problem[L], name: str, formula: Formula) -> Design:
        """Return the design of a formula whose variables are among those laid out."""
        parameter = problem.parameters[name]
        cells = problem.cells[name]
        if parameter.bears_on_abundance:
            refuse_animal_terms(formula, cells, problem.spec)
        start = problem.family.start_value(problem.layout, name)
        return Design(formula, cells, parameter.link, problem.spec.scope, start)

    def quantity(self, problem: Problem[L], name: str, table: pd.DataFrame | None) -> Quantity:
        """Return a parameter at the rows of a user's table, or else at its distinct cells."""
        return linear_quantity(problem, name, table)

    def subject(self, problem: Problem[L]) -> Subject:
        """Return what `llf` is the probability of, besides the histories."""
        effort = problem.effort
        if effort.dead is None:
            return Subject(f"a {self.name} model")
        searched = searched_since_last_seen(problem.histories, effort.reported, effort.dead)
        return Subject(f"a {self.name} model", given=searched)

    def outcomes(self, layout: L) -> Outcomes:
        """Return what could have happened to the animals, over which the parameters are counted."""
        return Outcomes()

    def resampler(self, problem: Problem[L], theta: Array | None = None) -> Resampler:
        """Return what resamples the animals, for the fit `theta` if there is one: by default, by first capture."""
        units = problem.units
        keys = [units.start, units.stratum] if problem.from_arrays else [units.start]
        return Stratified(units.weights, distinct(keys, len(units))[0])

    def layers(self) -> Iterator[Family[L]]:
        """Yield the family, after any that it wraps."""
        yield self

    def abilities(self, kind: type[Ability]) -> list[Ability]:
        """Return the layers that meet a protocol, from the innermost."""
        return [layer for layer in self.layers() if isinstance(layer, kind)]

    def ability(self, kind: type[Ability]) -> Ability | None:
        """Return the outermost layer that meets a protocol, or None."""
        return next(reversed(self.abilities(kind)), None)


class Wrapper(Family[L]):
    """A family made from another. It does as `inner` does, and has its abilities, except where it says otherwise."""

    def __init__(self, inner: Family[L], more: Mapping[str, Parameter]) -> None:
        super().__init__(inner.name, {**inner.parameters, **more}, inner.occasions)
        self.inner = inner
        self.variables = inner.variables
        self.given = inner.given
        self.n_starts = inner.n_starts
        self.always_uses = inner.always_uses
        self.derived_names = inner.derived_names
        self.heterogeneity = inner.heterogeneity

    def read(self, dataset: Dataset) -> CaptureHistories:
        """Return the inner family's histories."""
        return self.inner.read(dataset)

    def lay_out(self, data: CaptureHistories, spec: Specification) -> L:
        """Return the inner family's layout."""
        return self.inner.lay_out(data, spec)

    def cells(self, layout: L, name: str) -> Cells:
        """Return the inner family's cells."""
        return self.inner.cells(layout, name)

    def start_value(self, layout: L, name: str) -> float:
        """Return the inner family's start."""
        return self.inner.start_value(layout, name)

    def likelihood(self, problem: Problem[L]) -> Likelihood:
        """Return the inner family's likelihood."""
        return self.inner.likelihood(problem)

    def nobs(self, layout: L) -> int:
        """Return the inner family's sample size."""
        return self.inner.nobs(layout)

    def simulate(self, problem: Problem[L], theta: Array, rng: np.random.Generator) -> Dataset:
        """Return the inner family's new data."""
        return self.inner.simulate(problem, theta, rng)

    def design(self, problem: Problem[L], name: str, formula: Formula) -> Design:
        """Return the inner family's design."""
        return self.inner.design(problem, name, formula)

    def quantity(self, problem: Problem[L], name: str, table: pd.DataFrame | None) -> Quantity:
        """Return the inner family's quantity."""
        return self.inner.quantity(problem, name, table)

    def subject(self, problem: Problem[L]) -> Subject:
        """Return the inner family's subject."""
        return self.inner.subject(problem)

    def outcomes(self, layout: L) -> Outcomes:
        """Return the inner family's outcomes."""
        return self.inner.outcomes(layout)

    def resampler(self, problem: Problem[L], theta: Array | None = None) -> Resampler:
        """Return the inner family's resampler."""
        return self.inner.resampler(problem, theta)

    def layers(self) -> Iterator[Family[L]]:
        """Yield the wrapped families from the innermost, and then this one."""
        yield from self.inner.layers()
        yield self
