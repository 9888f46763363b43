"""Comparing fits that were made one by one."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError, warn
from mrstats.design.cautions import notes_of
from mrstats.problem.description import option_lines
from mrstats.problem.problem import Problem
from mrstats.results.coefficients import findings_of
from mrstats.results.display.summary import listing
from mrstats.results.fitted import Results
from mrstats.results.inference.curves import stale_smoothing
from mrstats.selection.averaging.ranking import Criterion
from mrstats.selection.averaging.rows import Solution
from mrstats.selection.comparing.reading import COMPOUNDED, Reading, laid_out_for
from mrstats.selection.searching.ledger import NOT_CONVERGED, is_regular
from mrstats.selection.selection import Selection, read_criterion, with_variables_of, write_criterion
from mrstats.storage.records import Fields, Loading, typed

# What to say of two fits whose identities differ, by the difference.
REFUSALS = {
    "histories": "The fits cannot be compared: {a} and {b} are of different data{forms}. Fit all the models to the "
    "same animals and occasions.",
    "kind": "The likelihoods cannot be compared: {a} has that of {ours}, and {b} that of {theirs}.",
    "records": "The fits cannot be compared: {a} and {b} have the same histories, but are of different data: {records} "
    "differ. Fit all the models to the same table, with the same groups= if they take it.",
    "units": "The likelihoods cannot be compared: they hold the density of the latent covariate, which {a} and {b} "
    "measure on different scales. Record it in the same units for every fit, and transform it in the formula.",
    "groups": "The likelihoods cannot be compared: {a} has that of {ours}, and {b} that of {theirs}, and these put the "
    "animals in different groups. Give every fit the same groups.",
}
EFFORT = "the occasions at which the animals were followed, measured or searched for"
SAME_DECIMALS = 5  # fits whose llf and edf agree to this many may be one model, within the optimiser's tolerance


def check_comparable(fits: Sequence[Results], names: Sequence[str]) -> None:
    """Refuse fits whose likelihoods are not of the same thing."""
    for name, fit in zip(names, fits, strict=True):
        if not isinstance(fit, Results):
            raise TypeError(f"Only the results of fit() can be compared, and {name} is a {type(fit).__name__}.")
    first = fits[0].problem
    ours = first.identity
    for name, fit in zip(names[1:], fits[1:], strict=True):
        theirs = fit.problem.identity
        difference = ours.difference(theirs)
        if difference is not None:
            forms = " (histories in one, arrays in the other)" if fit.problem.from_arrays != first.from_arrays else ""
            records = "the recorded values" if ours.spacing.size else EFFORT
            words = {"ours": ours.subject, "theirs": theirs.subject, "forms": forms, "records": records}
            raise DataError(REFUSALS[difference].format(a=names[0], b=name, **words))


def _numbered(n: int) -> list[str]:
    """Return names for fits that were given none."""
    return [f"fit {i + 1}" for i in range(n)]


def common_c_hat(fits: Iterable[Results], c_hat: float | None) -> float | None:
    """Return `c_hat` if it is given, and otherwise the one that all the fits have; None if that is 1."""
    own = sorted({fit.scale for fit in fits})
    if c_hat is not None:
        return c_hat
    if len(own) > 1:
        raise ValueError(f"The fits have different values of c_hat, {own}. Give one for all with c_hat=.")
    return None if own == [1.0] else own[0]


def _best_host(problems: Sequence[Problem]) -> Problem:
    """Return the model in whose terms the tables of averages are to be: the first that suits all the others best."""
    ranked = sorted(problems, key=lambda problem: (-len(problem.designs), not {"age", "Age"} & problem.spec.variables))
    troubles = []
    for host in ranked:
        readings = [Reading(host, problem) for problem in problems]
        sources = [reading.source(name) for reading in readings for name in reading.covariates]
        recoded = any(source is not None and source[1] is not None for source in sources)
        troubles.append((sources.count(None), -len(host.designs), recoded))
        if troubles[-1] == (0, -len(ranked[0].designs), False):
            break
    return ranked[troubles.index(min(troubles))]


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
    listed = fits.values() if isinstance(fits, Mapping) else fits
    given = list(listed) if isinstance(listed, Iterable) else []
    if not given:
        raise TypeError("compare takes a list or dict of fits, as in mr.compare([first, second]).")
    names = list(map(str, fits)) if isinstance(fits, Mapping) else None
    check_comparable(given, names or _numbered(len(given)))
    if names is None and len({fit.problem.formula for fit in given}) < len(given):
        names = _numbered(len(given))
    found = Comparison(given, names, Criterion.of(criterion, common_c_hat(given, c_hat)))
    found._warn()
    return found


class Comparison(Selection, kind="comparison"):
    """The fits that `mrstats.compare` ranked: a `Selection`."""

    def __init__(self, fits: list[Results], names: list[str] | None, criterion: Criterion) -> None:
        self._fits = fits
        self._names = names
        self._readings: dict[int, Reading] = {}  # by the id of a fit's problem
        own = [{name: fit.problem.designs[name].formula for name in fit.problem.spec.formulas} for fit in fits]
        parameters = dict.fromkeys(name for f in own for name in f)
        formulas = {name: list(dict.fromkeys(f.get(name) for f in own)) for name in parameters}
        choices = np.array([[known.index(f.get(name)) for name, known in formulas.items()] for f in own])
        llf, edf, sound = (np.array([getattr(fit, name) for fit in fits]) for name in ("llf", "edf", "converged"))
        super().__init__(formulas, choices, (llf, edf, sound), criterion, fits[0].nobs)

    def _write_record(self) -> Fields:
        return {"fits": list(self._fits), "names": self._names} | write_criterion(self)

    @classmethod
    def _read_record(cls, fields: Fields, loading: Loading) -> Self:
        fits = typed(fields, "fits", list)
        names = fields["names"]
        if not all(isinstance(fit, Results) for fit in fits) or (names is not None and len(names) != len(fits)):
            raise ValueError("its fits are not fits, or do not match their names")
        comparison = cls(fits, names, read_criterion(fields))
        loading.notes.extend(comparison._doubts)
        return comparison

    @cached_property
    def table(self) -> pd.DataFrame:
        """The ranked models."""
        named = {} if self._names is None else {"model": [self._names[i] for i in self._order]}
        return pd.DataFrame(named | self._sides(self._choices) | self._numbers)

    def _label(self, row: int) -> str:
        label = super()._label(row)
        return label if self._names is None else f"{self._names[self._order[row]]}: {label}"

    def _lines(self, n_shown: int) -> list[str]:
        own = [option_lines(self._fits[i].problem) for i in self._order[:n_shown]]
        common = [line for line in own[0] if all(line in lines for lines in own)]
        rest = [f"Row {row}: {line}" for row, lines in enumerate(own, 1) for line in lines if line not in common]
        return common + rest

    def _solution(self, i: int) -> Solution:
        findings = findings_of(self._fits[i])
        return Solution(findings.problem, findings.theta, lambda: findings.fit, is_regular(findings.fit))

    def _results(self, i: int) -> Results:
        return self._fits[i]

    def _failure(self, i: int) -> str:
        return NOT_CONVERGED

    @cached_property
    def _reference(self) -> int:
        """The fit whose labels and units the averages have."""
        sound = [fit.problem for fit in self._fits if fit.converged]
        host = _best_host(sound)
        return next(i for i, fit in enumerate(self._fits) if fit.problem is host)

    def _host(self) -> Problem:
        sound = [fit.problem for fit in self._fits if fit.converged]
        host = laid_out_for(self._fits[self._reference].problem, sound)
        variables: dict[str, list[str]] = {name: [] for name in host.designs}
        for i in self._order:
            if self._fits[i].converged:
                reading = Reading(host, self._fits[i].problem)
                for name, own in variables.items():
                    own += reading.needs(reading.variables(name))
                    if reading.needs_time(name):
                        own.append("time")
        return with_variables_of(host, variables)

    def _reading(self, problem: Problem) -> Reading:
        if id(problem) not in self._readings:
            self._readings[id(problem)] = Reading(self._problem, problem)
        return self._readings[id(problem)]

    def _mixed(self) -> list[Solution]:
        return [self._solution(i) for i in self._entering if self._fits[i].problem.heterogeneity]

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_readings": {}}

    def _warn_of_units(self, name: str, columns: Iterable[str]) -> None:
        readings = [self._reading(self._fits[i].problem) for i in self._entering]
        changed = {repr(column) for reading in readings for column in reading.changes(name, columns)}
        if name in COMPOUNDED and not all(reading.same_intervals for reading in readings):
            changed.add("time")
        if changed:
            fit = self._label(int(np.argmax(self._order == self._reference)))
            warn(
                f"The fits measure {listing(sorted(changed))} in different ways. This average is in the terms of {fit}."
            )

    @cached_property
    def _doubts(self) -> list[str]:
        """Why a comparison from a file of format 1 would be refused today, if it would."""
        if not any(fit.problem.legacy.active for fit in self._fits):
            return []
        try:
            check_comparable(self._fits, self._names or _numbered(len(self._fits)))
        except DataError as error:
            return [f"This comparison was saved by an earlier release, and its weights mean nothing. {error}"]
        return []

    def _stale_notes(self) -> list[str]:
        notes = [stale_smoothing(findings_of(results).fit, self.c_hat) for results in self._fits]
        return list(dict.fromkeys(filter(None, notes)))

    def _warn(self) -> None:
        super()._warn()
        for note in self._stale_notes():
            warn(note)

    def _notes(self) -> list[str]:
        notes = self._doubts + super()._notes() + self._stale_notes()
        notes += notes_of([design for fit in self._fits for design in fit.problem.designs.values()])
        fitted = [(round(fit.llf, SAME_DECIMALS), round(fit.edf, SAME_DECIMALS)) for fit in self._fits]
        if len(set(fitted)) < len(fitted):
            notes.append("Some fits have the same likelihood and edf. If they are one model, it counts more than once.")
        return notes
