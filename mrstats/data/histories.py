"""The container for individual capture histories."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.data.aliases import Tabular
from mrstats.data.arrays import DArray, MArray, array_of
from mrstats.data.attributes import (
    NEW_DATA,
    RowCovariates,
    by_position,
    check_size,
    checked_labels,
    checked_varying,
    refuse_rearranged_rows,
    shaped,
)
from mrstats.data.codes import ZERO, check_codes, check_shape, decode, detected, searched_dead
from mrstats.data.origin import Origin, Source, quote
from mrstats.data.plots import plot_histories
from mrstats.data.readers.finish import histories_in_memory
from mrstats.data.readers.options import Options
from mrstats.data.readers.records import Records
from mrstats.data.readers.tables.columns import as_frame, whole_numbers
from mrstats.data.summary import describe_histories
from mrstats.data.tabulate import tabulate
from mrstats.data.writers.delimited import histories_to_csv
from mrstats.data.writers.mark import write_histories
from mrstats.data.writers.whole import Target

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CaptureHistories(RowCovariates):
    """Capture histories with their frequencies and covariates.

    Parameters
    ----------
    frame : DataFrame or list of str
        A pandas, polars or Arrow table with a text column ``ch``, an optional ``freq`` (negative: not released
        after the last capture) and covariates. ``weight_1 ... weight_T`` is one time-varying covariate.
        Wide and long tables are taken too.
    **options
        The options of :func:`mrstats.read` that describe a table: ``coding``, ``drop_unseen``, ``histories``, ``freq``,
        ``id``, ``covariates``, ``varying``, ``occasion``, ``occasions``, ``state``, ``at_first``, ``repeats``,
        ``lost``, ``recode``, ``drop_missing``, ``blank``, ``pad``, ``dayfirst``, ``na_values``.

    Attributes
    ----------
    codes : ndarray of uint8, shape (n_rows, n_occasions)
        The ASCII code of each character of each history.
    freq : ndarray of int64, shape (n_rows,)
        The number of animals in each row, never negative.
    lost : ndarray of bool, shape (n_rows,)
        Whether those animals were not released after their last capture.
    covariates : DataFrame
        The groups and constant covariates.
    varying : dict of ndarray, shape (n_rows, n_occasions)
        The time-varying covariates: floats with NaN, or objects with None for text.
    labels : list or None
        The occasions' labels, if the source gave any.
    coding : {None, "LDLD"}
        How the source was coded. LDLD pairs become 0/1/2 histories with one more position, at which nobody looked
        for live animals: it holds a dot or a 2.
    left_out : dict of str
        The columns of the source that are not among the covariates, each with the reason.
    """

    codes: Array
    freq: Array
    lost: Array
    varying: dict[str, Array]
    labels: list[Any] | None
    coding: str | None
    left_out: dict[str, str]

    def __init__(self, frame: Tabular, **options: object) -> None:
        records = histories_in_memory(frame, Options.of(options))
        self._store(records, records.freq < 0)

    def _store(self, records: Records, lost: Array) -> None:
        vars(self).update(  # past the checks of assignment, which a reader has made
            codes=np.ascontiguousarray(records.codes),
            freq=np.abs(records.freq),
            lost=lost,
            covariates=records.covariates.copy().set_axis(pd.RangeIndex(len(records.codes))),
            varying=records.varying,
            labels=records.labels,
            coding=records.coding,
        )
        self.left_out = records.left_out
        self._searched_dead = records.searched_dead
        self._source = Source(records.origin, records.id_column, tuple(records.notes))
        self._check_names()

    def _check_names(self) -> None:
        for name in self.varying:
            if name in self.covariates:
                raise DataError(f"{quote(name)} is both a constant and a time-varying covariate. Rename one.")
        for name in ("ch", "freq"):
            if name in self.covariates:
                raise DataError(f"A covariate cannot be called {name!r}. Rename it.")

    @property
    def _n_rows(self) -> int:
        return len(self.codes)

    def __setattr__(self, name: str, value: Any) -> None:
        """Check a new value against `codes`."""
        if name == "codes":
            value = _code_matrix(by_position(name, value), Origin())
            self._prepare_for(value)
        elif name == "freq":
            counts = shaped(name, by_position(name, value), (self._n_rows,))
            value = whole_numbers(counts, "the frequency (data.lost marks the losses)", self._source.origin)
        elif name == "lost":
            value = _flags(name, by_position(name, value), (self._n_rows,))
        elif name == "varying":
            value = checked_varying(value, self.codes.shape)
        elif name == "labels" and value is not None:
            value = checked_labels(value, self.n_occasions)
        elif name == "coding":
            value = _check_coding(value)
        elif name == "searched_dead":
            value = _searched(value, self.codes.shape)
            self._searched_dead = value
        super().__setattr__(name, value)

    def _prepare_for(self, codes: Array) -> None:
        """Forget what was known of the histories that `codes` replace."""
        refuse_rearranged_rows("codes", codes, self.codes)
        vars(self).pop("searched_dead", None)
        if len(codes) != len(self.codes):
            vars(self).pop("_ids", None)
            self._source = replace(self._source, origin=Origin())

    def _check(self) -> None:
        """Refuse data whose attributes were changed so that they do not fit each other."""
        n, n_occasions = self.codes.shape
        try:
            check_size("freq", self.freq, (n,))
            check_size("lost", self.lost, (n,))
            check_size("covariates", self.covariates.index, (n,))
            for name, values in self.varying.items():
                check_size(f"varying[{name!r}]", values, (n, n_occasions))
            if self.labels is not None:
                check_size("labels", range(len(self.labels)), (n_occasions,))
            if self._searched_dead is not None:
                _searched(self._searched_dead, (n, n_occasions))
        except DataError as error:
            raise DataError(str(error).removesuffix(f" {NEW_DATA}") + f" {NEW_DATA}") from None
        if self.freq.min() < 0:
            where = self.describe_row(int(self.freq.argmin()))
            raise DataError(f"freq is negative in {where}. Make it positive, and mark the loss in data.lost.")
        self._check_names()

    @classmethod
    def from_arrays(
        cls,
        codes: ArrayLike,
        freq: ArrayLike | None = None,
        lost: ArrayLike | None = None,
        covariates: Tabular | None = None,
        varying: Mapping[str, ArrayLike] | None = None,
        *,
        ids: ArrayLike | None = None,
        labels: Sequence[Hashable] | None = None,
        coding: str | None = None,
        searched_dead: ArrayLike | None = None,
    ) -> CaptureHistories:
        """Build histories from the values of their attributes, which are checked and copied.

        Parameters
        ----------
        codes : array_like, shape (n_rows, n_occasions)
            ASCII codes, or booleans, or the numbers 0 to 9.
        freq : array_like, shape (n_rows,), optional
            Animals in each row (default 1). A negative number marks the row as lost.
        lost, covariates, varying, ids, labels, searched_dead : optional
            As the attributes of the same names.
        coding : {None, "LDLD"}
            Recorded only: `codes` are 0/1/2 histories already.

        Returns
        -------
        CaptureHistories
        """
        shape = np.shape(codes)
        origin = Origin(ids=None if ids is None else shaped("ids", ids, shape[:1], object))
        matrix = _code_matrix(codes, origin)
        n, n_occasions = shape
        counts = np.ones(n, np.int64)
        if freq is not None:
            counts = whole_numbers(shaped("freq", freq, (n,)), "the frequency", origin, signed=True)
        table = pd.DataFrame(index=pd.RangeIndex(n)) if covariates is None else as_frame(covariates)
        if table.shape[1] == 0:
            table = pd.DataFrame(index=pd.RangeIndex(n))
        elif len(table) != n:
            raise DataError(f"covariates has {len(table)} rows, and there are {n} histories.")
        records = Records(matrix, counts, table, origin, "id" if "id" in table else None)
        records.varying = checked_varying(varying or {}, shape)
        if labels is not None:
            records.labels = shaped("labels", labels, (n_occasions,), object).tolist()
        seen = detected(matrix)
        if not seen.all():
            raise DataError(f"The history in {origin.describe(int(np.argmin(seen)))} has no detection.")
        if searched_dead is not None:
            records.searched_dead = _searched(searched_dead, shape)
        elif coding:
            records.searched_dead = np.ones((1, n_occasions), bool)
        removed = counts < 0
        if lost is not None:
            removed |= shaped("lost", lost, (n,), bool)
        records.coding = _check_coding(coding)
        self = cls.__new__(cls)
        self._store(records, removed)
        return self

    @property
    def n_animals(self) -> int:
        """The number of animals: the sum of `freq`."""
        return int(self.freq.sum())

    @property
    def n_occasions(self) -> int:
        """The number of occasions."""
        return int(self.codes.shape[1])

    @property
    def ids(self) -> Array | None:
        """Each row's id, from an id column or the comments of a MARK file; None without any. Ids may repeat."""
        return None if self._source.origin.ids is None else self._ids.copy()

    @cached_property
    def _ids(self) -> Array:
        return np.asarray(self._source.origin.ids, dtype=object)

    @cached_property
    def searched_dead(self) -> Array:
        """Whether a death in the interval that ends at each occasion could have been reported.

        The shape is (1, n_occasions) or (n_rows, n_occasions). It is False at a dot, unless LDLD pairs said
        otherwise or the occasion holds only dots and 2s, with some 2s: then only the live survey was skipped.
        """
        return searched_dead(self.codes) if self._searched_dead is None else self._searched_dead

    def describe_row(self, i: int) -> str:
        """Return text such as "row 12 (line 14, id A7)" for the 0-based row `i`; the text counts rows from 1."""
        return self._source.origin.describe(int(i))

    def to_frame(self) -> pd.DataFrame:
        """Return a table of ``ch``, ``freq`` (negative if lost), any ids, and the covariates."""
        self._check()
        signed = np.where(self.lost, -self.freq, self.freq)
        columns: dict[str, ArrayLike | None] = {"ch": decode(self.codes), "freq": signed}
        has_id_column = self._source.id_column in self.covariates or "id" in self.covariates
        if self._source.origin.ids is not None and not has_id_column:
            columns["id"] = self.ids
        columns.update(self.covariates.items())
        for name, values in self.varying.items():
            run = {f"{name}_{t + 1}": values[:, t] for t in range(self.n_occasions)}
            if taken := run.keys() & columns.keys():
                raise DataError(f"The covariate {quote(min(taken))} has the name of a column of {name!r}. Rename it.")
            columns.update(run)
        return pd.DataFrame(columns)

    def marray(self, by: str | Sequence[str] | None = None, *, dead: str | None = "auto") -> MArray:
        """Return the m-array: releases, and when they were next seen alive.

        Parameters
        ----------
        by : str or list of str, optional
            The covariates to group by; ``[]`` pools. By default, all that are not numeric or are binary.
        dead : str or None
            The code of a dead recovery; every other code is a live capture. By default it is ``"2"`` if the only
            codes are 1 and 2, and every 2 follows a 1 and ends its history.

        Returns
        -------
        MArray
        """
        self._check()
        return array_of(MArray, tabulate(self, by, dead, recoveries=False))

    def darray(self, by: str | Sequence[str] | None = None, *, dead: str = "2") -> DArray:
        """Return the d-array: releases, and when they were found dead without being recaptured first.

        Without live recaptures the rows are marking cohorts. With them, ``(marray(), darray())`` is the joint
        array, and both have the same releases.

        Parameters
        ----------
        by : str or list of str, optional
            As for `marray`.
        dead : str
            The code of a dead recovery.

        Returns
        -------
        DArray
        """
        self._check()
        return array_of(DArray, tabulate(self, by, dead, recoveries=True))

    def summary(self) -> str:
        """Return text that shows the animals, occasions, groups, captures by occasion and the m-array."""
        return describe_histories(self, full=True)

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw the histories, a line for each animal (or for 600 evenly spaced ones), in order of first capture.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plot_histories(self, ax)

    def __repr__(self) -> str:
        return str(describe_histories(self, full=False))

    def _repr_html_(self) -> str:
        return describe_histories(self, full=False)._repr_html_()

    def to_csv(self, path: Target) -> None:
        """Write `to_frame` as a CSV file that `mrstats.read` reads with no options.

        A last column, ``mrstats``, holds what the table cannot show, if there is any such thing: the occasions'
        labels, the order of levels, or that the source had live-dead pairs.
        Text that a spreadsheet would take for a formula gets a leading apostrophe, which `mrstats.read` removes.

        Parameters
        ----------
        path : str or path
        """
        histories_to_csv(self, path)

    def to_inp(
        self,
        path: Target,
        *,
        groups: Sequence[str] | None = None,
        covariates: Sequence[str] | None = None,
        coding: str | None = None,
    ) -> None:
        """Write a MARK file. Its first comment names the columns, so `mrstats.read` needs no options for it.

        Parameters
        ----------
        path : str or path
        groups : list of str, optional
            The covariates whose crossed levels get a frequency column each; by default, those that are not numeric.
        covariates : list of str, optional
            The covariates to write as numbers; by default, all the numeric ones. MARK allows no missing values.
        coding : {"LDLD", "known-fate"}, optional
            Write 0/1/2 histories as pairs, for MARK's models of recaptures and recoveries, or for its known-fate
            model, in which a pair is an interval with both its ends known. Data that were read as pairs always are.
        """
        self._check()
        write_histories(self, path, groups, covariates, coding)


