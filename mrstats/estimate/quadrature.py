"""What an integral needs from the distribution of an individual effect."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from mrstats.common.typing import Array


class Rule(NamedTuple):
    """Nodes (n, n_targets) and log-masses (n,), with their derivatives by the parameters along a last axis."""

    nodes: Array
    log_mass: Array
    nodes_slope: Array
    mass_slope: Array | None = None


class Distribution(ABC):
    """The base of the classes in `mrstats.mixing`. Users hold those, so the method is private; call `rule_of`."""

    @abstractmethod
    def _rule(self, values: Array, sharpness: float, finer: bool) -> Rule: ...


def rule_of(distribution: Distribution, values: Array, sharpness: float, finer: bool) -> Rule:
    """Return a distribution's rule at the parameters `values`, which are on their link scales.

    `sharpness` is the root of the most information that one history can hold about the effect.
    """
    return distribution._rule(values, sharpness, finer)
