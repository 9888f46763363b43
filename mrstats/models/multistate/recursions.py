"""The probabilities of the pieces of multistate histories, written on a tape.

A piece runs forwards from its release, and "never seen again" backwards from the end of the study. The tape works out
equal vectors once, so pieces share their beginnings; and strata, or occasions, share whatever the formulas make equal.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from mrstats.common.typing import Array
from mrstats.models.multistate.condense import Kinds
from mrstats.models.multistate.pieces import ENTRY, Pieces
from mrstats.models.multistate.tape import FIRST_UNIT, NO_MATRIX, ONES, ZEROS, Matrices, Tape
from mrstats.models.parts.chains import FOUND, GONE, MISSED, SEEN, UNKNOWN


class Recursions:
    """Writes on a `tape` the model whose parameters, in the kernel's order, have these `kinds`.

    Its tables have the row of a vector over the states for each stratum and interval, or occasion.
    """

    def __init__(self, tape: Tape, kinds: Mapping[str, Kinds], pieces: Pieces) -> None:
        self.tape = tape
        self.pieces = pieces
        loaded = {}
        for parameter, (name, (slots, which)) in enumerate(kinds.items()):
            if name == "psi":
                self.psi = tape.matrices(parameter, slots, which)
            else:
                loaded[name] = tape.vectors(parameter, slots)[which]
        self.phi = loaded["phi"]
        self.pi = loaded.get("pi")
        p = loaded["p"]
        dies = tape.complement(self.phi)
        self.missed = tape.complement(p)
        self.found = np.full_like(p, ZEROS)
        self.vanishes = dies
        if "r" in loaded:
            self.found = tape.product(dies, loaded["r"])
            self.vanishes = tape.product(dies, tape.complement(loaded["r"]))
        self.known = p
        self.unknown = np.full_like(p, ZEROS)
        if "delta" in loaded:
            self.recorded = loaded["delta"]
            self.unrecorded = tape.complement(self.recorded)
            self.known = tape.product(p, self.recorded[:, 1:])
            self.unknown = tape.product(p, self.unrecorded[:, 1:])

    def factors(self) -> tuple[Array, Array]:
        """Return two rows (2, n_pieces) and a state, whose entries multiply to the probability of each piece."""
        pieces = self.pieces
        tape = self.tape
        arrived, told = self._forwards()
        state = pieces.closing.astype(int) - SEEN
        closed = state < 0
        after = self._after()

        # Where no interval is followed from a known state, what comes after is just that state's entry.
        at_once = closed & (pieces.end == pieces.begin) & (pieces.origin != ENTRY)
        arrived[at_once] = after[at_once]
        state[at_once] = pieces.origin[at_once]
        summed = closed & ~at_once
        arrived[summed] = tape.product(tape.product(arrived[summed], told[summed]), after[summed], by=tape.summing)
        state[summed] = 0
        told[closed] = ONES
        return np.array([arrived, told]), state

    def _forwards(self) -> tuple[Array, Array]:
        """Return each piece's chance of arriving in each state at its end, and that of what was seen of it there."""
        pieces = self.pieces
        tape = self.tape
        arrived = FIRST_UNIT + pieces.origin
        told = np.full(len(pieces), ONES)
        if self.pi is not None:
            new = np.flatnonzero(pieces.origin == ENTRY)
            at = pieces.stratum[new], pieces.begin[new]
            in_doubt = pieces.events[pieces.begin[new], pieces.leader[new]] == UNKNOWN
            arrived[new] = self.pi[at]
            told[new] = np.where(in_doubt, self.unrecorded[at], self.recorded[at])

        length = pieces.end - pieces.begin
        piece, done, previous = _side_by_side(length)
        interval = pieces.begin[piece] + done
        at = pieces.stratum[piece], interval
        event = pieces.events[interval + 1, pieces.leader[piece]]
        then_told = np.select([event == MISSED, event == UNKNOWN], [self.missed[at], self.unknown[at]], self.known[at])
        survives = tape.product(np.where(done, then_told[previous], told[piece]), self.phi[at])
        before = np.where(done, tape.upcoming(len(piece))[previous], arrived[piece])
        then_arrived = tape.product(before, survives, by=self.psi.at(*at))

        final = done == length[piece] - 1
        arrived[piece[final]] = then_arrived[final]
        told[piece[final]] = then_told[final]
        return arrived, told

    def _after(self) -> Array:
        """Return the chance, from each state, of what follows the end of each piece; 1 if that is no part of it."""
        pieces = self.pieces
        after = np.full(len(pieces), ONES)
        found = pieces.closing == FOUND
        after[found] = self.found[pieces.stratum[found], pieces.end[found]]
        gone = pieces.closing == GONE
        at = pieces.stratum[gone], pieces.end[gone]
        after[gone] = self._never_again(*at)[at]
        return after

    def _never_again(self, strata: Array, occasions: Array) -> Array:
        """Return the chance of no further encounter by (stratum, occasion), as far back as some of those need it."""
        tape = self.tape
        n_strata, n_intervals = self.phi.shape
        earliest = np.full(n_strata, n_intervals)
        np.minimum.at(earliest, strata, occasions)
        stratum, done, previous = _side_by_side(n_intervals - earliest)
        at = stratum, n_intervals - 1 - done

        # Two steps for each interval: the chance for an animal that survives it, and then that for any.
        if_alive, for_any = tape.upcoming(2 * len(done)).reshape(-1, 2).T
        before = np.column_stack([np.where(done, for_any[previous], ONES), if_alive])
        factor = np.column_stack([self.missed[at], self.phi[at]])
        plus = np.column_stack([np.full_like(done, ZEROS), self.vanishes[at]])
        psi = self.psi.at(*at)
        none = np.full_like(done, NO_MATRIX.plain)
        backwards = Matrices(np.column_stack([psi.transposed, none]), np.column_stack([psi.plain, none]))
        chi = np.full((n_strata, n_intervals + 1), ONES)
        chi[at] = tape.product(before, factor, plus, backwards)[:, 1]
        return chi


def _side_by_side(lengths: Array) -> tuple[Array, Array, Array]:
    """List the first element of each of some runs, then the second of each, and so on.

    Returns the run of each element, its place in that, and where in the list the one before it is (0 if there is none).
    In this order a step seldom has to wait for the result of the step just before it.
    """
    longest_first = np.argsort(-lengths, kind="stable")
    n_going = len(lengths) - np.bincount(lengths).cumsum()[:-1]
    done = np.repeat(np.arange(len(n_going)), n_going)
    begins = np.cumsum(n_going) - n_going
    rank = np.arange(len(done)) - begins[done]
    return longest_first[rank], done, np.where(done, begins[done - 1] + rank, 0)
