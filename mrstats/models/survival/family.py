"""The families of CJS, MRR and DeadRecovery. Slot t of each parameter is the interval from occasion t to t + 1."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import ClassVar, Unpack

import numpy as np

from mrstats.common.errors import DataError, FormulaError
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories, DArray, MArray
from mrstats.data.codes import TWO, ZERO
from mrstats.design.calendar.occasions import AGE_VARIABLES
from mrstats.design.cells import MISSING_ADVICE, Cells
from mrstats.estimate.likelihood import Likelihood
from mrstats.estimate.states import States
from mrstats.models.parts.lifetimes import survival_states
from mrstats.models.parts.marked import PHI, P, marked_units
from mrstats.models.parts.marking import MARKING_HOLDS, MARKING_VARIABLES, marking_in_use, with_marking_variables
from mrstats.models.parts.tally import ArrayLikelihood
from mrstats.models.survival.layout import SurvivalLayout
from mrstats.models.survival.simulate import simulate
from mrstats.problem.counting.variants import Outcomes
from mrstats.problem.effects import probability
from mrstats.problem.family import FIRST_CAPTURE, STANDARD_VARIABLES, Family
from mrstats.problem.fieldwork.arrays import ArrayHistories
from mrstats.problem.fieldwork.effort import Effort
from mrstats.problem.fieldwork.records import Records, check_codes, refuse_rows
from mrstats.problem.problem import Problem
from mrstats.problem.setup import Calendar, Dataset, Setup
from mrstats.problem.specification import Parameter, Specification
from mrstats.results.findings import Findings

R = Parameter("Recovery probability", ("lambda",))
RECOVERY_RATE = Parameter("Recovery rate")
FIDELITY = Parameter("Fidelity")
START_FIDELITY = 0.85  # over an interval
LATENT_ADVICE = (
    "If it is known only when an animal is caught, name it in latent= with a process, mr.AR1() or mr.RandomWalk(), "
    "or with the conditional likelihood, mr.Trinomial(). Otherwise fill it in, or leave out the term."
)


class Survival(Family[SurvivalLayout]):
    """Animals with one live state, given their first capture. Each subclass takes some `codes` or some `arrays`."""

    variables = (*STANDARD_VARIABLES, *MARKING_VARIABLES)
    variables_hold = MARKING_HOLDS
    given = FIRST_CAPTURE
    codes: ClassVar[str]
    arrays: ClassVar[tuple[type, ...]]
    missing_advice: ClassVar[str] = LATENT_ADVICE

    def __init__(self, setup: Setup, parameters: Mapping[str, Parameter], calendar: Calendar) -> None:
        super().__init__(setup.name, with_marking_variables(parameters, self.variables), setup.occasions(**calendar))
        self.recovery = next((name for name in ("r", "f") if name in parameters), None)

    @classmethod
    def needs_deaths(cls, options: Mapping[str, object]) -> bool:
        """Return whether it takes recoveries."""
        return "2" in cls.codes

    def read(self, dataset: Dataset) -> CaptureHistories:
        """Return the histories, or the cells of the arrays as histories."""
        if isinstance(dataset, CaptureHistories):
            check_codes(dataset, self.name, self.codes)
            return dataset
        arrays = dataset if isinstance(dataset, tuple) else (dataset,)
        is_half_of_pair = len(arrays) == 1 and arrays[0].joint
        if tuple(map(type, arrays)) != self.arrays or is_half_of_pair:
            raise DataError(
                f"{self.name} cannot use these arrays. CJS takes an m-array, and DeadRecovery a d-array of animals "
                "that were never recaptured alive; data with both kinds of encounter need MRR and (marray, darray)."
            )
        return ArrayHistories.of(dataset)

    def lay_out(self, data: CaptureHistories, spec: Specification) -> SurvivalLayout:
        """Return units whose strata share their effort."""
        records = Records.of(data)
        records.refuse_no_releases(data)
        if isinstance(data, ArrayHistories) and MArray in self.arrays:
            _refuse_pasts(spec)
        effort = Effort.after_first_capture(data, records)
        if self.recovery:
            effort = effort.with_recoveries(TWO, data.searched_dead, spec.legacy)
        keys = effort.keys if "p" in self.parameters else effort.unsearched.keys
        units = marked_units(effort, spec, self.occasions, keys)
        return SurvivalLayout(spec, self.occasions, effort, units, self.recovery, self.missing_advice)

    def cells(self, layout: SurvivalLayout, name: str) -> Cells:
        """Return the cells up to where each record ends; p has none in the interval of a death."""
        stop = layout.known_stop
        return layout.cells_until(name, stop - layout.unit_records.found if name == "p" else stop)

    def start_value(self, layout: SurvivalLayout, name: str) -> float:
        """Return a rough estimate."""
        if name == "F":
            return float(START_FIDELITY ** (1 / self.occasions.intervals.mean()))
        return layout.after.start_values[name]

    def likelihood(self, problem: Problem[SurvivalLayout]) -> Likelihood:
        """Return the likelihood of the histories, which their arrays give if the animals are alike."""
        histories = probability(problem, problem.layout.histories)
        if problem.alike and "F" not in self.parameters:
            return ArrayLikelihood(histories, problem.layout.tally)
        return histories

    def nobs(self, layout: SurvivalLayout) -> int:
        """Return the number of releases before the last occasion, first or repeated."""
        records = layout.unit_records
        return round(layout.units.weights @ (layout.after.recaptures + (records.stop > records.last)))

    def simulate(self, problem: Problem[SurvivalLayout], theta: Array, rng: np.random.Generator) -> Dataset:
        """Return new encounters of the same releases."""
        return simulate(problem, theta, rng)

    def outcomes(self, layout: SurvivalLayout) -> Outcomes:
        """Let nothing happen to an animal once it is known to be dead."""
        return Outcomes(recaptures="p" in self.parameters, stop=layout.known_stop)

    def states(self, problem: Problem[SurvivalLayout], theta: Array) -> States:
        """Return whether each unit was alive."""
        return survival_states(problem, problem.layout.names, problem.layout.histories, theta)

    def notes(self, findings: Findings, usual: list[str]) -> list[str]:
        """Say first if no animal was encountered again."""
        return [*findings.problem.layout.after.notes(), *usual]


def _refuse_pasts(spec: Specification) -> None:
    aged = spec.variables & set(spec.design_variables) & set(AGE_VARIABLES)
    if needs_past := aged | marking_in_use(spec):
        raise FormulaError(
            f"{min(needs_past)!r} needs each animal's earlier captures, which an m-array does not keep: its "
            "rows are the latest releases. Fit the histories instead."
        )


class Recaptures(Survival):
    """Live recaptures alone."""

    codes = "1"
    arrays = (MArray,)

    def __init__(self, setup: Setup, **calendar: Unpack[Calendar]) -> None:
        super().__init__(setup, {"phi": PHI, "p": P}, calendar)


class RecapturesAndRecoveries(Survival):
    """Both kinds of encounter, with fidelity if the user names it."""

    codes = "12"
    arrays = (MArray, DArray)

    def __init__(self, setup: Setup, **calendar: Unpack[Calendar]) -> None:
        parameters = {"phi": PHI, "p": P, "r": R, "F": FIDELITY}
        if "F" not in setup.named(parameters):
            del parameters["F"]
        super().__init__(setup, parameters, calendar)


class Recoveries(Survival):
    """Dead recoveries alone, in Seber's form or in Brownie's."""

    codes = "12"
    arrays = (DArray,)
    later_codes = "0"
    missing_advice = MISSING_ADVICE

    def __init__(self, setup: Setup, **calendar: Unpack[Calendar]) -> None:
        named = setup.named({"phi": PHI, "r": R, "f": RECOVERY_RATE})
        if {"r", "f"} <= named:
            raise FormulaError("DeadRecovery takes r (Seber's form) or f (Brownie's), not both.")
        recovery = {"f": RECOVERY_RATE} if "f" in named else {"r": R}
        super().__init__(setup, {"phi": PHI, **recovery}, calendar)

    def read(self, dataset: Dataset) -> CaptureHistories:
        """Refuse a live recapture too."""
        data = super().read(dataset)
        recaptured = ((data.codes > ZERO) & (data.codes != TWO)).sum(axis=1) > 1
        refuse_rows(data, recaptured, "has a live recapture, which DeadRecovery cannot use. Fit MRR instead.")
        return data

    def effect_targets(self) -> Sequence[str]:
        """Refuse individual effects."""
        raise FormulaError(f"{self.name} takes no heterogeneity=, which needs live recaptures.")
