"""How a summary describes a problem: its study, its formulas, and the options on which the numbers depend."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping
from numbers import Real
from types import ModuleType

import numpy as np
import pandas as pd

from mrstats.design.calendar.occasions import Occasions
from mrstats.design.design import Design
from mrstats.problem.abilities import HasFacts, HasLines
from mrstats.problem.problem import Problem
from mrstats.problem.setup import first_part

# These have lines of their own, or change no number. Every other option is recorded, so a new one cannot be forgotten.
DESCRIBED_ELSEWHERE = ("links", "fixed", "engine", "likelihood", "movement", "recruitment", "latent")
OF_THE_CALENDAR = ("intervals", "occasions")
LONGEST = 400  # characters of one option; a matrix of constraints could fill pages
SHORTEST_RUN = 4  # of equal intervals that is written as a count


def study_facts(problem: Problem) -> list[tuple[str, object]]:
    """Return the labelled numbers that describe the study, the animals and the occasions first."""
    data = first_part(problem.dataset)
    found: list[tuple[str, object]] = [("Animals", f"{data.n_animals:,}"), ("Occasions", data.n_occasions)]
    for family in problem.family.abilities(HasFacts):
        found += family.facts(problem)
    return found


def formula_lines(problem: Problem) -> list[str]:
    """Return the formulas, each with its link and fixed cells, and then the options."""
    effects = problem.heterogeneity
    lines = []
    for name, design in problem.designs.items():
        if effects and name in effects.parameters and not design.cells.rules:
            continue
        remarks = _remarks(design)
        lines.append(f"{name} ~ {design.formula.text}" + (f"  ({remarks})" if remarks else ""))
    if effects:
        lines += effects.describe()
    lines += _setting_lines(problem.options, problem.occasions, problem.spec.variables, problem.spec.scope)
    lines += problem.legacy.notes
    for family in problem.family.abilities(HasLines):
        lines = family.lines(problem, lines)
    return lines


def option_lines(problem: Problem) -> list[str]:
    """Return `formula_lines` without the formulas, for a table of models that differ in those."""
    lines = []
    for line in formula_lines(problem):
        name = line.partition(" ~ ")[0]
        if name not in problem.designs:
            lines.append(line)
        elif remarks := _remarks(problem.designs[name]):
            lines.append(f"{name}: {remarks}")
    return lines


def _remarks(design: Design) -> str:
    """Return a parameter's link, unless it is the logit, and its fixed cells."""
    remarks = [] if design.link.name == "logit" else [f"{design.link.label or design.link.name} link"]
    for rule in design.cells.rules:
        where = f" where {rule.condition}" if rule.condition else ""
        remarks.append(f"fixed at {rule.value:g}{where}")
    return "; ".join(remarks)


def _setting_lines(
    options: Mapping[str, object], occasions: Occasions, variables: Collection[str], constants: Mapping[str, object]
) -> list[str]:
    """Return lines for the intervals, the occasions' covariates among `variables`, the options and the constants."""
    lines = []
    if options.get("intervals") is not None:
        unit = f" ({options['intervals']})" if isinstance(options["intervals"], str) else ""
        lines.append(f"Intervals{unit}: {_runs(occasions.intervals)}")
    if options.get("occasions") is not None and occasions.labels.tolist() != list(range(1, occasions.n + 1)):
        lines.append(f"Occasions: {_shortened(', '.join(map(_label, occasions.labels)))}")
    for name, column in occasions.table.items():
        if name in variables:
            lines.append(f"{name} by occasion: {_shortened(', '.join(map(_label, column)))}")
    given = {name: value for name, value in options.items() if _is_recorded(name, value)}
    plain = {
        name: value for name, value in constants.items() if not callable(value) and not isinstance(value, ModuleType)
    }
    for heading, values in (("Options", given), ("Constants", plain)):
        if values:
            lines.append(f"{heading}: " + ", ".join(f"{name}={_shortened(_text(v))}" for name, v in values.items()))
    return lines


def _is_recorded(name: str, value: object) -> bool:
    if value is None or name.startswith("_") or name in (*DESCRIBED_ELSEWHERE, *OF_THE_CALENDAR):
        return False
    if name == "heterogeneity":  # its own line says all that a name or a number of classes does
        return not isinstance(value, str | int)
    return _text(value) != "[]"


def _runs(values: Collection[float]) -> str:
    parts = []
    for text, run in itertools.groupby(map(_label, values)):
        n = len(list(run))
        parts += [f"{text} ({n} times)"] if n >= SHORTEST_RUN else [text] * n
    return ", ".join(parts)


def _label(value: object) -> str:
    if isinstance(value, pd.Timestamp | np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    return f"{value:.7g}" if isinstance(value, float) else str(value)


def _text(value: object) -> str:
    """Return a value much as it would be typed."""
    if isinstance(value, np.ndarray | np.generic | pd.Series | pd.Index | pd.DataFrame):
        value = np.asarray(value).tolist()
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_text(key)}: {_text(item)}" for key, item in value.items()) + "}"
    if isinstance(value, set | frozenset):
        value = sorted(value, key=str)
    if isinstance(value, list | tuple | range):
        return "[" + ", ".join(map(_text, value)) + "]"
    return _label(value) if isinstance(value, Real) else repr(value)


def _shortened(text: str) -> str:
    return text if len(text) <= LONGEST else text[:LONGEST].rpartition(", ")[0] + ", ..."
