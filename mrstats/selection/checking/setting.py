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
from mrstats.problem.fieldwork.arrays import as_histories
from mrstats.problem.fieldwork.records import Records
from mrstats.problem.problem import Problem
from mrstats.problem.simulation import with_stand_ins

JOINED_ROWS = 20_000  # simulated data sets are joined up to about this many animals
MOST_CELLS = 3 * 10**7  # in the histories made up for an exact answer; past this it is simulated


class Counts(NamedTuple):
    """Cells of several multinomials. `n_free` is the number of cells that could be filled, less the totals."""

    table: pd.DataFrame  # labels, then "observed" and "expected"
    exact: bool
    n_cells: float = np.nan
    n_free: float = np.nan


class MadeUp:
    """Histories `codes` for animals with the covariates and the search for the dead of the data's `rows`."""

    def __init__(self, problem: Problem, rows: Array, codes: Array, lost: Array) -> None:
        self._problem = with_stand_ins(problem, rows, codes, lost)

    def log_probabilities(self, theta: Array) -> Array:
        """Return that of each history, less the chances of its losses and releases."""
        return self._problem.log_probabilities(theta)[self._problem.units.of_row]


class Setting:
    """A fitted model's data, as both kinds of table see them: by `groups`, at the working coefficients `theta`.

    Attributes
    ----------
    dead : int or None
        The code for found dead.
    live, again : list of int
        The codes of a live capture, and those that a marked animal can have.
    """

    def __init__(self, problem: Problem, theta: Array, groups: list[str]) -> None:
        self.problem = problem
        self.theta = theta
        self.groups = groups
        self.data = data = problem.histories
        self.dead = problem.effort.dead
        self.records = Records.of(data, self.dead)
        self.dots = problem.effort.dots
        self.searched = problem.effort.searched
        self.live = [code for code in present(data.codes[data.freq > 0]).lstrip(".0").encode() if code != self.dead]
        self.again = self.live if "p" in problem.parameters else []

    def keys(self, names: list[str]) -> list[Array]:
        """Return the codes of some covariates, for `distinct`."""
        data = self.data
        values = (data.varying[name] if name in data.varying else data.covariates[name] for name in names)
        return [column for value in values for column in columns_of(Variable.of(value).codes)]

    @cached_property
    def kind(self) -> Array:
        """The rows that agree in every covariate that the model, its rates of loss or the groups use."""
        problem = self.problem
        age = problem.occasions.initial_age
        names = [*self.groups, *problem.spec.covariates, *problem.loss_rates.groups]
        if age in self.data.covariates:
            names.append(str(age))
        return distinct(self.keys(names), len(self.data.freq))[0]

    @property
    def labels(self) -> Array:
        """The label of each position of a history."""
        own = self.problem.occasions.labels
        n = self.data.n_occasions
        return own if len(own) == n else np.arange(1, n + 1)

    def simulated(self, n: int, rng: np.random.Generator) -> Iterator[CaptureHistories]:
        """Yield `n` simulated data sets, with small ones joined so that they are tabulated together."""
        step = max(1, JOINED_ROWS // self.data.n_animals)
        for done in range(0, n, step):
            drawn = [as_histories(self.problem.simulate(self.theta, rng)) for _ in range(min(step, n - done))]
            codes = np.concatenate([d.codes for d in drawn])
            freq = np.concatenate([d.freq for d in drawn])
            lost = np.concatenate([d.lost for d in drawn])
            groups = pd.concat([d.covariates for d in drawn])[self.groups]
            yield CaptureHistories.from_arrays(codes, freq, lost, groups)
