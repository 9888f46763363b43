"""A latent covariate as the data have it: its recorded values, its bins, and the cells of designs that use it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError, FormulaError, suggest
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import ZERO
from mrstats.data.readers.tables.columns import as_list
from mrstats.design.calendar.occasions import Occasions
from mrstats.design.cells import Cells
from mrstats.design.formulas.formula import variable_named
from mrstats.design.formulas.gate import admit_formula
from mrstats.design.links import POSITIVE, REAL
from mrstats.models.wrappers.latent.options import Process, Role, Spread, Trinomial, classes_of, margin_of, roles_of
from mrstats.problem.fieldwork.records import Records, refuse_rows

FIRST = ("mu0", "sigma0")  # the parameters of the value at first capture
DEFAULT_BINS = 30, 300  # the fewest and the most


class Bins(NamedTuple):
    """`n` equal bins from `low` to `high`."""

    n: int
    low: float
    high: float

    @property
    def width(self) -> float:
        """The width of one."""
        return (self.high - self.low) / self.n

    @property
    def midpoints(self) -> Array:
        """Where the integrand is evaluated."""
        return self.low + self.width * (np.arange(self.n) + 0.5)


def at_captures(name: str, data: CaptureHistories, records: Records) -> Array:
    """Return a covariate, shape (n_rows, n_occasions), with NaN wherever the animal was not caught alive."""
    caught = (data.codes > ZERO) & (np.arange(data.n_occasions) <= records.last[:, None])
    return np.where(caught, np.asarray(data.varying[name], float), np.nan)


class Covariate:
    """What a model learns about its latent covariate from the data that it was built on, and keeps for other data.

    Attributes
    ----------
    name : str
    process : Process or None
        None for `Trinomial`.
    roles : dict of Role
        The parameters of the process by their full names; the last two are for the first value.
    low, high : float
        The range of the recorded values.
    n_unused : int
        The values given at occasions when the animal was not caught alive.
    """

    def __init__(self, given: object, data: CaptureHistories, records: Records, occasions: Occasions) -> None:
        name, option = _only_entry(given, data)
        self.name = name
        self.process = option if isinstance(option, Process) else None
        values = at_captures(name, data, records)
        infinite = np.asarray(np.isinf(values).any(axis=1))
        refuse_rows(data, infinite, f"has an infinite {name!r}. Leave it blank if it is unknown.")
        self.n_unused = int(data.freq @ (np.isnan(values) & ~pd.isna(data.varying[name])).sum(axis=1))
        row, occasion = np.nonzero(~np.isnan(values) & (data.freq > 0)[:, None])
        x = values[row, occasion]
        weights = data.freq[row]
        if len(np.unique(x)) < 3:
            raise DataError(
                f"latent= is for a continuous covariate, and {name!r} has {len(np.unique(x))} distinct values at the "
                "captures. For a few states, use MultiState."
            )
        self.low = float(x.min())
        self.high = float(x.max())
        self.mean, self.sd = _mean_and_sd(x, weights)
        self.roles: dict[str, Role] = {}
        self.bins = Bins(1, self.low, self.high)
        if self.process is None:
            return
        pairs = np.flatnonzero(row[1:] == row[:-1])
        change = np.diff(x)[pairs]
        gap = np.diff(occasions.elapsed[occasion])[pairs]
        if len(pairs) < 2 or np.ptp(change / gap) == 0:
            raise DataError(
                f"The data cannot show how {name!r} changes: that needs animals with several values that differ. Use "
                "the value at marking as a constant covariate, or mr.Trinomial()."
            )
        drift = float(weights[pairs] @ change / (weights[pairs] @ gap))
        noise = _mean_and_sd((change - drift * gap) / np.sqrt(gap), weights[pairs])[1]
        first = occasion == records.first[row]
        first_mean, first_sd = _mean_and_sd(x[first], weights[first]) if first.any() else (self.mean, self.sd)
        spread = Spread(self.mean, self.sd, first_mean, first_sd or self.sd, drift, noise)
        columns = {*map(str, data.covariates), *data.varying, *occasions.table}
        for factor in classes_of(self.process):  # as a file spells them, since they reach a formula only once tidied
            admit_formula(factor)
        by = [variable_named(text, columns) for text in as_list(self.process.by)]
        roles = roles_of(replace(self.process, by=by), spread, occasions.intervals) | {
            FIRST[0]: Role("Mean at first capture", REAL, "1", spread.first_mean, self.sd),
            FIRST[1]: Role("SD at first capture", POSITIVE, "1", spread.first_sd),
        }
        self.roles = {f"{name}_{suffix}": role for suffix, role in roles.items()}
        self.bins = self._bins(self.process, spread, occasions.intervals)

    def _bins(self, process: Process, spread: Spread, intervals: Array) -> Bins:
        reach = margin_of(process, spread, intervals.max())
        low, high = process.bounds or (self.low - reach, self.high + reach)
        if low > self.low or high < self.high:
            raise DataError(
                f"The bounds of {self.name!r}, {low:g} to {high:g}, must hold its recorded values, which run from "
                f"{self.low:g} to {self.high:g}, with room to spare. Widen them, or leave them out."
            )
        # The sum over bins is exact to 1e-4 once they are as narrow as the SD of a move. Some classes will have a
        # smaller SD than the pooled one, which also holds the differences between their means.
        width = 0.5 * min(spread.noise * np.sqrt(intervals.min()), spread.first_sd)
        return Bins(process.bins or int(np.clip(np.ceil((high - low) / width), *DEFAULT_BINS)), float(low), float(high))

    @property
    def moves(self) -> list[str]:
        """The names of the parameters of a move."""
        return list(self.roles)[: -len(FIRST)]

    @property
    def initial(self) -> list[str]:
        """The names of the parameters of the first value."""
        return list(self.roles)[-len(FIRST) :]


def _mean_and_sd(x: Array, weights: Array) -> tuple[float, float]:
    mean = float(np.average(x, weights=weights))
    if not np.ptp(x):  # the mean of equal values may be rounded
        return mean, 0.0
    return mean, float(np.average((x - mean) ** 2, weights=weights) ** 0.5)


def _only_entry(given: object, data: CaptureHistories) -> tuple[str, Process | Trinomial]:
    if not isinstance(given, Mapping) or not all(isinstance(v, Process | Trinomial) for v in given.values()):
        raise FormulaError(
            "latent must give a covariate mr.AR1(), mr.RandomWalk() or mr.Trinomial(), as in "
            f"latent={{'weight': mr.AR1()}}, not {given!r}."
        )
    if len(given) > 1:
        raise FormulaError(f"latent takes one covariate, not {list(given)}. Combine them into one index of condition.")
    ((name, option),) = given.items()
    if name not in data.varying:
        about = "is constant for each animal" if name in data.covariates else "is not in the data"
        raise DataError(
            f"latent= is for a time-varying covariate, with columns such as {name}_1, {name}_2, ..., and {name!r} "
            f"{about}. {suggest(name, data.varying) if data.varying else ''}".rstrip()
        )
    if data.varying[name].dtype.kind not in "iuf":
        raise DataError(f"latent= is for a covariate of numbers, and {name!r} holds text. For states, use MultiState.")
    return name, option


@dataclass
class LatentCells(Cells):
    """Cells in which a stand-in fills each gap in the covariate `name`.

    The stand-ins let a design learn its knots and scaling. No likelihood uses them, and nothing reports them.
    """

    name: str = ""
    recorded: Array | None = None  # shape (n_slots, n), with NaN

    @classmethod
    def of(cls, cells: Cells, covariate: Covariate, values: Array) -> LatentCells:
        """Return `cells` with the covariate's `values` by (occasion, unit), each gap taking the nearest before it."""
        filled = pd.DataFrame(values).ffill().bfill().fillna(covariate.mean).to_numpy()
        slot, unit = cells.free_cells()
        used = values[cells.occasion[slot], unit]
        if not np.isnan(used).all():
            filled = np.where(np.isnan(values), filled.clip(np.nanmin(used), np.nanmax(used)), values)
        own = {field.name: getattr(cells, field.name) for field in fields(Cells)}
        own["continuous"] = cells.continuous | {covariate.name: filled[cells.occasion]}
        own["discrete"] = {name: variable for name, variable in cells.discrete.items() if name != covariate.name}
        return cls(**own, name=covariate.name, recorded=values[cells.occasion])

    def _as_recorded(self) -> Cells:
        own = {field.name: getattr(self, field.name) for field in fields(Cells)}
        own["continuous"] = self.continuous | {self.name: self.recorded}
        return Cells(**own)

    def observed(self, names: Sequence[str]) -> tuple[dict[str, Array], Array]:
        """Return the complete values of `names` and their weights, leaving out the stand-ins."""
        return self._as_recorded().observed(names)

    def to_frame(self) -> pd.DataFrame:
        """Return each distinct needed cell, with NaN where the covariate is missing."""
        return self._as_recorded().to_frame()
