"""What follows from survival: its product over time, life expectancy, and the share of transients."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError, FormulaError, IdentifiabilityWarning, suggest, warn
from mrstats.common.typing import Array
from mrstats.design.calendar.occasions import AGE_VARIABLES, age_class, tidy
from mrstats.design.computed import Computed
from mrstats.design.design import Design
from mrstats.design.formulas.expression import plain_columns
from mrstats.design.links import LOGIT, POSITIVE, REAL
from mrstats.design.quantity import Quantity
from mrstats.problem.problem import Problem
from mrstats.problem.quantities import timed_columns
from mrstats.results.display.summary import listing


def _distinct(table: pd.DataFrame) -> pd.DataFrame:
    return table.drop_duplicates(ignore_index=True) if len(table.columns) else pd.DataFrame(index=pd.RangeIndex(1))


def _held_at(table: pd.DataFrame, at: Mapping[str, Hashable] | None) -> pd.DataFrame:
    """Return the distinct rows once the variables in `at` are set."""
    for name in at or ():
        if name not in table:
            raise FormulaError(f"at= cannot set {name!r} here. {suggest(name, table.columns)}")
    return _distinct(table.assign(**(at or {})))


def _informed(design: Design, table: pd.DataFrame) -> Array:
    """Return whether each row's prediction rests on data: not if it needs a dropped column."""
    return ~design.uninformed(plain_columns(table), len(table))


def cumulative_survival(problem: Problem, start: Hashable | None, at: Mapping[str, Hashable] | None) -> Quantity:
    """Return the chance that an animal marked at the occasion `start` is alive at each later one."""
    design = problem.designs[problem.parameter("phi")]
    table = problem.quantity("phi").labels
    occasions = design.cells.occasions
    at = dict(at or {})
    times = getattr(occasions, "primary_labels", occasions.labels)  # in a robust design, survival is between periods
    labels = list(times[:-1])
    elapsed = np.append(0.0, np.cumsum(occasions.intervals))
    if start is not None and start not in labels:
        raise DataError(f"start must be an occasion before the last, from {labels[0]} to {labels[-1]}, not {start!r}.")
    first = 0 if start is None else labels.index(start)
    path = pd.DataFrame({"time": labels[first:]})
    if {"age", "Age"} & set(table):
        age = at.pop("Age", design.cells.discrete["Age"].levels.min())
        path["Age"] = tidy(age + elapsed[first:-1] - elapsed[first])
    settled = {"cohort": labels[first], "Cohort": elapsed[first], "new": 0}
    built_in = problem.spec.design_variables
    path = path.assign(**{k: v for k, v in settled.items() if k in table and k in built_in})
    aged = [name for name in AGE_VARIABLES if name in built_in]
    groups = _held_at(table.drop(columns=[*timed_columns(design, table), *aged, *path], errors="ignore"), at)
    cells = groups.merge(path, how="cross")
    informed = _informed(design, cells)
    if not informed.all():
        cell = cells[~informed].iloc[0].to_dict()
        raise DataError(f"No animal informs phi at {cell}. Choose another start= or at=, or simplify its formula.")
    intervals = occasions.intervals[first:]
    ends = groups.merge(pd.DataFrame({"time": times[first + 1 :]}), how="cross")
    return Computed(
        ends,
        LOGIT,
        [problem.quantity("phi", cells)],
        lambda phi: np.cumprod(phi.reshape(len(groups), -1) ** intervals, 1),
    )


def _residents(table: pd.DataFrame, problem: Problem) -> pd.DataFrame:
    return table[table["new"] == 0] if "new" in table and "new" in problem.family.variables else table


def _life_table_ages(design: Design, clock: str, seen: Array) -> Array:
    """Return the ages at which survival may change: those `seen` in the data, and those that they skip."""
    occasions = design.cells.occasions
    classes = np.zeros(0) if occasions.age_classes is None else occasions.age_classes
    classes = classes[classes > seen[0]]
    if clock == "age" and occasions.age_classes is not None:
        return tidy(np.union1d(seen, classes))
    # An age that was seen tells of one interval at the most, so a longer step to the next is a gap.
    step = np.median(occasions.intervals)
    gaps = np.flatnonzero(tidy(np.diff(seen)) > tidy(occasions.intervals).max())
    ages = np.concatenate([seen, *(np.arange(seen[k], seen[k + 1] - step / 2, step) for k in gaps)])
    if "age" in design.used_variables:
        ages = np.concatenate([ages, np.setdiff1d(classes, age_class(ages, occasions.age_classes))])
    return np.unique(tidy(ages))


