"""Histories as the steps of a `LatentKernel`, and the likelihood that joins them to the designs."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from mrstats._ext import Callback, LatentKernel, Objective
from mrstats.common.limits import MAX_LATENT_ENTRIES, check_limit
from mrstats.common.threads import share_out
from mrstats.common.typing import Array
from mrstats.design.coefficients import Coefficients
from mrstats.design.units import Variable, distinct
from mrstats.estimate.likelihood import Likelihood
from mrstats.models.wrappers.latent.chunks import FOUND, NEXT, PHI, PROCESS, SEEN, UNIT, P, R, in_chunks
from mrstats.models.wrappers.latent.covariate import Bins, Covariate
from mrstats.models.wrappers.latent.options import move_of
from mrstats.models.wrappers.latent.tables import ADVICE, Table, Tables

ENTRIES_AT_ONCE = 100_000  # of the transition matrices: some tenths of a millisecond for a thread
LARGEST_LOG_SD = 100.0  # in size; the square of its exponential stays finite


class Histories(NamedTuple):
    """The units' data. Each is known alive from `first` to `last`, and is followed until `stop`."""

    first: Array
    last: Array
    stop: Array
    found: Array
    seen: Array  # (n_occasions, n_units): whether it was caught alive
    recorded: Array  # (n_occasions, n_units): the covariate, or NaN

    @property
    def trials(self) -> Array:
        """Whether each (slot, unit) starts with a release at which the covariate was recorded."""
        return ~np.isnan(self.recorded[:-1]) & (np.arange(len(self.seen) - 1)[:, None] < self.stop)


class _Pass(NamedTuple):
    """What one run of the kernel gives."""

    loglike: float
    gradient: Array
    log_beta: Array  # of each step that is a root, and 0 for a node


