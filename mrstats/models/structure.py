"""The inside of a model: what a subclass supplies, and how its data, cells and designs are put together."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mrstats._ext import Kernel, Predictor
from mrstats.common.errors import DataError, FormulaError
from mrstats.common.legacy import Legacy
from mrstats.common.limits import MAX_REPLICATES, check_limit
from mrstats.common.typing import Array, Seed
from mrstats.data import CaptureHistories
from mrstats.data.snapshot import editable
from mrstats.design.calendar.occasions import AGE_VARIABLES, TIME_VARIABLES, Occasions
from mrstats.design.cautions import dropped_columns, notes_of
from mrstats.design.cells import Cells
from mrstats.design.coefficients import Coefficients
from mrstats.design.design import Design
from mrstats.design.formulas.expression import plain_columns
from mrstats.design.formulas.formula import Formula, parameter_named
from mrstats.design.quantity import LinearQuantity, Quantity
from mrstats.design.units import Units, distinct
from mrstats.estimate.bootstrap.resample import Resampler, Reweighting, Stratified
from mrstats.estimate.fitting import fit as estimator
from mrstats.estimate.fitting.optimise import WarmStart
from mrstats.estimate.fitting.starts import fit_from, random_starts
from mrstats.estimate.likelihood import KernelLikelihood, Likelihood
from mrstats.estimate.mixed import MixedLikelihood
from mrstats.estimate.parallel import check_count
from mrstats.estimate.sampling.prior import weak_prior
from mrstats.estimate.states import Nodes, States
from mrstats.problem.counting import PossibleScores
from mrstats.problem.fieldwork.effort import Effort, searched_for_dead, unsurveyed
from mrstats.problem.fieldwork.groups import groups_in_use
from mrstats.problem.fieldwork.losses import Rates, loss_rates
from mrstats.problem.fieldwork.records import Gaps, Records, Trials
from mrstats.problem.heterogeneity import Heterogeneity
from mrstats.problem.identity import Identity, Subject, searched_since_last_seen
from mrstats.problem.individuals import refuse_animal_terms, small_group_doubts
from mrstats.problem.possible import Outcomes
from mrstats.problem.settings import setting_lines
from mrstats.problem.specification import Parameter, Specification
from mrstats.results.checks import Counts
from mrstats.results.display.notes import listing
from mrstats.results.display.summary import Table
from mrstats.results.fitted import Results
from mrstats.results.running.predictive import simulated_tables

CACHED = ("_coefficients", "_likelihood", "dataset")  # what a copy of a model works out again
FIRST_CAPTURE, BEING_SEEN = "first capture", "being seen"


class Structure(ABC):
    """The private half of `Model`, which estimators and results call."""

    _design_variables: ClassVar[tuple[str, ...]] = (*TIME_VARIABLES, *AGE_VARIABLES)
    _later_codes: ClassVar[str] = "01"  # what may follow a first capture in the stand-in data of a planned study
    _population_parameters: ClassVar[tuple[str, ...]] = ()  # those that count the animals never seen
    _occasions: Occasions
    _records: Records
    _heterogeneity: Heterogeneity | None = None
    _options: dict[str, Any]
    _legacy: Legacy
    _spec: Specification
    _designs: dict[str, Design]

    # What a subclass supplies, in the order in which it is called.

    @abstractmethod
    def _read(self, dataset: Any) -> CaptureHistories:
        """Return the data as histories, refusing what the model cannot use."""

    @abstractmethod
    def _configure(self, formula: str | Sequence[str], **options: Any) -> Mapping[str, Parameter]:
        """Take the class's own options, set `_occasions`, and return the parameters."""

    @abstractmethod
    def _make_units(self) -> Units:
        """Merge and sort the histories for the variables in `_spec`."""

    @abstractmethod
    def _make_cells(self, name: str) -> Cells:
        """Return the cells of a parameter."""

    @abstractmethod
    def _start_value(self, name: str) -> float:
        """Return a value of a parameter at which every history is possible."""

    @abstractmethod
    def _make_likelihood(self) -> Likelihood:
        """Join `_coefficients` to the kernel. What does not depend on the formulas belongs in `_shared`."""

    @property
    @abstractmethod
    def nobs(self) -> int:
        """The sample size for AICc and BIC."""

    @abstractmethod
    def _simulate(self, theta: Array, rng: np.random.Generator) -> Any:
        """Return new data of the kind that the user gave."""

    def _simulate_population(self, theta: Array, rng: np.random.Generator) -> tuple[Any, Array | None]:
        """Return new data, as if the data's animals were all that there are, and the abundance if it is random."""
        return self._simulate(theta, rng), None

    def _resampler(self) -> Resampler:
        """Return what draws the weights of a nonparametric bootstrap."""
        units = self._units
        keys = [units.start, units.stratum] if self._from_arrays else [units.start]
        return Stratified(units.weights, distinct(keys, len(units))[0])

    def _bears_on_abundance(self, name: str) -> bool:
        """Whether the number of animals never caught is worked out from a parameter."""
        return False

    @property
    def _forecasts(self) -> bool:
        """Whether `_log_probabilities` of histories that end in a loss give the chances of an animal's next capture."""
        return True

    def _trials(self, theta: Array) -> Trials | None:
        """Return the intervals of the likelihood, if it follows each release for just one."""
        return None

    def _abundance(self, by: list[str]) -> Quantity:
        raise TypeError(f"{type(self).__name__} conditions on first capture, so it does not estimate abundance.")

    def _subject(self) -> Subject:
        """Return what `llf` is the probability of, besides the histories."""
        dead, searched = self._death_coding()
        given = None if dead is None else searched_since_last_seen(self._histories, searched, dead)
        return Subject(f"a {type(self).__name__} model", given=given)

    @property
    def _identity(self) -> Identity:
        """What must agree between two models for their likelihoods to be compared."""
        return Identity.of(self._histories, self._subject())

    def _states(self, theta: Array) -> States:
        """Return what the histories say about the hidden states of the units."""
        raise TypeError(f"{type(self).__name__} has no hidden states.")

    def _latent_values(self, theta: Array) -> pd.DataFrame:
        raise TypeError("This model has no latent covariate. Give CJS or MRR one with latent=.")

    @property
    def _default_starts(self) -> int:
        """The number of starts that `fit` tries unless it is told: more than 1 where local optima are common."""
        return 4 * self._heterogeneity.n_classes if self._heterogeneity and self._heterogeneity.classed else 1

    def _other_starts(self, n: int, rng: np.random.Generator) -> list[Array]:
        """Return `n` further points to start from."""
        return random_starts(self._likelihood, n, rng)

    def _comparable_options(self) -> dict[str, Any]:
        """Return the options that give any formulas this `_subject`, where it depends on the variables in use."""
        return {}

    @property
    def _given(self) -> str | None:
        """What `_log_probabilities` is conditional on; None if the histories have no such probabilities.

        FIRST_CAPTURE includes the state at it, and promises that a loss on capture just ends a history.
        """
        return None

    def _log_probabilities(self, theta: Array) -> Array:
        """Return the log-probability of each unit's history, given `_given`."""
        return self._likelihood.by_unit(theta)

    def _death_coding(self) -> tuple[int | None, Array]:
        """Return the code for found dead, if there is one, and where the dead were searched for."""
        return None, self._histories.searched_dead

    def _outcomes(self) -> Outcomes:
        """Return what could have happened to the animals, over which the parameters are counted."""
        return Outcomes(self._later_codes != "0", *self._death_coding())

    def _summary_tables(self, results: Results, alpha: float) -> list[Table]:
        """Return further tables for a fit's summary."""
        return []

    def _notes(self, results: Results) -> list[str]:
        """Return further notes for a fit's summary."""
        dropped = [f"{name}:{column}" for name, design in self._designs.items() for column in dropped_columns(design)]
        reason = "no cell has them, or they repeat earlier columns"
        notes = [f"Aliased columns were dropped ({reason}): {listing(dropped)}."] if dropped else []
        return notes + notes_of(self._designs.values())

    def _default_prior(self, name: str) -> Any:
        """Return the default prior of the inverse link of a parameter: a HalfT, or from `estimate.distributions`."""
        return self._parameters[name].prior or weak_prior(self._designs[name])

    def _posterior_notes(self, thetas: Array) -> list[str]:
        """Return warnings about a posterior that the sampler's diagnostics cannot give."""
        return (
            [] if self._heterogeneity is None else self._heterogeneity.warnings(self._likelihood, thetas.mean(axis=0))
        )

    def _predictive_tables(self, thetas: Array, rng: np.random.Generator, progress: bool | None) -> list[Counts]:
        """Return the tables of a posterior predictive check."""
        return simulated_tables(self, thetas, rng, progress)

    def _warnings(self, results: Results) -> list[tuple[str, type[Warning]]]:
        """Return what is wrong with a fit that converged, to warn of and to repeat in its summary."""
        found: list[tuple[str, type[Warning]]] = []
        for name, design in self._designs.items():
            if design.curves and self._bears_on_abundance(name):
                found += [(note, UserWarning) for note in small_group_doubts(design, self._spec, results.smooth_edf)]
        if self._heterogeneity is not None:
            notes = self._heterogeneity.warnings(self._likelihood, results._theta)
            found += [(note, ConvergenceWarning) for note in notes]
        return found

    # What a subclass calls to offer `heterogeneity=`.

    def _mix(self, given: Any, parameters: Mapping[str, Parameter], targets: Sequence[str]) -> dict[str, Parameter]:
        """Take the option, which may apply to `targets`; return `parameters` with those of its distributions."""
        if given is None:
            return dict(parameters)
        if self._from_arrays:
            raise DataError("heterogeneity= needs each animal's whole history, which arrays do not keep.")
        self._heterogeneity = Heterogeneity(given, parameters, targets)
        return {**parameters, **self._heterogeneity.parameters}

    def _kernel_likelihood(
        self, kernel: Kernel, names: Sequence[str | Predictor], blocks: Array, given: Kernel | None = None
    ) -> KernelLikelihood:
        """Return a kernel's likelihood, integrated over any individual effects; `given` is for `MixedLikelihood`."""
        parts = self._coefficients, self._units.weights, kernel, names, blocks
        if self._heterogeneity is None:
            return KernelLikelihood(*parts)
        return MixedLikelihood(*parts, self._heterogeneity.effects(self._coefficients), given)

    # Building and rebuilding.

    def _take(self, dataset: Any) -> None:
        self._dataset = dataset
        self._from_arrays = not isinstance(dataset, CaptureHistories)
        self._histories = self._read(dataset)

    def _lay_out(self) -> None:
        self._shared: dict[str, Any] = {}  # what models that differ only in their designs have in common
        self._units = self._make_units()
        self._cells: dict[str, Cells] = {}
        for name in self._spec.parameters:
            if self._heterogeneity and name in self._heterogeneity.parameters:
                self._cells[name] = self._heterogeneity.cells(self, name)
            else:
                self._cells[name] = self._make_cells(name)

    def _design(self, name: str, formula: Formula) -> Design:
        """Return the design of a formula whose variables are among those laid out."""
        if self._heterogeneity and name in self._heterogeneity.parameters:
            return self._heterogeneity.design(self, name, formula)
        if self._bears_on_abundance(name):
            refuse_animal_terms(formula, self._cells[name], self._spec)
        link = self._spec.parameters[name].link
        return Design(formula, self._cells[name], link, self._spec.scope, self._start_value(name))

    def _with_designs(self, designs: Mapping[str, Design]) -> Self:
        """Return the model with other designs on the same cells. This is cheap."""
        other = copy.copy(self)
        other._designs = self._designs | dict(designs)
        return other

    def _with_data(self, dataset: Any) -> Self:
        """Return the model on other data, with coefficients that mean the same."""
        other = self._with_designs({})
        other._take(dataset)
        other._lay_out()
        other._designs = {name: design.on(other._cells[name]) for name, design in self._designs.items()}
        return other

    def _on_variants(self, data: CaptureHistories) -> Self:
        """Return the model's units and cells for histories that its animals could have had. Its designs stay."""
        other = self._with_designs({})
        other._spec = copy.copy(self._spec)
        other._legacy = other._spec.legacy = Legacy(self._legacy.active)  # their faults are not the user's
        other._take(data)
        other._lay_out()
        return other

    def _with_variables(self, variables: Sequence[str], categorical: Sequence[str] = ()) -> Self:
        """Return the model laid out for further variables."""
        other = self._with_designs({})
        other._spec = copy.copy(self._spec)
        other._spec.variables, other._spec.categorical = set(self._spec.variables), set(self._spec.categorical)
        other._spec.use(variables, categorical)
        return other._with_data(self._dataset)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in CACHED}

    @cached_property
    def dataset(self) -> Any:
        """A copy of the data as they were when the model was built."""
        return editable(self._dataset)

    @cached_property
    def _coefficients(self) -> Coefficients:
        return Coefficients(self._designs)

    @cached_property
    def _likelihood(self) -> Likelihood:
        likelihood = self._make_likelihood()
        likelihood.possible_scores = PossibleScores(self._with_designs({}))
        return likelihood

    @property
    def _parameters(self) -> dict[str, Parameter]:
        return self._spec.parameters

    def _parameter(self, name: str | None) -> str:
        return next(iter(self._designs)) if name is None else parameter_named(name, self._spec.names)

    def _quantity_name(self, name: str | None) -> str:
        """Return the own name of what `_quantity` gives, which need not have a formula."""
        return self._parameter(None) if name is None else self._spec.names.get(name, name)

    def _reported(self) -> list[str]:
        """Return the parameters that have a table of estimates."""
        return list(self._designs)

    def _quantity(self, name: str | None, exog: Any = None) -> Quantity:
        """Return a parameter at the rows of a user's table, or else at its distinct cells."""
        name = self._parameter(name)
        design = self._designs[name]
        table = design.distinct_cells() if exog is None else prediction_table(exog)
        if self._heterogeneity and self._heterogeneity.classed and name == "pi":  # its design has no row for class 1
            return self._heterogeneity.shares(None if exog is None else table, self._coefficients)
        frame = plain_columns(table)
        matrix, fixed = design.rows(frame, len(table))
        quantity = LinearQuantity(table, design.link, self._coefficients.embed(name, matrix), fixed)
        quantity.uninformed = design.uninformed(frame, len(table))
        if self._heterogeneity is None:
            return quantity
        return self._heterogeneity.reported(name, quantity, self._coefficients, exog is None)

    def _like_rows(self, rows: Array, codes: Array, **attributes: Any) -> CaptureHistories:
        """Return new histories for animals with the covariates of the data's `rows`."""
        data = self._histories
        return CaptureHistories.from_arrays(
            codes,
            covariates=data.covariates.iloc[rows],
            varying={name: column[rows] for name, column in data.varying.items()},
            labels=data.labels,
            **attributes,
        )

    def _groups_in_use(self) -> list[str]:
        """Return the covariates by which the model tells groups of animals apart."""
        return groups_in_use(self._histories, self._designs.values())

    def _loss_rates(self) -> Rates:
        """Return the chance that an animal like each row of the data is not released after a capture."""
        groups = self._groups_in_use() if self._histories.lost.any() else []
        key = f"losses by {groups}"
        if key not in self._shared:
            self._shared[key] = loss_rates(self._histories, self._records, groups)
        return self._shared[key]

    def _effort(self) -> Effort:
        """Return where an animal like each row of the data would be looked for, however long it lived."""
        if "effort" not in self._shared:
            searched = searched_for_dead(self._histories, self._records, self._death_coding()[1])
            self._shared["effort"] = Effort(self._dots(), searched)
        return self._shared["effort"]

    def _dots(self) -> Array:
        """Return the `dots` of `_effort`. A model that counts those before first capture overrides this."""
        data, records = self._histories, self._records
        return unsurveyed(data, records) | Gaps.of_dots(data, records.first, records.stop - records.found).common

    def _nodes(self, theta: Array) -> Nodes | None:
        """Return the nodes of the individual effects, if there are any, with each unit's probability of each."""
        likelihood = self._likelihood
        if self._heterogeneity is None or not isinstance(likelihood, MixedLikelihood):
            return None
        nodes, posterior = likelihood.posterior(theta)
        shifts = {name: nodes[:, likelihood.names.index(name)] for name in self._heterogeneity.distributions}
        return Nodes(shifts, posterior)

    def _replicator(self, kind: str, theta: Array) -> Callable[[np.random.Generator], Likelihood]:
        """Return what makes the likelihood of one bootstrap replicate."""
        if kind == "parametric":
            return partial(self._simulated_likelihood, theta)
        return Reweighting(self._likelihood, self._resampler())

    def _simulated_likelihood(self, theta: Array, rng: np.random.Generator) -> Likelihood:
        return self._with_data(self._simulate(theta, rng))._likelihood

    # Fitting and describing.

    def _estimate(
        self,
        smoothing: Any,
        start: Array | None,
        max_steps: int,
        n_threads: int = 1,
        starts: int | None = None,
        seed: Seed = 0,
    ) -> estimator.Fit:
        """Return the fit from working coefficients, or from the model's own start. Searches call this too."""
        theta = self._coefficients.start if start is None else start
        n = self._default_starts if starts is None else check_count("starts", starts)
        check_limit(n, MAX_REPLICATES, "starts")
        others = self._other_starts(n - 1, np.random.default_rng(seed)) if n > 1 else []
        try:
            return fit_from(self._likelihood.threaded(n_threads), smoothing, WarmStart(theta), others, max_steps)
        except estimator.ImpossibleStartError:
            raise self._impossible(theta) from None

    def _refuse_boost_only(self) -> None:
        for name, design in self._designs.items():
            for term in design.boost_only:
                raise FormulaError(f"{term.learner or term.label} in the formula for {name} works only with boost().")

    def _impossible(self, theta: Array) -> DataError:
        """Return the error for data that have probability zero."""
        rows = self._units.source[~np.isfinite(self._likelihood.by_unit(theta))]
        if not len(rows):
            return DataError("The likelihood is not finite at the start values. Try other start_params.")
        row = rows.min()
        return DataError(
            f"The history {self._histories.codes[row].tobytes().decode()} in {self._histories.describe_row(row)} is "
            "impossible under this model at its start values. Check that fixed= does not rule it out (an animal seen "
            "where p is 0, or missed where it is 1), or give other start_params."
        )

    def _facts(self) -> list[tuple[str, object]]:
        data = self._dataset[0] if isinstance(self._dataset, tuple) else self._dataset
        return [("Animals", f"{data.n_animals:,}"), ("Occasions", data.n_occasions)]

    def _remarks(self, name: str) -> str:
        """Return a parameter's link, unless it is the logit, and its fixed cells."""
        design = self._designs[name]
        remarks = [] if design.link.name == "logit" else [f"{design.link.label or design.link.name} link"]
        for rule in design.cells.rules:
            remarks.append(f"fixed at {rule.value:g}" + (f" where {rule.condition}" if rule.condition else ""))
        return "; ".join(remarks)

    def _formula_lines(self) -> list[str]:
        lines = []
        for name, design in self._designs.items():
            if self._heterogeneity and name in self._heterogeneity.parameters and not design.cells.rules:
                continue
            remarks = self._remarks(name)
            lines.append(f"{name} ~ {design.formula.text}" + (f"  ({remarks})" if remarks else ""))
        lines += self._heterogeneity.describe() if self._heterogeneity else []
        lines += setting_lines(self._options, self._occasions, self._spec.variables, self._spec.scope)
        return lines + self._legacy.notes

    def _option_lines(self) -> list[str]:
        """Return `_formula_lines` without the formulas, for a table of models that differ in those."""
        lines = []
        for line in self._formula_lines():
            name = line.partition(" ~ ")[0]
            if name not in self._designs:
                lines.append(line)
            elif remarks := self._remarks(name):
                lines.append(f"{name}: {remarks}")
        return lines


def prediction_table(exog: Any) -> pd.DataFrame:
    """Return the table to predict at; single values in a dict are repeated."""
    if isinstance(exog, pd.Series):
        exog = exog.to_dict() if exog.name is None or exog.index.dtype.kind == "O" else exog.to_frame()
    if isinstance(exog, Mapping) and all(np.ndim(value) == 0 for value in exog.values()):
        return pd.DataFrame(exog, index=[0])
    if isinstance(exog, str):
        raise TypeError(f"The first argument is a table of values. For a parameter, write which={exog!r}.")
    columns = exog.items() if isinstance(exog, Mapping) else ()
    sizes = {name: len(values) for name, values in columns if np.ndim(values) and not isinstance(values, pd.Series)}
    if len(set(sizes.values())) > 1:
        lengths = ", ".join(f"{name} has {size}" for name, size in sizes.items())
        raise DataError(
            f"The lists to predict at are the columns of a table, so they must be equally long, but {lengths}. For "
            "every combination of the lists in a dict, pass pd.MultiIndex.from_product(values.values(), "
            "names=list(values)).to_frame(index=False)."
        )
    return pd.DataFrame(exog.to_pandas() if hasattr(exog, "to_pandas") else exog)
