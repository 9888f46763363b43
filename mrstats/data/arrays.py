"""The containers for m-arrays and d-arrays."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mrstats.common.errors import DataError
from mrstats.common.limits import MAX_ARRAY_CELLS, MAX_OCCASIONS, check_limit
from mrstats.common.typing import Array
from mrstats.data.aliases import Tabular
from mrstats.data.attributes import (
    RowCovariates,
    by_position,
    check_size,
    checked_labels,
    refuse_rearranged_rows,
    shaped,
)
from mrstats.data.origin import Origin, quote
from mrstats.data.plots import plot_array
from mrstats.data.readers.records import ArrayParts
from mrstats.data.readers.tables.array_table import array_in_memory
from mrstats.data.readers.tables.columns import as_frame, whole_numbers
from mrstats.data.summary import describe_array
from mrstats.data.writers.delimited import array_to_csv
from mrstats.data.writers.mark import write_recoveries
from mrstats.data.writers.whole import Target

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_Kind = TypeVar("_Kind", bound="ReleaseArray")


class ReleaseArray(RowCovariates):
    """What m- and d-arrays share: rows of releases, and the occasion at which each was next encountered."""

    _event: ClassVar[str]
    _kind: ClassVar[str]

    counts: Array
    released: Array
    cohort: Array
    labels: list[Any]
    surveyed: Array
    left_out: dict[str, str]
    joint: bool = False

    def __init__(
        self,
        counts: Tabular,
        released: ArrayLike | None = None,
        *,
        cohort: ArrayLike | None = None,
        labels: Sequence[Hashable] | None = None,
        covariates: Tabular | None = None,
        surveyed: ArrayLike | None = None,
    ) -> None:
        if released is not None:
            self._store(ArrayParts(counts, released, cohort, labels, covariates, surveyed))
        elif any(option is not None for option in (cohort, labels, covariates, surveyed)):
            raise DataError("cohort=, labels=, covariates= and surveyed= go with a matrix of counts and released=.")
        else:
            self._store(array_in_memory(counts, self._kind))

    def _store(self, parts: ArrayParts) -> None:
        given = _matrix(parts.counts)
        n, width = given.shape
        if parts.cohort is None and n > width:
            raise DataError(
                f"counts has {n} rows but only {width} columns. Give each row's release occasion in cohort=."
            )
        labels = list(range(1, width + 2)) if parts.labels is None else pd.Index(parts.labels).tolist()
        if len(set(labels)) != width + 1 or len(labels) != width + 1:
            raise DataError(f"labels must name {width + 1} distinct occasions: one more than counts has columns.")
        table = pd.DataFrame() if parts.covariates is None else as_frame(parts.covariates)
        table = table.reset_index(drop=True).copy() if table.shape[1] else pd.DataFrame(index=range(n))
        cohort = np.arange(n) if parts.cohort is None else parts.cohort
        _check_rows("released", parts.released, n)
        _check_rows("cohort", cohort, n)
        _check_rows("covariates", table.index, n)
        origin = parts.source.origin
        vars(self).update(  # past the checks of assignment, which need the other attributes
            labels=labels,
            covariates=table,
            released=whole_numbers(parts.released, "the number released", origin),
            cohort=whole_numbers(cohort, "cohort", origin),
            counts=_count_matrix(given, labels, origin),
            surveyed=_surveyed(True if parts.surveyed is None else parts.surveyed, given.shape),
        )
        self._source = parts.source
        if parts.joint is not None:
            self.joint = parts.joint
        self.left_out = parts.left_out
        self._check()

    @property
    def _n_rows(self) -> int:
        return len(self.counts)

    def __setattr__(self, name: str, value: Any) -> None:
        """Check a new value against `counts`."""
        if name == "counts":
            given = shaped(name, by_position(name, value), self.counts.shape)
            value = _count_matrix(given, self.labels, self._source.origin)
            refuse_rearranged_rows(name, value, self.counts)
        elif name in ("released", "cohort"):
            given = shaped(name, by_position(name, value), (self._n_rows,))
            value = whole_numbers(given, name, self._source.origin)
        elif name == "surveyed":
            value = _surveyed(value, self.counts.shape)
        elif name == "labels":
            value = checked_labels(value, self.n_occasions)
        super().__setattr__(name, value)

    def _check(self) -> None:
        """Refuse an array whose attributes do not fit each other."""
        n_rows, width = self.counts.shape
        check_size("covariates", self.covariates.index, (n_rows,))
        if (late := self.cohort >= width).any():
            row = int(late.argmax())
            raise DataError(
                f"In {self.describe_row(row)}, cohort is {self.cohort[row]}. It counts release occasions from 0, so it "
                f"must be below {width}."
            )
        self._check_impossible_cells()
        total = self.counts.sum(axis=1)
        if (over := total > self.released).any():
            row = int(over.argmax())
            raise DataError(
                f"In {self.describe_row(row)}, more animals are {self._event} ({total[row]}) than were released "
                f"({self.released[row]})."
            )
        if taken := {"cohort", "released", *map(str, self.labels[1:])} & set(self.covariates.columns):
            raise DataError(f"A group of an array cannot be called {quote(min(taken))}. Rename it, or choose others.")

    def _check_impossible_cells(self) -> None:
        early = np.arange(self.counts.shape[1]) < self.cohort[:, None]
        bad = (self.counts > 0) & (early | ~self.surveyed)
        if bad.any():
            row, j = np.argwhere(bad)[0]
            cause = (
                f"that is not after their release at {self.labels[self.cohort[row]]} (a count below the diagonal). A "
                "column is named by the occasion that ends its interval"
                if early[row, j]
                else "nobody looked then"
            )
            raise DataError(
                f"In {self.describe_row(row)}, {self.counts[row, j]} animals are {self._event} at occasion "
                f"{self.labels[j + 1]}, but {cause}."
            )

    @property
    def n_occasions(self) -> int:
        """The number of occasions: one more than `counts` has columns."""
        return int(self.counts.shape[1]) + 1

    @property
    def n_animals(self) -> int:
        """The number of animals in the histories that the array came from, or else the number it shows as marked."""
        stated = self._source.n_animals
        return self._marked() if stated is None else stated

    def _marked(self) -> int:
        return int(self.released.sum())

    def describe_row(self, i: int) -> str:
        """Return text such as "row 3 (line 4)" for the 0-based row `i`; the text counts rows from 1."""
        return self._source.origin.describe(int(i))

    def to_frame(self) -> pd.DataFrame:
        """Return ``cohort``, ``released``, a column per later occasion (a dot if nobody looked), and the groups."""
        self._check()
        columns: dict[str, ArrayLike] = {"cohort": pd.Index(self.labels)[self.cohort], "released": self.released}
        for label, counts, surveyed in zip(self.labels[1:], self.counts.T, self.surveyed.T, strict=True):
            columns[str(label)] = counts if surveyed.all() else np.where(surveyed, counts.astype(object), ".")
        return pd.DataFrame(columns | dict(self.covariates.items()))

    def to_csv(self, path: Target) -> None:
        """Write `to_frame` as a CSV file, for `mrstats.read` with ``kind=``.

        A last column, ``mrstats``, holds what the table cannot show, if there is any such thing, such as `joint`.
        """
        array_to_csv(self, self._kind, path)

    def summary(self) -> str:
        """Return text that shows the totals and each group's array."""
        return describe_array(self, self._event, full=True)

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw the share of each occasion's releases next encountered at each later one, all groups together.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plot_array(self, self._event, ax)

    def __repr__(self) -> str:
        return str(describe_array(self, self._event, full=False))

    def _repr_html_(self) -> str:
        return describe_array(self, self._event, full=False)._repr_html_()