class LatentLikelihood(Likelihood):
    """The likelihood of histories and of the recorded values of a covariate, or the trinomial likelihood.

    The kernel works on the standardised covariate. Without `share`, each unit has nodes of its own, which is slower
    but lets `posterior` tell them apart.
    """

    def __init__(
        self,
        coefficients: Coefficients,
        weights: Array,
        covariate: Covariate,
        histories: Histories,
        bins: Bins,
        *,
        share: bool = True,
    ) -> None:
        super().__init__(coefficients, weights)
        self.covariate = covariate
        self.histories = histories
        self.bins = bins
        trials = histories.trials if covariate.process is None else None
        designs = coefficients.designs
        grids = {name: np.zeros(1) if name in covariate.roles else bins.midpoints for name in designs}
        tables = [Table(d, covariate.name, histories.recorded, grids[k], trials) for k, d in designs.items()]
        self.tables = Tables(tables)
        self.places = dict(zip(designs, self.tables.places, strict=True))
        self.zeros = self.tables.size  # a run of each comes after the tables' values
        self.ones = self.zeros + bins.n
        self.n_values = self.ones + bins.n
        x = (histories.recorded - covariate.mean) / covariate.sd
        if trials is None:
            self.log_jacobian = -np.log(covariate.sd) * (~np.isnan(x)).sum(axis=0)
            steps, ends, layers, node_of = self._recursions(x, share)
        else:
            self.log_jacobian = np.zeros(len(weights))
            self.n_processes = 0
            slot, unit = np.nonzero(trials)
            steps = self._steps(slot, unit)
            ends = np.zeros((len(slot), 2))
            layers = [0, len(slot)]
            node_of = np.full(x.shape, -1)
            steps[steps[:, SEEN] < 0, FOUND] = -1  # later captures are not used, so it may have died
        chunks = in_chunks(steps, ~np.isnan(ends[:, 0]), layers, bins.n, self.n_values)
        self.n_chunks = len(chunks.edges)
        self.targets = chunks.targets
        self.unit_of_step = chunks.steps[:, UNIT]
        self.node = None if share else np.append(np.argsort(chunks.source), -1)[node_of]
        arrays = chunks.steps, ends[chunks.source], chunks.edges, chunks.outlets
        grid = (bins.midpoints - covariate.mean) / covariate.sd
        sizes = self.n_values, self.n_processes, len(weights)
        self.kernel = LatentKernel(*arrays, grid, bins.width / covariate.sd, *sizes)
        entries = 2 * self.kernel.n_matrices * bins.n**2
        check_limit(entries, MAX_LATENT_ENTRIES, "entries in the transition matrices", ADVICE)

    def _blank(self, unit: Array) -> Array:
        """Return steps in which nothing happens."""
        steps = np.tile(np.array([self.ones, self.zeros, self.zeros, -1, 0, -1, -1, 0], np.int32), (len(unit), 1))
        steps[:, UNIT] = unit
        return steps

    def _steps(self, slot: Array, unit: Array) -> Array:
        """Return what happened to each unit in each interval, leaving out the covariate."""
        data = self.histories
        steps = self._blank(unit)
        may_die = slot >= data.last[unit]
        found = may_die & data.found[unit]
        steps[:, PHI] = self.places["phi"][slot, unit]
        steps[:, P] = self.places["p"][slot, unit]
        steps[found, P] = self.zeros
        if "r" in self.places:
            steps[:, R] = self.places["r"][slot, unit]
        steps[:, SEEN] = np.where(found, 0, np.where(data.seen[slot + 1, unit], 1, -1))
        steps[:, FOUND] = np.where(found, 1, -1) * may_die
        return steps

    def _processes(self) -> tuple[Array, Array]:
        """Find the distinct moves and first values; return the row of each (slot, unit), and of each unit."""
        data = self.histories
        covariate = self.covariate
        slots = np.arange(len(data.seen) - 1)[:, None]
        units = np.arange(len(data.first))
        slot, unit = np.nonzero((slots >= data.first) & (slots < data.stop - data.found))
        intervals = self.coefficients.designs["phi"].cells.occasions.intervals
        places = np.array([self.places[name][slot, unit] for name in covariate.moves])
        row, leaders = distinct([*places, Variable.of(intervals).codes[slot]], len(slot))
        self.move_places = places[:, leaders]
        self.move_intervals = intervals[slot[leaders]]
        moves = np.full((len(slots), len(units)), -1)
        moves[slot, unit] = row
        places = np.array([self.places[name][data.first, units] for name in covariate.initial])
        row, firsts = distinct(places, len(units))
        self.first_places = places[:, firsts]
        self.n_processes = len(leaders) + len(firsts)
        return moves, len(leaders) + row

    def _recursions(self, x: Array, share: bool) -> tuple[Array, Array, list[int], Array]:
        """Return the steps and their ends, working back from the last occasion and merging equal nodes.

        The other results are the edges of each occasion's steps, and the node of each (occasion, unit), or -1 where
        the covariate is not missing.
        """
        data = self.histories
        n_occasions, n = x.shape
        moves, initial = self._processes()
        value = Variable.of(x).codes
        parts = []
        after = np.full(n, -1)
        layers = [0]
        node_of = np.full(x.shape, -1)
        for t in range(n_occasions - 1, -1, -1):
            moving = (data.first <= t) & (t < data.stop)
            unit = np.flatnonzero(moving | ((t == data.stop) & ~data.found & np.isnan(x[t])))
            steps = self._blank(unit)
            ends = np.full((len(unit), 2), np.nan)
            go = moving[unit]
            ends[:, 0] = x[t, unit]
            target = np.zeros(len(unit), int)
            if go.any():
                movers = unit[go]
                steps[go] = self._steps(np.full(len(movers), t), movers)
                steps[go, PROCESS] = moves[t, movers]
                steps[go, NEXT] = after[movers]
                ends[go, 1] = x[t + 1, movers]
                target[go] = value[t + 1, movers]
            hidden = np.isnan(ends[:, 0])
            keys = [*([] if share else [unit]), *(steps[:, :UNIT].T.astype(np.int64) + 1), target]
            node, leaders = distinct([key[hidden] for key in keys], int(hidden.sum()))
            kept = np.concatenate([np.flatnonzero(hidden)[leaders], np.flatnonzero(~hidden)])
            parts.append((steps[kept], ends[kept]))
            after = node_of[t]
            after[unit[hidden]] = layers[-1] + node
            layers.append(layers[-1] + len(kept))
        steps = self._blank(np.arange(n))
        units = np.arange(n)
        steps[:, PROCESS] = initial
        steps[:, NEXT] = node_of[data.first, units]
        parts.append((steps, np.column_stack([np.zeros(n), x[data.first, units]])))
        steps, ends = map(np.concatenate, zip(*parts, strict=True))
        return steps, ends, [*layers, len(steps)], node_of

    def _run(self, theta: Array, weights: Array, posterior_out: Array | None = None) -> _Pass:
        """Run the kernel at the working coefficients `theta`."""
        values = np.empty(self.n_values)
        values[self.zeros : self.ones] = 0.0
        values[self.ones :] = 1.0
        slopes = self.tables.evaluate(theta, values, self.n_threads)
        process = self.covariate.process
        mean = self.covariate.mean
        sd = self.covariate.sd
        moves = np.zeros((self.n_processes, 3))
        if process is not None:
            (intercept, slope, log_sd), jacobian = move_of(process, values[self.move_places], self.move_intervals)
            k = len(slope)
            mu0, sigma0 = values[self.first_places]
            moves[:k, 0] = (intercept + (slope - 1) * mean) / sd
            moves[:k, 1] = slope
            moves[:k, 2] = log_sd - np.log(sd)
            moves[k:, 0] = (mu0 - mean) / sd
            moves[k:, 2] = np.log(sigma0 / sd)
        moves[:, 2] = np.exp(-moves[:, 2].clip(-LARGEST_LOG_SD, LARGEST_LOG_SD))
        loglike, by_target, log_beta = self._run_chunks(values, moves, weights, posterior_out)
        by_value = by_target[: self.n_values]
        if process is not None:
            by_move = by_target[self.n_values :].reshape(-1, 3)
            by_move[:, 0] /= sd
            by_move[:, 1] += mean * by_move[:, 0]
            np.add.at(by_value, self.move_places, np.einsum("ni,ijn->jn", by_move[:k], jacobian))
            np.add.at(by_value, self.first_places, np.array([by_move[k:, 0], by_move[k:, 2] / sigma0]))
        return _Pass(loglike, self.tables.pull_back(by_value, slopes, self.n_threads), log_beta)

    def _run_chunks(self, values: Array, moves: Array, weights: Array, posterior_out: Array | None) -> _Pass:
        """Run the kernel at its own arguments. The gradient is by the values, and then by the moves."""
        kernel = self.kernel
        m = self.bins.n
        matrices = np.empty((kernel.n_matrices, 2, m, m))
        at_once = 1 + ENTRIES_AT_ONCE // m**2
        log_beta = np.zeros(kernel.n_steps)
        sums = np.empty(kernel.n_sums)

        def build(i: int) -> None:
            kernel.build(i * at_once, (i + 1) * at_once, moves, matrices)

        def run(chunk: int) -> float:
            return kernel.run(chunk, values, moves, matrices, weights, log_beta, sums, posterior_out)

        share_out(build, math.ceil(len(matrices) / at_once), self.n_threads)
        loglike = sum(share_out(run, self.n_chunks, self.n_threads))
        return _Pass(loglike, np.bincount(self.targets, sums, self.n_values + moves.size), log_beta)

    def _evaluate(self, constant: float, theta: Array) -> tuple[float, Array]:
        with np.errstate(all="ignore"):  # a wild trial step overflows, and is then rejected
            loglike, gradient, _ = self._run(theta, self.weights)
        return -np.inf if math.isnan(loglike) else loglike + constant, gradient

    def compile(self) -> Objective:
        """Return the objective."""
        constant = float((self.weights * self.log_jacobian).sum())
        return Callback(partial(self._evaluate, constant), self.coefficients.size)

    def by_unit(self, theta: Array) -> Array:
        """Return the unweighted log-probability of each unit's history and recorded values."""
        n = len(self.weights)
        log_beta = self._run(theta, np.zeros(n)).log_beta
        return np.asarray(np.bincount(self.unit_of_step, log_beta, n) + self.log_jacobian)

    def on_bins(self, bins: Bins, *, share: bool = True) -> LatentLikelihood:
        """Return the likelihood with other bins."""
        other = LatentLikelihood(self.coefficients, self.weights, self.covariate, self.histories, bins, share=share)
        return other.threaded(self.n_threads)

    def posterior(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return, by (occasion, unit), the chance of being alive, and the covariate's mean and SD if alive.

        The mean and the SD are NaN where the animal is dead or not in the study.
        """
        data = self.histories
        covariate = self.covariate
        apart = self.on_bins(self.bins, share=False)
        sums = np.zeros((apart.kernel.n_steps, 3))
        apart._run(theta, np.ones(len(self.weights)), sums)
        alive, first, second = np.vstack([sums, np.zeros(3)]).T[:, apart.node]
        known = ~np.isnan(data.recorded)
        occasion = np.arange(len(alive))[:, None]
        with np.errstate(all="ignore"):
            mean = np.where(known, data.recorded, covariate.mean + covariate.sd * first / alive)
            sd = np.where(known, 0.0, covariate.sd * np.sqrt(np.maximum(second / alive - (first / alive) ** 2, 0.0)))
        return np.where(occasion <= data.last, 1.0, alive.clip(0.0, 1.0)), mean, sd
