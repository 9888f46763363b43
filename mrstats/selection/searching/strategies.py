"""The routes through a set of candidates (Bromaghin, McDonald and Amstrup 2013, section 2)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Sequence, Sized
from dataclasses import dataclass

import numpy as np

from mrstats.common.errors import suggest
from mrstats.common.limits import MAX_MODELS, check_limit
from mrstats.selection.averaging.ranking import Criterion
from mrstats.selection.searching.ledger import WORSE, Ledger
from mrstats.selection.searching.space import Choice, ModelSpace

Fit = Callable[[Sequence[Choice]], None]


@dataclass(frozen=True)
class Strategy:
    """Which models to fit, and which of them to base inference on."""

    name: str
    min_weight: float
    max_delta: float | None

    def __post_init__(self) -> None:
        if not 0 <= self.min_weight < 1:
            raise ValueError(f"min_weight must be at least 0 and below 1, not {self.min_weight!r}.")
        if self.max_delta is not None and not self.max_delta >= 0:
            raise ValueError(f"max_delta must not be negative, and is {self.max_delta!r}.")

    def check(self, space: ModelSpace) -> None:
        """Refuse a strategy that the model does not have."""
        names = space.base.spec.names
        stepwise = [f"{name}-first" for name in names if names[name] in space.names]
        if self.name not in ["all", "plausible", *stepwise]:
            known = ["all", "plausible", *(f"{name}-first" for name in space.names)]
            raise ValueError(f"Unknown strategy={self.name!r}. {suggest(self.name, known)}")

    def check_size(self, lists: Iterable[Sized]) -> None:
        """Refuse to fit every combination of too many sub-models."""
        advice = "Use strategy='plausible'." if self.name == "all" else "Raise min_weight, or lower max_delta."
        check_limit(math.prod(map(len, lists)), MAX_MODELS, "models in the search", advice)

    def run(self, ledger: Ledger, criterion: Criterion, fit: Fit) -> tuple[list[Choice], list[Choice]]:
        """Return the models for inference, and those that were fitted only to screen."""
        sides = ledger.space.sides
        if self.name.endswith("-first"):
            fitted = self._stepwise(ledger, criterion, fit)
            listed = [set(side.candidates) for side in sides]
            chosen = sorted(c for c in fitted if all(i in own for i, own in zip(c, listed, strict=True)))
        else:
            fitted = []
            lists = [side.candidates for side in sides]
            if self.name == "plausible":
                fitted, lists = self._screen(ledger, criterion, fit)
            self.check_size(lists)
            chosen = list(itertools.product(*lists))
        screening = sorted(set(fitted).difference(chosen))
        fit(chosen + screening)
        return chosen, screening

    def _stepwise(self, ledger: Ledger, criterion: Criterion, fit: Fit) -> list[Choice]:
        """Choose each parameter's sub-model in turn, with those not yet chosen at their most general."""
        space = ledger.space
        fitted: list[Choice] = []
        first = space.position(self.name.removesuffix("-first"))
        current = tuple(side.general for side in space.sides)
        for k in sorted(range(len(current)), key=lambda k: k != first):
            line = _line(current, k, space.sides[k].candidates)
            fit(line)
            fitted += line
            weight = criterion.rank(*ledger.columns(line), space.base.nobs)[2]
            if weight.any():
                current = line[int(weight.argmax())]
        return list(dict.fromkeys(fitted))

    def _screen(self, ledger: Ledger, criterion: Criterion, fit: Fit) -> tuple[list[Choice], list[list[int]]]:
        """Return the screening fits, and the plausible sub-models of each parameter."""
        space = ledger.space
        general = tuple(side.general for side in space.sides)
        lists = [side.candidates for side in space.sides]
        lines = {k: _line(general, k, own) for k, own in enumerate(lists) if len(own) > 1}
        fitted = list(dict.fromkeys(itertools.chain(*lines.values())))
        if fitted:
            fit(fitted)
        for k, line in lines.items():
            llf, edf, sound = ledger.columns(line)
            _, delta, weight = criterion.rank(llf, edf, sound, space.base.nobs)
            passes = weight > self.min_weight if self.max_delta is None else delta <= self.max_delta
            high = (delta == 0) | passes
            if high.any():  # a sub-model whose screening failed has not been shown to be implausible
                plausible = ~sound | (llf >= llf[high].min() - WORSE)
                lists[k] = [lists[k][j] for j in np.flatnonzero(plausible)]
        return fitted, lists


def _line(centre: Choice, k: int, candidates: Sequence[int]) -> list[Choice]:
    return [(*centre[:k], i, *centre[k + 1 :]) for i in candidates]
