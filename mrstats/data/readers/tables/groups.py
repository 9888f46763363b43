"""Files with a frequency column for each group."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import reduce
from numbers import Integral

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.common.limits import MAX_GROUPS, check_limit
from mrstats.common.typing import Array
from mrstats.data.aliases import Groups
from mrstats.data.origin import quote
from mrstats.data.readers.records import Records
from mrstats.data.readers.tables.columns import as_list


def group_table(groups: Groups | None) -> pd.DataFrame:
    """Return the levels of each frequency column that `groups=` describes. The first factor varies fastest."""
    if groups is None:
        groups = {}
    factors = groups if isinstance(groups, Mapping) else {"group": groups}
    levels = {str(name): _levels(given) for name, given in factors.items()}
    total = math.prod(len(values) for values in levels.values())
    check_limit(total, MAX_GROUPS, "groups")
    columns = {}
    step = 1
    for name, values in levels.items():
        distinct = 0 < len(values) == len(set(values))
        if not distinct or pd.isna(list(values)).any() or isinstance(factors.get(name), set):
            raise DataError(f"groups= must list distinct levels for {quote(name)}, in the order of the columns.")
        columns[name] = pd.Categorical.from_codes(np.arange(total) // step % max(1, len(values)), list(values))
        step *= len(values)
    return pd.DataFrame(columns, index=range(total))


def _levels(given: object) -> Sequence[Hashable]:
    return range(1, int(given) + 1) if isinstance(given, Integral) else as_list(given)


def spread(records: Records, freq: Array, groups: pd.DataFrame) -> Records:
    """Return a row for each record and each group in which `freq`, shape (n_records, n_groups), has animals.

    A record with no animals in any group keeps one row.
    """
    if clash := set(groups.columns) & set(records.covariates.columns):
        raise DataError(f"{quote(min(clash))} is the name of both a group and a covariate.")
    if freq.shape[1] == 1:
        records.freq = freq[:, 0]
        group = np.zeros(len(freq), np.int64)
    else:
        kept = freq != 0
        kept[:, 0] |= ~reduce(np.logical_or, kept.T)
        row, group = np.divmod(np.flatnonzero(kept), freq.shape[1])
        if len(row) != len(freq):
            records = records.take(row)
        records.freq = freq[row, group]
    for j, (name, column) in enumerate(groups.items()):
        records.covariates.insert(j, name, column.array.take(group))
    return records