def _matrix(counts: Tabular) -> Array:
    """Return counts as an array, refusing any but a matrix within the limits."""
    try:
        given = np.asarray(counts)
    except ValueError:
        raise DataError("The rows of counts differ in length. Fill each on the left with zeros.") from None
    if given.ndim != 2 or given.size == 0:
        raise DataError(f"counts must have a row per release and a column per later occasion, not {given.shape}.")
    check_limit(given.shape[1] + 1, MAX_OCCASIONS, "occasions")
    check_limit(given.size, MAX_ARRAY_CELLS, "cells in the array")
    return given


def _check_rows(name: str, values: ArrayLike, n: int) -> None:
    if np.shape(values) != (n,):
        raise DataError(f"{name} has shape {np.shape(values)}, and counts has {n} rows.")


def _count_matrix(given: Array, labels: Sequence[Hashable], origin: Origin) -> Array:
    names = [f"the count for occasion {label}" for label in labels[1:]]
    return np.column_stack([whole_numbers(column, name, origin) for column, name in zip(given.T, names, strict=True)])


def _surveyed(surveyed: ArrayLike, shape: tuple[int, ...]) -> Array:
    try:
        return np.broadcast_to(surveyed, shape).astype(bool)
    except ValueError:
        raise DataError(f"surveyed has shape {np.shape(surveyed)}, and counts has {shape}.") from None


