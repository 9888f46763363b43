"""The options `partition=` and `constraints=`, both as classes of partial histories."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from mrstats.common.errors import FormulaError
from mrstats.common.limits import MAX_CONSTRAINED_OCCASIONS
from mrstats.common.typing import Array

OTHERS = "*"
UNLISTED = -1

# For the elimination in an orthonormal basis, whose entries are at most 1.
LEAST_PIVOT = 1e-9  # a smaller one is a 0 with the error of earlier steps
ROUNDING = 1e-15  # an entry that is not worth eliminating
DIGITS = 10  # to which the rows of one class agree


@dataclass(frozen=True)
class ClassRows:
    """The function ``beta(partition)`` of a formula: each class's row of a basis."""

    basis: Array

    def __call__(self, classes: ArrayLike) -> Array:
        """Return the rows for classes numbered from 1."""
        return self.basis[np.asarray(classes, int) - 1]


class Partition:
    """The class of each partial history, as a tree that is followed one occasion at a time.

    Attributes
    ----------
    labels : ndarray
        The name of each class.
    children : ndarray, shape (n_nodes, 2)
        The node after a miss and after a capture. Node 0 is the empty history, and the last holds all that are not
        on the way to a listed one.
    of_node : ndarray, shape (n_nodes,)
        The class of each node, or `UNLISTED`.
    basis : ndarray or None, shape (n_classes, k)
        If the classes' intercepts are not free, the columns that span them, apart from any constant.
    has_constant : bool
        Whether all the intercepts may move together.
    """

    def __init__(self, classes: Mapping[str, int], labels: Array, basis: Array | None = None, constant: bool = True):
        self.labels = labels
        self.basis = basis
        self.has_constant = constant
        prefixes = {""} | {history[:k] for history in classes if history != OTHERS for k in range(len(history) + 1)}
        node = {history: k for k, history in enumerate(sorted(prefixes))}
        beyond = len(node)
        others = classes.get(OTHERS, UNLISTED)
        self.children = np.array([*([node.get(h + y, beyond) for y in "01"] for h in node), [beyond, beyond]])
        self.of_node = np.array([*(classes.get(history, others) for history in node), others])

    @classmethod
    def of_lists(cls, given: object, n_occasions: int) -> Partition:
        """Read lists of partial histories, or a dict of them by name."""
        if isinstance(given, str) or not isinstance(given, Iterable):
            raise FormulaError(f'partition must be lists of partial histories, as [["", "0"], ["1"]], not {given!r}.')
        named = dict(given) if isinstance(given, Mapping) else dict(enumerate(given, 1))
        classes: dict[str, int] = {}
        for k, (label, members) in enumerate(named.items()):
            is_list = isinstance(members, Iterable) and not isinstance(members, str)
            histories = members if is_list else [members]
            for history in histories:
                if not isinstance(history, str) or (history.strip("01") and history != OTHERS):
                    raise FormulaError(
                        f"Class {label} of the partition holds {history!r}. A partial history is text made of 0 and 1, "
                        f"such as '01'; '' is the first occasion, and {OTHERS!r} stands for all that are not listed."
                    )
                if len(history) >= n_occasions:
                    raise FormulaError(
                        f"The partial history {history!r} in the partition is too long. It is what came before an "
                        f"occasion, so with {n_occasions} occasions it has at most {n_occasions - 1} characters."
                    )
                if classes.setdefault(history, k) != k:
                    raise FormulaError(f"The partial history {history!r} is in two classes of the partition.")
        return cls(classes, np.array(list(named), object if isinstance(given, Mapping) else int))

    @classmethod
    def of_constraints(cls, given: ArrayLike, n_occasions: int) -> Partition:
        """Read the matrix C of ``C'beta = 0``. Histories that it forces to be equal form a class."""
        if n_occasions > MAX_CONSTRAINED_OCCASIONS:
            raise FormulaError(
                f"constraints= needs a row for each of the 2**{n_occasions} - 1 partial histories, and is limited to "
                f"{MAX_CONSTRAINED_OCCASIONS} occasions. Use a formula or partition=, which need only those that occur."
            )
        histories = [format(k, "b")[1:] for k in range(1, 2**n_occasions)]
        try:
            matrix = np.array(given.toarray() if hasattr(given, "toarray") else given, float)
        except (TypeError, ValueError):
            matrix = np.array(np.nan)
        matrix = matrix[:, None] if matrix.ndim == 1 else matrix
        if matrix.ndim != 2 or len(matrix) != len(histories) or not np.isfinite(matrix).all():
            raise FormulaError(
                f"constraints must be a matrix of finite numbers with a column for each constraint and "
                f"{len(histories)} rows, for the partial histories '', 0, 1, 00, 01, ...; its shape is {matrix.shape}."
            )
        basis = _echelon(linalg.null_space(matrix.T) if matrix.size else np.eye(len(matrix)))
        if not basis.size:
            raise FormulaError("The constraints force every beta to be 0, which leaves nothing to estimate.")
        _, first, member = np.unique(basis, axis=0, return_index=True, return_inverse=True)
        classes = dict(zip(histories, np.argsort(np.argsort(first))[member.ravel()].tolist(), strict=True))
        basis = basis[np.sort(first)]
        labels = np.arange(1, len(first) + 1)
        if len(basis) == basis.shape[1]:
            return cls(classes, labels)
        constant = bool(np.allclose(basis.sum(axis=1), 1.0))
        return cls(classes, labels, basis[:, int(constant) :], constant)


def _echelon(basis: Array) -> Array:
    """Return the basis of the same span whose coefficients are the betas of the earliest histories that are free."""
    rows = basis.T.copy()
    done = 0
    for column in range(len(basis)):
        if done == len(rows):
            break
        pivot = done + int(np.abs(rows[done:, column]).argmax())
        if abs(rows[pivot, column]) > LEAST_PIVOT:
            rows[[done, pivot]] = rows[[pivot, done]]
            lead = rows[done] / rows[done, column]
            changed = np.flatnonzero(np.abs(rows[:, column]) > ROUNDING)
            rows[changed] -= np.outer(rows[changed, column], lead)
            rows[done] = lead
            done += 1
    return np.round(rows.T, DIGITS) + 0.0
