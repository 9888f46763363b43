"""Tables that say only how often each animal was caught."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.data.arrays import DArray, MArray
from mrstats.data.codes import ONE, ZERO
from mrstats.data.histories import CaptureHistories
from mrstats.data.origin import Origin
from mrstats.data.readers.cells.values import typed
from mrstats.data.readers.options import LAYOUT, Options
from mrstats.data.readers.read import contents, from_cells
from mrstats.data.readers.records import Table
from mrstats.data.readers.tables.columns import as_list, find, require, whole_numbers
from mrstats.data.readers.tables.frequencies import find_freq, question_counts, question_of
from mrstats.data.readers.tables.ids import warn_of_repeats
from mrstats.data.readers.tables.layout import is_id_name
from mrstats.data.readers.tables.recode import recode_columns
from mrstats.data.readers.tables.table import likely_ids, take_ids

OPTIONS = frozenset({"freq", "covariates", "id", "na_values", "recode"})  # those of a table's layout that apply
MOST_TOLD_APART = 200  # in looking for frequencies, all larger numbers of captures count as one
FULL = 0.5  # a tally has a row for at least this share of the combinations of its captures and groups


class Counts(NamedTuple):
    """How often the `freq` animals of each row were caught."""

    captures: Array
    freq: Array
    covariates: pd.DataFrame
    origin: Origin


def read_counts(source: object, given: Mapping[str, object], used: Collection[str]) -> Counts | CaptureHistories:
    """Return the counts in a table with a column `captures`, and otherwise the histories that `read` finds.

    `given` has options of `read`, and `used` names the variables of a formula, which are therefore not frequencies.
    """
    options = Options.of(given)
    found = source
    if isinstance(source, CaptureHistories | MArray | DArray):
        options.allow(set(), "data that have been read")
    else:
        found = contents(source, options)
    if isinstance(found, Table):
        names = found.frame.columns
        told = options.histories is not None or options.occasion is not None or find(names, "ch") is not None
        if not told and (column := find(names, "captures")):
            return _from_table(found, column, options, used)
        found = from_cells(found, options)
    if not isinstance(found, CaptureHistories):
        raise DataError("An m- or d-array does not say how often each animal was caught. Give the capture histories.")
    return found


def _from_table(table: Table, column: str, options: Options, used: Collection[str]) -> Counts:
    options.forbid(LAYOUT - OPTIONS, "a table of counts of captures")
    recode_columns(table, options)
    id_column = take_ids(table, options)
    names = list(table.frame.columns)
    declared = [*(require(names, name, "covariates") for name in as_list(options.covariates)), *used]
    freq_column = find_freq(names, [name for name in declared if name != "freq"], options)
    covariates = typed(table, [name for name in names if name != id_column], options)
    captures = whole_numbers(covariates.pop(column), "captures", table.origin)
    freq = np.ones(len(captures), np.int64)
    if freq_column is not None:
        freq = whole_numbers(covariates.pop(freq_column), freq_column, table.origin)
    elif options.freq is None and len(captures):
        undeclared = [name for name in covariates if name not in declared]
        if id_column is None:
            _refuse_a_tally(captures, covariates, undeclared)
        width = min(captures.max() + 1, MOST_TOLD_APART)
        like_histories = np.where(np.arange(width) < captures[:, None], ONE, ZERO)
        question_counts(covariates[undeclared], id_column, like_histories.astype(np.uint8), table.notes)
    if id_column is not None:
        covariates[id_column] = table.frame[id_column]
    tags = id_column or likely_ids(covariates)
    if tags is not None and tags not in declared:
        warn_of_repeats(covariates[tags], freq, table.origin, table.notes)
    return Counts(captures, freq, covariates, table.origin)


def _refuse_a_tally(captures: Array, covariates: pd.DataFrame, undeclared: Collection[str]) -> None:
    """Refuse a table with one row for each number of captures in each group, and whole numbers beside them.

    Most animals are caught once or twice, so a table with a row for each of them repeats itself.
    """
    for name in undeclared:
        column = covariates[name]
        if column.dtype.kind not in "iuf" or is_id_name(name):
            continue
        values = column.dropna().to_numpy(float)
        if (values % 1 != 0).any() or (values < 0).any() or values.max(initial=0) <= 1:
            continue
        codes = [pd.factorize(other.map(str))[0] for key, other in covariates.items() if key != name]
        keys = np.column_stack([captures, *(own for own in codes if own.max() < len(captures) / 2)])
        combinations = np.prod([len(np.unique(own)) for own in keys.T], dtype=float)
        if len(np.unique(keys, axis=0)) == len(keys) >= FULL * combinations:
            raise DataError(question_of(name))
