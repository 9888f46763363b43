"""Individual effects on a chain, integrated one at a time by `FilterKernel`."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mrstats._ext import Engine, FateKernel, FilterKernel, HistoryKernel, Kernel, Predictor
from mrstats.common.typing import Array
from mrstats.design.units import distinct
from mrstats.estimate.likelihood import KernelLikelihood
from mrstats.estimate.quadrature import Effect
from mrstats.estimate.tracks import Tracks

MOST_BELIEFS = 100_000  # slots times nodes, for which a thread needs 40 MB


def _signs(kernel: Kernel) -> dict[int, Array | None]:
    """Return the `sign` of a FilterKernel for each position of a parameter that it can integrate over.

    Brownie's f has none: it can make a history impossible at only some nodes, which no mean would show.
    """
    if type(kernel) is FateKernel:
        return {0: kernel.arguments[0]}
    if type(kernel) is HistoryKernel and kernel.arguments[0] != "f":
        return {0: None, 1: kernel.arguments[1]}
    return {}


def _patterns(sign: Array | None, n_rows: int) -> Array:
    """Return a number for each row, which rows with the same signs share."""
    if sign is None:
        return np.zeros(n_rows, np.int32)
    packed = np.packbits(np.vstack([sign > 0, sign < 0]), axis=0)
    return distinct(list(packed), n_rows)[0].astype(np.int32)


def _exponential(predictor: Predictor) -> Predictor:
    """Return the predictor whose values are the exponentials of another's linear predictors."""
    _, index, fixed, power, *rest = predictor.arguments
    return Predictor("log", index, fixed, np.ones_like(power), *rest)


def _own_predictor(matrix: Array, n_strata: int) -> Predictor:
    """Return the predictor whose slots are ``exp(matrix @ theta)``."""
    n, size = matrix.shape
    slots, coefficients = np.nonzero(matrix)
    index = np.tile(np.arange(n), (n_strata, 1))
    columns = np.zeros((0, 0)), np.zeros((0, n, 0))
    entries = slots, coefficients, matrix[slots, coefficients]
    return Predictor("log", index, np.full(n, np.nan), np.ones(n), *columns, entries, size)


class Filter:
    """Makes engines for a chain whose effects are independent, and whose gradient covers the effects' parameters."""

    def __init__(self, likelihood: KernelLikelihood, effects: Sequence[Effect]) -> None:
        self.kernel = likelihood.kernel
        self.size = likelihood.coefficients.size
        self.positions = [likelihood.names.index(effect.targets[0]) for effect in effects]
        self.plain, starts = likelihood.predictors()
        n_strata = len(self.plain[0].arguments[1])
        self.predictors = [_exponential(own) if k in self.positions else own for k, own in enumerate(self.plain)]
        self.predictors += [_own_predictor(effect.matrix, n_strata) for effect in effects]
        self.starts = starts + [0] * len(effects)
        signs = _signs(self.kernel)
        self.signs = [signs[k] for k in self.positions]
        self.patterns = [_patterns(sign, self.kernel.n_rows) for sign in self.signs]

    @staticmethod
    def suits(likelihood: KernelLikelihood, effects: Sequence[Effect]) -> bool:
        """Return whether each effect is on one parameter, and the kernel is a chain in that."""
        signs = _signs(likelihood.kernel)
        return all(len(own.targets) == 1 and likelihood.names.index(own.targets[0]) in signs for own in effects)

    @cached_property
    def tracks(self) -> Tracks:
        """Those of the engines' predictors."""
        return Tracks(self.predictors, self.starts, self.size)

    def engine(self, plain: Engine, effects: Sequence[Effect], theta: Array, *, pooled: bool) -> Engine | None:
        """Return the engine `plain` on the effects' rules at `theta`, or None if they have too many nodes.

        If it is `pooled`, rows with the same outcomes share their work, and only the sum of their scores is right.
        """
        _, _, _, _, blocks, weights, n_threads = plain.arguments
        kernel = self.kernel
        for effect, position, sign, pattern in zip(effects, self.positions, self.signs, self.patterns, strict=True):
            nodes, log_mass, nodes_slope, mass_slope = effect.rule(theta)
            if len(log_mass) * kernel.n_slots[position] > MOST_BELIEFS:
                return None
            nodes_slope = nodes_slope[:, 0]
            if mass_slope is None:
                mass_slope = np.zeros(nodes_slope.shape)
            rule = nodes[:, 0], log_mass, nodes_slope, mass_slope
            kernel = FilterKernel(kernel, position, self.plain[position], sign, pattern if pooled else None, *rule)
        return Engine(kernel, self.predictors, self.starts, self.size, blocks, weights, n_threads)
