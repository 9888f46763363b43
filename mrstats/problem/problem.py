"""A family, its data and its formulas, put together: what every method takes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Generic, Protocol

import numpy as np
import pandas as pd

from mrstats.common.legacy import Legacy
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.design.calendar.occasions import Occasions
from mrstats.design.cells import Cells
from mrstats.design.coefficients import Coefficients
from mrstats.design.design import Design
from mrstats.design.formulas.formula import Formula, parameter_named
from mrstats.design.quantity import Quantity
from mrstats.design.units import Units
from mrstats.estimate.likelihood import Likelihood
from mrstats.estimate.quadrature import Effect
from mrstats.problem import abilities
from mrstats.problem.counting.scores import PossibleScores
from mrstats.problem.family import BEING_SEEN, Family, L
from mrstats.problem.fieldwork.effort import Effort
from mrstats.problem.fieldwork.losses import Rates
from mrstats.problem.fieldwork.records import Records, Trials
from mrstats.problem.heterogeneity import Heterogeneity
from mrstats.problem.identity import Identity, Subject
from mrstats.problem.quantities import Exog, prediction_table
from mrstats.problem.setup import Dataset
from mrstats.problem.specification import Parameter, Specification


class Owner(Protocol):
    """The user's object, such as a `CJS`. Its problem holds all its state."""

    problem: Problem

    @property
    def nobs(self) -> int:
        """The family's sample size, unless a user's subclass counts otherwise."""

    def fit(self, *args: Any, **options: Any) -> Any:
        """Return its `Results`."""