class MArray(ReleaseArray):
    """An m-array: the animals released at each occasion, and when they were next seen alive.

    Parameters
    ----------
    counts : DataFrame or array_like, shape (n_rows, n_occasions - 1)
        Without `released`, a table with the columns ``cohort``, ``released``, one per later occasion, and any groups.
        With it, the counts alone: column ``j`` holds those next seen at the 0-based occasion ``j + 1``.
    released : array_like, shape (n_rows,), optional
        The animals released in each row, newly marked or not.
    cohort : array_like, shape (n_rows,), optional
        The 0-based release occasion of each row; by default 0, 1, 2, ...
    labels : sequence, optional
        A label for each occasion; by default 1, 2, 3, ...
    covariates : DataFrame, optional
        The group of each row.
    surveyed : array_like of bool, optional
        False where nobody looked. It is broadcast to the shape of `counts`.

    Attributes
    ----------
    counts, released, cohort, labels, covariates, surveyed
        As above.
    joint : bool
        Whether the array came from histories with both live recaptures and dead recoveries.
    """

    _event = "recaptured"
    _kind = "marray"

    def _marked(self) -> int:
        # Releases beyond the recaptures of an occasion are new animals. Losses on capture make this a lower bound.
        new = np.zeros(self.n_occasions, np.int64)
        np.add.at(new, self.cohort, self.released)
        new[1:] -= self.counts.sum(axis=0)
        return int(new.clip(min=0).sum())


class DArray(ReleaseArray):
    """A d-array: the animals released at each occasion, and when they were found dead.

    Parameters
    ----------
    counts : DataFrame or array_like, shape (n_rows, n_occasions - 1)
        As for `MArray`. Column ``j`` holds the deaths between the 0-based occasions ``j`` and ``j + 1``.
    released, cohort, labels, covariates, surveyed : optional
        As for `MArray`.

    Attributes
    ----------
    counts, released, cohort, labels, covariates, surveyed
        As above.
    joint : bool
        Whether the array came from histories with live recaptures. Its rows are then releases, not marking cohorts,
        and it means something only beside its m-array.
    """

    _event = "recovered"
    _kind = "darray"

    def to_inp(self, path: Target) -> None:
        """Write a MARK file with a recovery matrix for each group."""
        self._check()
        write_recoveries(self, path)


def array_of(kind: type[_Kind], parts: ArrayParts) -> _Kind:
    """Return the array whose parts were read from a source or counted from histories."""
    array = kind.__new__(kind)
    array._store(parts)
    return array


def check_pair(m: MArray, d: DArray) -> None:
    """Refuse an m-array and a d-array that are not of the same releases."""
    m._check()
    d._check()
    advice = "The two must have the same rows, with all releases, new or repeated, in both."
    if m.counts.shape != d.counts.shape:
        raise DataError(f"The m-array has shape {m.counts.shape} and the d-array {d.counts.shape}. {advice}")
    if m.labels != d.labels:
        raise DataError("The m-array and the d-array label their occasions differently.")
    if set(m.covariates.columns) != set(d.covariates.columns):
        raise DataError(f"The m-array is grouped by {list(m.covariates)} and the d-array by {list(d.covariates)}.")
    columns = [("cohort", m.cohort, d.cohort), ("released", m.released, d.released)]
    for name in m.covariates.columns:
        ours = m.covariates[name].to_numpy(object, na_value=None)
        theirs = d.covariates[name].to_numpy(object, na_value=None)
        columns.append((name, ours, theirs))
    for name, ours, theirs in columns:
        if (differs := ours != theirs).any():
            where = m.describe_row(int(np.argmax(differs)))
            raise DataError(f"The m-array and the d-array differ in {name!r} in {where}. {advice}")
    total = m.counts.sum(axis=1) + d.counts.sum(axis=1)
    if (over := total > m.released).any():
        row = int(over.argmax())
        raise DataError(
            f"In {m.describe_row(row)}, more animals are recaptured or recovered ({total[row]}) than were released "
            f"({m.released[row]})."
        )