def _has_level(design: Design, cells: pd.DataFrame) -> bool:
    """Whether the formula can be evaluated at cells of one age: not if that age is a level that the data lack."""
    try:
        design.rows(plain_columns(cells), len(cells))
    except DataError:
        return False
    return True


def life_expectancy(problem: Problem, at: Mapping[str, Hashable] | None) -> Quantity:
    """Return the expected time left to live, at each cell of phi."""
    design = problem.designs[problem.parameter("phi")]
    table = _held_at(_residents(problem.quantity("phi").labels, problem), at)
    clock = next((name for name in ("Age", "age") if name in table), None)
    if clock is None:
        return Computed(table, POSITIVE, [problem.quantity("phi", table)], lambda phi: 1 / np.abs(np.log(phi)))
    ages = _life_table_ages(design, clock, np.unique(problem.quantity("phi").labels[clock]))
    others = [name for name in table if name not in ("Age", "age")]
    groups = _distinct(table[others])
    cells = groups.merge(pd.DataFrame({clock: ages}), how="cross")
    row = pd.MultiIndex.from_frame(cells).get_indexer(pd.MultiIndex.from_frame(table[[*others, clock]]))
    if (row < 0).any():
        raise FormulaError(f"at= can set {clock} only to one of {ages.tolist()}.")
    design.rows(plain_columns(table), len(table))  # refuses a value of at= that the formula cannot take
    reached = np.array([_has_level(design, cells[cells[clock] == age]) for age in ages])
    known = np.tile(reached, len(groups))
    informed = known.copy()
    informed[known] = _informed(design, cells[known])
    informed = informed.reshape(len(groups), -1)
    complete = np.logical_and.accumulate(informed[:, ::-1], axis=1)[:, ::-1].ravel()[row]
    if not reached.all():
        fault = f"No animal informs phi at {clock} {listing([f'{age:g}' for age in ages[~reached]])}"
        advice = "Join that age to a neighbour with age_classes=."
        if not complete.any():
            raise DataError(f"{fault}, so life expectancy cannot be estimated. {advice}")
        warn(f"{fault}, so younger animals have no life expectancy and are left out. {advice}", IdentifiabilityWarning)
    if not complete.any():
        raise DataError("The data do not inform phi at every later age for any of its cells. Simplify its formula.")
    widths = np.append(np.diff(ages), np.inf)

    def remaining(known_phi: Array) -> Array:
        phi = known_phi[np.cumsum(known) - 1]  # any value will do at an age that no row depends on
        hazard = np.abs(np.log(phi)).reshape(len(groups), -1)
        left = np.zeros((len(groups), len(ages) + 1))
        for k in range(len(ages) - 1, -1, -1):
            through = np.where(hazard[:, k] == 0, float(k + 1 < len(ages)), np.exp(-hazard[:, k] * widths[k]))
            within = np.where(hazard[:, k] == 0, widths[k], -np.expm1(-hazard[:, k] * widths[k]) / hazard[:, k])
            left[:, k] = within + np.where(through == 0, 0.0, through * left[:, k + 1])
        return left[:, :-1].ravel()[row[complete]]

    phi = problem.quantity("phi", cells[known])
    with np.errstate(all="ignore"):
        fixed = remaining(phi.fixed)  # the NaN of an estimated cell reaches every age that depends on it
    return Computed(table[complete].reset_index(drop=True), POSITIVE, [phi], remaining, fixed)


def transients(problem: Problem) -> Quantity:
    """Return the share of newly marked animals that leave at once (Pradel, Hines, Lebreton and Nichols 1997)."""
    names = [name for name in ("F", "phi") if name in problem.designs and "new" in problem.designs[name].variables]
    if not names or "new" not in problem.family.variables:
        raise FormulaError("transients() needs a survival model with new in the formula for phi (in MRR, for F).")
    design = problem.designs[names[0]]
    table = problem.quantity(names[0]).labels
    occasions = design.cells.occasions
    table = table[table["new"] == 1]
    if "time" not in table and np.ptp(occasions.intervals) > 0:
        table = table.merge(pd.DataFrame({"time": occasions.labels[:-1]}), how="cross")
    table = table[_informed(design, table.assign(new=0))].reset_index(drop=True)
    if not len(table):
        raise DataError(f"No cell of {names[0]} has both new and old animals, so there is nothing to compare.")
    slot = pd.Index(occasions.labels).get_indexer(table["time"]) if "time" in table else 0
    parts = [problem.quantity(names[0], table.assign(new=new)) for new in (1, 0)]
    return Computed(
        table.drop(columns="new"), REAL, parts, lambda new, old: 1 - (new / old) ** occasions.intervals[slot]
    )