@dataclass(frozen=True, eq=False, repr=False)
class Problem(Generic[L]):
    """A likelihood to estimate, and all that is needed to report on it. It never changes; `with_...` make others.

    Attributes
    ----------
    model_class : type
        The user's class.
    options : mapping
        Those that it was given, from which it can be built again.
    family : Family
    dataset : CaptureHistories, MArray, DArray or a pair of arrays
        A snapshot of the data.
    layout : Layout
    cells, designs : mapping
        For each parameter.
    attributes : mapping
        What a user or a subclass has set on the model, on which its `nobs` may depend.
    """

    model_class: type[Owner]
    options: Mapping[str, object]
    family: Family[L]
    dataset: Dataset
    layout: L
    cells: Mapping[str, Cells]
    designs: Mapping[str, Design]
    attributes: Mapping[str, object] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        model_class: type[Owner],
        options: Mapping[str, object],
        family: Family[L],
        dataset: Dataset,
        layout: L,
    ) -> Problem[L]:
        """Return the problem with the designs of the formulas that `layout` was made for."""
        bare = cls(model_class, options, family, dataset, layout, _cells_of(family, layout), {})
        return bare.with_designs({name: bare.design(name, formula) for name, formula in layout.spec.formulas.items()})

    def __getstate__(self) -> dict[str, object]:
        return {own.name: getattr(self, own.name) for own in fields(self)}

    def as_model(self) -> Owner:
        """Return an object of the user's class that has this problem."""
        model = object.__new__(self.model_class)
        vars(model).update(self.attributes)
        model.problem = self
        return model

    # Other problems, whose coefficients mean the same wherever their designs are the same.

    def with_attributes(self, attributes: Mapping[str, object]) -> Problem[L]:
        """Return the problem of a model that has these attributes: itself, unless they have changed."""
        known = self.attributes
        if attributes.keys() == known.keys() and all(attributes[name] is known[name] for name in known):
            return self
        return replace(self, attributes=attributes)

    def with_designs(self, designs: Mapping[str, Design]) -> Problem[L]:
        """Return the problem with other designs on the same cells. This is cheap."""
        return replace(self, designs={**self.designs, **designs})

    def with_data(self, dataset: Dataset) -> Problem[L]:
        """Return the problem on other data."""
        layout = self.family.lay_out(self.family.read(dataset), self.spec)
        return self.on(layout, dataset).with_designs_moved()

    def with_spec(self, spec: Specification) -> Problem[L]:
        """Return the problem laid out for another specification of the same formulas."""
        return self.on(self.family.lay_out(self.histories, spec), self.dataset).with_designs_moved()

    def with_variables(self, variables: Sequence[str], categorical: Sequence[str] = ()) -> Problem[L]:
        """Return the problem laid out for further variables."""
        return self.with_spec(self.spec.with_variables(variables, categorical))

    def with_made_up(self, data: CaptureHistories) -> Problem[L]:
        """Return the problem on histories that its animals could have had. Its designs are not moved.

        What is wrong with such histories is no fault of a saved model's, so none is recorded.
        """
        spec = self.spec.with_legacy(Legacy(self.legacy.active))
        return self.on(self.family.lay_out(data, spec), data)

    def rebuilt(
        self, formula: str | Sequence[str], scope: Mapping[str, object] | None = None, **changes: object
    ) -> Problem[L]:
        """Return the problem that the user would get from other formulas or options. Its coefficients are its own."""
        build: Callable[..., Owner] = self.model_class
        namespace = self.spec.scope if scope is None else scope
        return build(formula, self.dataset, eval_env=namespace, **{**self.options, **changes}).problem

    def unwrapped(self, inner: Family, dataset: CaptureHistories | None = None) -> Problem:
        """Return the problem of a family that this one wraps, on its own histories or on others."""
        data = self.histories if dataset is None else dataset
        layout = inner.lay_out(data, self.spec.with_parameters(inner.parameters))
        designs = {name: self.designs[name] for name in inner.parameters}
        return replace(self, family=inner, designs=designs).on(layout, data).with_designs_moved()

    def on(self, layout: L, dataset: Dataset) -> Problem[L]:
        """Return the problem with the cells of another layout. Its designs stay on their own, until they are moved."""
        return replace(self, dataset=dataset, layout=layout, cells=_cells_of(self.family, layout))

    def with_designs_moved(self) -> Problem[L]:
        """Return the problem with each design evaluated on its cells."""
        return self.with_designs({name: design.on(self.cells[name]) for name, design in self.designs.items()})

    # The data.

    @property
    def histories(self) -> CaptureHistories:
        """The data as the family reads them."""
        return self.layout.data

    @property
    def from_arrays(self) -> bool:
        """Whether the user gave arrays, whose cells stand as the histories."""
        return not isinstance(self.dataset, CaptureHistories)

    @property
    def occasions(self) -> Occasions:
        """The study's calendar."""
        return self.family.occasions

    @property
    def units(self) -> Units:
        """The distinct histories."""
        return self.layout.units

    @property
    def records(self) -> Records:
        """Where each row of `histories` begins and ends."""
        return self.layout.records

    @property
    def effort(self) -> Effort:
        """Where nobody looked."""
        return self.layout.effort

    @property
    def groups(self) -> list[str]:
        """The covariates by which the problem tells groups of animals apart."""
        return self.layout.groups_in_use(self.designs.values())

    @property
    def loss_rates(self) -> Rates:
        """The chance that an animal like each row of `histories` is not released after a capture."""
        losses = self.layout.losses
        return losses.rates(self.groups if losses.exist else [])

    @property
    def nobs(self) -> int:
        """The sample size for AICc and BIC. It is not cached, since what a subclass counts from may change."""
        return self.as_model().nobs

    # The parameters.

    @property
    def name(self) -> str:
        """The name of the user's class."""
        return self.family.name

    @property
    def spec(self) -> Specification:
        """The links, fixed cells and variables."""
        return self.layout.spec

    @property
    def legacy(self) -> Legacy:
        """Whether the rules of an earlier release apply."""
        return self.spec.legacy

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        """The parameters, with the user's links."""
        return self.spec.parameters

    @property
    def population_parameters(self) -> list[str]:
        """The parameters that count the animals never seen."""
        return [name for name, parameter in self.parameters.items() if parameter.counts_unseen]

    @property
    def formula(self) -> str:
        """The formulas of all the parameters that can have one."""
        hidden = self.heterogeneity.parameters if self.heterogeneity else ()
        lines = [f"{name} ~ {design.formula.text}" for name, design in self.designs.items() if name not in hidden]
        return "; ".join(lines)

    def parameter(self, name: str | None) -> str:
        """Return the own name of a parameter, given any of its names; by default, the first."""
        return next(iter(self.designs)) if name is None else parameter_named(name, self.spec.names)

    def design(self, name: str, formula: Formula) -> Design:
        """Return the design of a formula whose variables are among those laid out."""
        return self.family.design(self, name, formula)

    @cached_property
    def coefficients(self) -> Coefficients:
        """The designs, end to end."""
        return Coefficients(self.designs)

    # The likelihood.

    @cached_property
    def likelihood(self) -> Likelihood:
        """All that an estimator sees."""
        likelihood = self.family.likelihood(self)
        likelihood.possible_scores = PossibleScores(self.with_designs({}))  # a copy, so that no circle holds memory
        return likelihood

    @property
    def subject(self) -> Subject:
        """What `llf` is the probability of, besides the histories."""
        return self.family.subject(self)

    @property
    def identity(self) -> Identity:
        """What must agree between two problems for their likelihoods to be compared."""
        return Identity.of(self.histories, self.subject)

    @property
    def given(self) -> str | None:
        """What `log_probabilities` is conditional on; None if the histories have no such probabilities."""
        return self.family.given

    def log_probabilities(self, theta: Array) -> Array:
        """Return the log-probability of each unit's history."""
        own = self.family.ability(abilities.HasHistoryProbabilities)
        return self.likelihood.by_unit(theta) if own is None else own.log_probabilities(self, theta)

    def trials(self, theta: Array) -> Trials | None:
        """Return the intervals of the likelihood, if it follows each release for just one."""
        own = self.family.ability(abilities.HasTrials)
        return None if own is None else own.trials(self, theta, {})

    @property
    def heterogeneity(self) -> Heterogeneity | None:
        """The distributions of any individual effects."""
        return self.family.heterogeneity

    @cached_property
    def effects(self) -> list[Effect]:
        """The independent individual effects, in terms of the working coefficients."""
        return [] if self.heterogeneity is None else self.heterogeneity.effects(self.coefficients)

    @property
    def alike(self) -> bool:
        """Whether the animals of a stratum all have the same values, so that a likelihood may just count them."""
        return not self.effects and all(design.columns.width == 1 for design in self.designs.values())

    # What is reported.

    def quantity_name(self, name: str | None) -> str:
        """Return the own name of what `quantity` gives, which need not have a formula."""
        if name is None:
            return self.parameter(None)
        return self.family.derived_names.get(name) or self.spec.names.get(name, name)

    def quantity(self, name: str | None, exog: Exog = None) -> Quantity:
        """Return a parameter, by default the first, at the rows of a user's table or else at its distinct cells."""
        table: pd.DataFrame | None = None if exog is None else prediction_table(exog)
        return self.family.quantity(self, self.parameter(None) if name is None else name, table)

    def abundance(self, by: list[str]) -> Quantity:
        """Return the size of the population, for each combination of the covariates `by`."""
        own = self.family.ability(abilities.HasAbundance)
        if own is not None:
            return own.abundance(self, by)
        if self.given == BEING_SEEN:
            raise TypeError(
                f"{self.name} estimates the rate at which a population changes, not its size. Fit POPAN for that."
            )
        raise TypeError(f"{self.name} conditions on first capture, so it does not estimate abundance.")

    def simulate(self, theta: Array, rng: np.random.Generator) -> Dataset:
        """Return new data of the kind that the user gave."""
        return self.family.simulate(self, theta, rng)


def _cells_of(family: Family[L], layout: L) -> dict[str, Cells]:
    return {name: family.cells(layout, name) for name in layout.spec.parameters}
