"""What the simulators of all families share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.design.cells import Cells
from mrstats.design.design import Design
from mrstats.problem.abilities import HasPopulation
from mrstats.problem.problem import Problem
from mrstats.problem.setup import Dataset


class StandIns(CaptureHistories):
    """Histories made up for animals like the `rows` of a `real` problem. They must not change that study's rules."""

    real: Problem
    rows: Array


def like_rows(
    data: CaptureHistories,
    rows: Array,
    codes: Array,
    kind: type[CaptureHistories] = CaptureHistories,
    **attributes: Any,
) -> CaptureHistories:
    """Return new histories for animals with the covariates of the data's `rows`."""
    return kind.from_arrays(
        codes,
        covariates=data.covariates.iloc[rows],
        varying={name: column[rows] for name, column in data.varying.items()},
        labels=data.labels,
        **attributes,
    )


def with_stand_ins(problem: Problem, rows: Array, codes: Array, lost: Array) -> Problem:
    """Return the problem on histories `codes`, for animals with the covariates and the effort of its `rows`."""
    searched = problem.effort.searched[rows]
    data = like_rows(problem.histories, rows, codes, StandIns, lost=lost, searched_dead=searched)
    assert isinstance(data, StandIns)
    data.real = problem
    data.rows = rows
    return problem.with_made_up(data).with_designs_moved()


def lifelong_designs(
    problem: Problem, cells: Mapping[str, Cells], where: str = "at every occasion after first capture"
) -> dict[str, Design]:
    """Return designs on `cells` that go on to the end of the study, as a simulated animal may outlive the real one."""
    try:
        return {name: problem.designs[name].on(own) for name, own in cells.items()}
    except DataError as error:
        raise DataError(f"Simulation needs the covariates {where}. {error}") from None


def simulate_population(problem: Problem, theta: Array, rng: np.random.Generator) -> tuple[Dataset, Array | None]:
    """Return new data, as if the data's animals were all that there are, and the abundance if it is random."""
    family = problem.family.ability(HasPopulation)
    return (problem.simulate(theta, rng), None) if family is None else family.simulate_population(problem, theta, rng)
