"""The scores of a model's possible histories, from which `mrstats.estimate.fitting.rank` counts its parameters."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from mrstats.common.errors import DataError, FormulaError
from mrstats.common.typing import Array
from mrstats.design.design import Design
from mrstats.design.terms.aliases import Aliases
from mrstats.estimate.likelihood import Likelihood
from mrstats.problem.counting.census import Census
from mrstats.problem.counting.variants import Reach, Variants, variants

if TYPE_CHECKING:
    from mrstats.problem.problem import Problem

# From the widest to the narrowest. A wide one may need what the model lacks: a covariate after an animal's death, or a
# coefficient for an age or a past that no real animal had. The last keeps to the cells of the real animals.
REACHES = (Reach(True, True), Reach(False, True), Reach(False, False))


class _Moved(NamedTuple):
    """A design on the cells of the variants, and whether each unit does without the columns that were dropped."""

    design: Design
    informed: Array


class _Layout:
    """A problem laid out on variants of its histories. Problems that differ only in their designs share one."""

    def __init__(self, problem: Problem, found: Variants) -> None:
        self.problem = problem.with_made_up(found.data)
        self.family = found.family
        self.unit = self.problem.units.of_row
        self._designs: WeakKeyDictionary[Design, _Moved | None] = WeakKeyDictionary()

    def likelihood(self, designs: Mapping[str, Design]) -> tuple[Likelihood, Array] | None:
        """Return the likelihood of the variants and which units it holds for; None if some cells have no value."""
        moved = {}
        informed = np.ones(len(self.problem.units), bool)
        for name, design in designs.items():
            if design not in self._designs:
                self._designs[design] = self._moved(name, design)
            if (own := self._designs[design]) is None:
                return None
            moved[name] = own.design
            informed &= own.informed
        return self.problem.with_designs(moved).likelihood.of_histories(), informed

    def _moved(self, name: str, design: Design) -> _Moved | None:
        try:
            moved = design.on(self.problem.cells[name])
        except (DataError, FormulaError):
            return None
        if not design.n_cells and moved.n_cells:
            return None
        if design.dropped and _needs_dropped_column(moved):
            return _Moved(moved, _informed_units(moved, design.aliases))
        return _Moved(moved, np.ones(len(moved.cells.units), bool))

    def contrasts(self, possible: Array, rng: np.random.Generator) -> Array:
        """Return random weights for the units that sum to 0 over the `possible` variants of each animal.

        Whatever its variants share then cancels, such as the terms for the number of animals seen.
        """
        counted = possible[self.unit]
        weights = rng.normal(size=len(counted)) * counted
        means = np.bincount(self.family, weights) / np.maximum(np.bincount(self.family, counted), 1)
        return np.bincount(self.unit, weights - means[self.family] * counted, len(possible))


def _needs_dropped_column(design: Design) -> bool:
    """Whether a design's cells tell apart columns that were dropped on the data that it was learnt from."""
    moments = design.columns.moments(design.cells.units.weights)
    kept = design.columns.coordinates(moments, design.basis.encoding.penalised_columns())[0]
    return not np.isin(kept, design.basis.kept).all()


def _informed_units(design: Design, aliases: Aliases) -> Array:
    """Return whether all the cells of each unit keep to the `aliases` of the real data."""
    n_columns = len(design.basis.encoding.names)
    width = design.columns.width
    entry, column, weight = design.columns.entries(np.arange(n_columns), np.eye(n_columns))
    rows = np.zeros((len(design.held) * width, n_columns))
    rows[entry, column] = weight
    broken = np.asarray(aliases.broken_by(rows).reshape(-1, width).any(axis=1))
    before = np.pad(broken[design.index].cumsum(axis=1), ((0, 0), (1, 0)))
    cells = design.cells
    return np.asarray(before[cells.units.stratum, cells.stop] <= before[cells.units.stratum, cells.start])


class PossibleScores:
    """Gives random combinations of the scores of the histories that a model's releases could have had."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def __call__(self, theta: Array, n: int, rng: np.random.Generator) -> Array:
        """Return `n` combinations at the working coefficients `theta`, shape (n, size)."""
        scores = np.zeros((n, len(theta)))
        for reach in REACHES:
            layout = self._layout(reach)
            found = None if layout is None else layout.likelihood(self.problem.designs)
            if layout is None or found is None:
                continue
            likelihood, informed = found
            possible = informed & np.isfinite(likelihood.by_unit(theta))  # fixed cells rule some out
            for row in scores:
                row += likelihood.reweighted(layout.contrasts(possible, rng)).objective(theta)[1]
            if informed.all():
                break
        return scores

    @cached_property
    def _groups(self) -> tuple[str, ...]:
        """Who is released is judged within the groups that these designs tell apart, whatever else the units do."""
        return tuple(self.problem.groups) if self.problem.layout.losses.exist else ()

    def census(self) -> Census:
        """Return the census of the animals, which is taken once. The rest costs the same for any number of them."""
        kept = self.problem.layout.variants
        found = kept.get((Census, self._groups))
        if not isinstance(found, Census):
            found = kept[Census, self._groups] = Census.of(self.problem, self._groups)
        return found

    def _layout(self, reach: Reach) -> _Layout | None:
        layouts = self.problem.layout.variants
        if (reach, self._groups) not in layouts:
            layouts[reach, self._groups] = self._new_layout(reach)
        found = layouts[reach, self._groups]
        return found if isinstance(found, _Layout) else None

    def _new_layout(self, reach: Reach) -> _Layout | None:
        problem = self.problem
        found = variants(problem.histories, self.census(), reach)
        try:
            return _Layout(problem, found)
        except (DataError, FormulaError):
            return None
