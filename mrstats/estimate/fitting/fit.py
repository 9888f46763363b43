"""A whole penalised maximum-likelihood fit: smoothing, optimum and information."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias, TypeGuard

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mrstats.common.errors import FormulaError, suggest
from mrstats.common.typing import Array
from mrstats.design.coefficients import Coefficients
from mrstats.estimate.fitting.information import Information
from mrstats.estimate.fitting.optimise import MAX_STEPS, Optimum, WarmStart, maximise
from mrstats.estimate.likelihood import Likelihood
from mrstats.estimate.smoothing.criteria import STIFFEST, select_smoothing
from mrstats.estimate.smoothing.crossval import Plan, Scores, cross_validate

CRITERIA = ("reml", "aicp", "cv")
WIDE = "wide"
PLAIN = "plain"
BANDS = (WIDE, PLAIN)


class ImpossibleStartError(ValueError):
    """Some history has probability zero at the start values."""


@dataclass(frozen=True)
class Choosing:
    """How to choose the smoothing. It can stand wherever the user's `smoothing=` does."""

    criterion: str
    c_hat: float = 1.0
    plan: Plan = field(default_factory=Plan)


# The name of a criterion or a `Choosing`; or the values, as one for all, one for each penalty, or a mapping by label.
Smoothing: TypeAlias = str | Choosing | ArrayLike | Mapping[str, float]


@dataclass
class Fit:
    """What an estimator found, in working coordinates."""

    optimum: Optimum
    information: Information
    smoothing: Array
    criterion: str | None  # what chose the smoothing; None if it was given, or there is none
    smoothing_settled: bool = True
    starts: Array | None = None  # if there were several: the penalised llf that each reached, and whether it converged
    scores: Scores | None = None  # if cross-validation chose the smoothing
    c_hat: float = 1.0  # the overdispersion that the choice of smoothing allowed for
    bands: str = WIDE  # whether real-scale errors are to allow for that choice

    @property
    def converged(self) -> bool:
        """Whether both the estimates and the smoothing settled."""
        return self.optimum.converged and self.smoothing_settled

    def choosing(self, c_hat: float) -> Choosing:
        """Return the way to choose the smoothing again, as it was chosen for this fit; REML if it was given."""
        plan = Plan() if self.scores is None else Plan(self.scores.grid, self.scores.folds)
        return Choosing(self.criterion or "reml", c_hat, plan)


def _is_labelled(values: object) -> TypeGuard[pd.Series]:
    return isinstance(values, pd.Series) and values.index.dtype.kind == "O"


def given_smoothing(coefficients: Coefficients, smoothing: object) -> Array:
    """Return one value for each penalty, from a number, a sequence, or a mapping by label."""
    labels = coefficients.penalty_labels
    if isinstance(smoothing, Mapping) or _is_labelled(smoothing):
        if set(smoothing.keys()) != set(labels):
            raise FormulaError(f"smoothing must have exactly the keys {labels}, not {list(smoothing.keys())}.")
        smoothing = [smoothing[label] for label in labels]
    try:
        values = np.array(smoothing, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not (values >= 0).all():
        raise FormulaError(f"smoothing must be one of {CRITERIA}, or numbers from 0 up, not {smoothing!r}.")
    if values.ndim and values.shape != (len(labels),):
        raise FormulaError(f"smoothing has {values.size} values, but the model takes {len(labels)}: {labels}.")
    return np.minimum(np.broadcast_to(values, len(labels)), STIFFEST)


def criterion_of(smoothing: Smoothing) -> str | None:
    """Return the name of the way to choose the smoothing, or None if `smoothing` gives its values."""
    if isinstance(smoothing, Choosing):
        return smoothing.criterion
    if not isinstance(smoothing, str):
        return None
    if smoothing.lower() not in CRITERIA:
        raise FormulaError(f"Unknown smoothing={smoothing!r}. {suggest(smoothing, CRITERIA)}")
    return smoothing.lower()


def choosing(smoothing: Smoothing, c_hat: float = 1.0, plan: Plan | None = None) -> Smoothing:
    """Return a `Choosing` if `smoothing` names a criterion, and otherwise `smoothing` itself."""
    if not isinstance(smoothing, str):
        return smoothing
    return Choosing(str(criterion_of(smoothing)), c_hat, plan or Plan())


def check_bands(bands: str) -> str:
    """Return `bands`, refusing what is not one of `BANDS`."""
    if bands not in BANDS:
        raise ValueError(f"Unknown bands={bands!r}. {suggest(str(bands), BANDS)}")
    return bands


def _search(
    likelihood: Likelihood,
    smoothing: Smoothing,
    start: WarmStart | None,
    confirm: bool,
    max_steps: int,
    initial: Array | None,
) -> tuple[Array, Optimum, bool, Scores | None]:
    coefficients = likelihood.coefficients
    how = choosing(smoothing)
    if not isinstance(how, Choosing):
        values = given_smoothing(coefficients, smoothing)
    elif not coefficients.curves:
        values = np.zeros(0)
    elif how.criterion == "cv":
        return cross_validate(likelihood, how.plan, start, max_steps, initial, how.c_hat)
    else:
        return *select_smoothing(likelihood, how.criterion, start, max_steps, initial, how.c_hat), None
    penalty = values @ coefficients.penalties
    return values, maximise(likelihood, penalty, start, confirm=confirm, max_steps=max_steps), True, None


def find_optimum(
    likelihood: Likelihood,
    smoothing: Smoothing,
    start: WarmStart | None = None,
    *,
    confirm: bool = True,
    max_steps: int = MAX_STEPS,
    initial: Array | None = None,
) -> tuple[Array, Optimum, bool]:
    """Return the smoothing (given, or chosen starting from `initial`), the optimum, and whether the choice settled."""
    return _search(likelihood, smoothing, start, confirm, max_steps, initial)[:3]


def fit(
    likelihood: Likelihood, smoothing: Smoothing = "reml", start: WarmStart | None = None, max_steps: int = MAX_STEPS
) -> Fit:
    """Fit, and work out what the data could estimate."""
    values, optimum, settled, scores = _search(likelihood, smoothing, start, True, max_steps, None)
    if optimum.information is None:
        raise ImpossibleStartError
    criterion = criterion_of(smoothing) if len(values) else None
    c_hat = smoothing.c_hat if isinstance(smoothing, Choosing) else 1.0
    return Fit(optimum, Information.at(likelihood, optimum), values, criterion, settled, scores=scores, c_hat=c_hat)
