"""Comparing fits that were made one by one."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mrstats._errors import DataError
from mrstats._typing import Array
from mrstats.design.formula import Formula
from mrstats.estimate.fit import Fit
from mrstats.models.base import Model
from mrstats.results.fitted import Results
from mrstats.selection.ranking import Criterion
from mrstats.selection.selection import Selection, with_variables_of


def _tally(model: Model) -> tuple[bytes, bytes]:
    """Return the histories and their counts in a form that does not depend on the order or merging of rows."""
    data = model._histories
    rows = np.ascontiguousarray(np.column_stack([data.codes, data.lost.astype(np.uint8)])[data.freq > 0])
    distinct, place = np.unique(rows.view(f"S{rows.shape[1]}").ravel(), return_inverse=True)
    return distinct.tobytes(), np.bincount(place, data.freq[data.freq > 0]).tobytes()


def check_comparable(fits: Sequence[Any], names: Sequence[str]) -> None:
    """Refuse fits whose likelihoods are not of the same thing."""
    for name, fit in zip(names, fits, strict=True):
        if not isinstance(fit, Results):
            raise TypeError(f"Only the results of fit() can be compared, and {name} is a {type(fit).__name__}.")
    first, tally = fits[0].model, _tally(fits[0].model)
    for name, model in zip(names[1:], (fit.model for fit in fits[1:]), strict=True):
        if model._histories is not first._histories and _tally(model) != tally:
            kinds = " (histories in one, arrays in the other)" * (model._from_arrays != first._from_arrays)
            raise DataError(
                f"The fits cannot be compared: {names[0]} and {name} are of different data{kinds}. Fit all the models "
                "to the same animals and occasions."
            )
        if model._likelihood_of() != first._likelihood_of():
            raise DataError(
                f"The likelihoods cannot be compared: {names[0]} has that of {first._likelihood_of()}, and {name} that "
                f"of {model._likelihood_of()}."
            )


def common_c_hat(fits: Iterable[Results], c_hat: float | None) -> float | None:
    """Return `c_hat` if it is given, and otherwise the one that all the fits have; None if that is 1."""
    own = sorted({fit.scale for fit in fits})
    if c_hat is None and len(own) > 1:
        raise ValueError(f"The fits have different values of c_hat, {own}. Give one for all with c_hat=.")
    return own[0] if c_hat is None and own != [1.0] else c_hat


def shared_layout(models: Sequence[Model], variables: Iterable[str]) -> tuple[Model, dict[str, str]]:
    """Return the first model laid out for `variables`, and stand-ins for those that the models do not share."""
    host, stand_ins = models[0], {}
    spec = host._spec
    if (
        len(
            {str(model._occasions.age_classes) for model in models if "age" in model._spec.variables}
            | {str(host._occasions.age_classes)}
        )
        > 1
    ):
        stand_ins["age"] = "Age"
    own = {*spec.columns, *spec.occasion_columns, *spec.design_variables}
    for model in models:
        stand_ins |= {name: "time" for name in model._spec.occasion_columns if name not in own}
        for name in (name for name in model._spec.covariates if name not in own):
            raise DataError(
                f"The fits' data do not all have the covariate {name!r}. Fit every model to the same table."
            )
    wanted = [v for v in (stand_ins.get(v, v) for v in variables) if v in own]
    categorical = {name for model in models for name in model._spec.categorical if name in wanted}
    return host._with_variables(wanted, sorted(categorical)), stand_ins


def compare(
    fits: Sequence[Results] | Mapping[str, Results], *, criterion: str = "aicc", c_hat: float | None = None
) -> Comparison:
    """Rank fits that were made one by one, for weights and averages.

    Parameters
    ----------
    fits : list or dict of Results
        The keys of a dict name the models, in the table's column ``model``.
    criterion : {"aicc", "aic", "aicp", "bic", "qaicc", "qaic", "qbic"}
    c_hat : float, optional
        The overdispersion; by default that of the fits. It inflates the errors, and gives the criterion's Q form.

    Returns
    -------
    Comparison

    Raises
    ------
    DataError
        If the fits are of different data, or their likelihoods cannot be compared.
    """
    given = list(fits.values() if isinstance(fits, Mapping) else fits) if isinstance(fits, Iterable) else []
    if not given:
        raise TypeError("compare takes a list or dict of fits, as in mr.compare([first, second]).")
    names = list(map(str, fits)) if isinstance(fits, Mapping) else None
    check_comparable(given, names or [f"fit {i + 1}" for i in range(len(given))])
    if names is None and len({fit.model.formula for fit in given}) < len(given):
        names = [f"fit {i + 1}" for i in range(len(given))]
    found = Comparison(given, names, Criterion.of(criterion, common_c_hat(given, c_hat)))
    found._warn()
    return found


class Comparison(Selection):
    """The fits that `mrstats.compare` ranked: a `Selection`."""

    def __init__(self, fits: list[Results], names: list[str] | None, criterion: Criterion) -> None:
        self._fits, self._names = fits, names
        own = [{name: fit.model._designs[name].formula for name in fit.model._spec.formulas} for fit in fits]
        formulas = {name: list(dict.fromkeys(f.get(name) for f in own)) for formulas in own for name in formulas}
        choices = np.array([[known.index(f.get(name)) for name, known in formulas.items()] for f in own])
        llf, edf, sound = (np.array([getattr(fit, name) for fit in fits]) for name in ("llf", "edf", "converged"))
        super().__init__(formulas, choices, (llf, edf, sound), criterion, fits[0].nobs)

    @cached_property
    def table(self) -> pd.DataFrame:
        """The ranked models."""
        named = {} if self._names is None else {"model": [self._names[i] for i in self._order]}
        return pd.DataFrame(named | self._sides(self._choices) | self._numbers)

    def _label(self, row: int) -> str:
        return ("" if self._names is None else f"{self._names[self._order[row]]}: ") + super()._label(row)

    def _solution(self, i: int) -> tuple[Model, Array, Callable[[], Fit], bool]:
        results = self._fits[i]
        information = results._fit.information
        return results.model, results._theta, lambda: results._fit, not (information.flat.size or information.null.size)

    def _results(self, i: int) -> Results:
        return self._fits[i]

    def _failure(self, i: int) -> str:
        return "The fit did not converge."

    def _host(self, used: Mapping[str, Sequence[Formula]]) -> Model:
        models = [fit.model for fit in self._fits if fit.converged]
        models.sort(
            key=lambda model: (-len(model._spec.columns), -len(model._designs), "age" not in model._spec.variables)
        )
        variables = {name: [v for formula in own for v in formula.names()] for name, own in used.items()}
        for model in models:
            for name, rules in model._spec.rules.items():
                variables.get(name, []).extend(v for rule in rules for v in rule.variables)
        host, stand_ins = shared_layout(models, (v for own in variables.values() for v in own))
        return with_variables_of(host, {name: [stand_ins.get(v, v) for v in own] for name, own in variables.items()})

    def _exog(self, table: pd.DataFrame) -> pd.DataFrame:
        # Each fit has its own table of occasions, and works out its covariates from the time.
        return table.drop(columns=self.model._spec.occasion_columns, errors="ignore")

    def _notes(self) -> list[str]:
        notes = super()._notes()
        fitted = [(round(fit.llf, 5), round(fit.edf, 5)) for fit in self._fits]
        if len(set(fitted)) < len(fitted):
            notes.append("Some fits have the same likelihood and edf. If they are one model, it counts more than once.")
        return notes
