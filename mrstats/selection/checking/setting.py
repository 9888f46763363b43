"""What the tables of a fit check share: the data by groups, and two ways to ask a model what it expects.

Where a likelihood is the probability of each history, it is evaluated on histories made up for the purpose. Otherwise
data are simulated from the fit. Neither way knows the model.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import present
from mrstats.design.units import Variable, columns_of, distinct
from mrstats.models.base import Model
from mrstats.problem.fieldwork.arrays import ArrayHistories
from mrstats.problem.fieldwork.records import Records

JOINED_ROWS = 20_000
MOST_CELLS = 3 * 10**7  # in the histories made up for an exact answer; past this it is simulated


class Counts(NamedTuple):
    """Cells of several multinomials. `n_free` is the number of cells that could be filled, less the totals."""

    table: pd.DataFrame  # labels, then "observed" and "expected"
    exact: bool
    n_cells: float = np.nan
    n_free: float = np.nan


class MadeUp:
    """Histories `codes` for animals with the covariates and the search for the dead of the data's `rows`."""

    def __init__(self, model: Model, rows: Array, codes: Array, lost: Array) -> None:
        searched = model._effort().searched[rows]
        self._model = model._standing_in(rows)._with_data(
            model._like_rows(rows, codes, lost=lost, searched_dead=searched)
        )

    def log_probabilities(self, theta: Array) -> Array:
        """Return that of each history, less the chances of its losses and releases."""
        return self._model._log_probabilities(theta)[self._model._units.of_row]


class Setting:
    """A fitted model's data, as both kinds of table see them: by `groups`, at the working coefficients `theta`.

    Attributes
    ----------
    dead : int or None
        The code for found dead.
    live, again : list of int
        The codes of a live capture, and those that a marked animal can have.
    """

    def __init__(self, model: Model, theta: Array, groups: list[str]) -> None:
        self.model, self.theta, self.groups = model, theta, groups
        self.data = data = model._histories
        self.dead = model._death_coding()[0]
        self.records = Records.of(data, self.dead)
        self.dots, self.searched = model._effort()
        self.live = [code for code in present(data.codes[data.freq > 0]).lstrip(".0").encode() if code != self.dead]
        self.again = self.live if "p" in model._parameters else []

    def keys(self, names: list[str]) -> list[Array]:
        """Return the codes of some covariates, for `distinct`."""
        data = self.data
        values = (data.varying[name] if name in data.varying else data.covariates[name] for name in names)
        return [column for value in values for column in columns_of(Variable.of(value).codes)]

    @cached_property
    def kind(self) -> Array:
        """The rows that agree in every covariate that the model, its rates of loss or the groups use."""
        model, age = self.model, self.model._occasions.initial_age
        names = [*self.groups, *model._spec.covariates, *model._loss_rates().groups]
        if age in self.data.covariates:
            names.append(str(age))
        return distinct(self.keys(names), len(self.data.freq))[0]

    @property
    def labels(self) -> Array:
        """The label of each position of a history."""
        own, n = self.model._occasions.labels, self.data.n_occasions
        return own if len(own) == n else np.arange(1, n + 1)

    def simulated(self, n: int, rng: np.random.Generator) -> Iterator[CaptureHistories]:
        """Yield `n` simulated data sets, with small ones joined so that they are tabulated together."""
        step = max(1, JOINED_ROWS // self.data.n_animals)
        for done in range(0, n, step):
            drawn = [self.model._simulate(self.theta, rng) for _ in range(min(step, n - done))]
            if self.model._from_arrays:
                drawn = [ArrayHistories.of(arrays if isinstance(arrays, tuple) else (arrays,)) for arrays in drawn]
            codes, freq, lost = (
                np.concatenate([getattr(d, name) for d in drawn]) for name in ("codes", "freq", "lost")
            )
            groups = pd.concat([d.covariates for d in drawn])[self.groups]
            yield CaptureHistories.from_arrays(codes, freq, lost, groups)