def histories_of(records: Records) -> CaptureHistories:
    """Return the histories in the records that a reader has finished."""
    data = CaptureHistories.__new__(CaptureHistories)
    data._store(records, records.freq < 0)
    return data


def _check_coding(coding: str | None) -> str | None:
    return Options.of({"coding": coding}).coding


def _code_matrix(codes: ArrayLike, origin: Origin) -> Array:
    """Return a copy, as ASCII codes, of a matrix of those, of booleans or of digits."""
    given = np.asarray(codes)
    if given.ndim != 2 or given.dtype.kind not in "biu":
        raise DataError(f"codes must be a matrix of integers, not {given.dtype} of shape {given.shape}.")
    check_shape(*given.shape)
    if given.min() < 0 or given.max() > 127:
        raise DataError("codes must hold ASCII codes, or the numbers 0 to 9.")
    matrix = np.array(given, np.uint8, order="C")
    if matrix.max() <= 9:
        matrix += ZERO
    check_codes(matrix, origin)
    return matrix


def _flags(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Array:
    given = shaped(name, values, shape)
    if given.dtype != bool and not pd.Series(given.ravel()).isin([0, 1, False, True]).all():
        raise DataError(f"{name} must hold only True and False.")
    return given.astype(bool, copy=False)


def _searched(values: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Return where the dead were searched for, in one row for all animals or a row for each."""
    rows = np.atleast_2d(values)
    return shaped("searched_dead", rows, (1, shape[1]) if len(rows) == 1 else shape, bool)


def stated_search(data: CaptureHistories) -> Array | None:
    """Return `searched_dead` if the data state it, and None if it is only inferred from their dots."""
    return data._searched_dead
