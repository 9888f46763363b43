"""The goodness-of-fit tests of the time-dependent Cormack-Jolly-Seber model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from mrstats.common.errors import DataError
from mrstats.data import CaptureHistories, as_data
from mrstats.data.codes import ZERO, present
from mrstats.data.readers.tables.columns import as_list, require
from mrstats.data.tabulate import group_rows
from mrstats.models.base import Model
from mrstats.problem.fieldwork.effort import Gaps
from mrstats.problem.fieldwork.pairs import check_for_pairs
from mrstats.problem.fieldwork.records import Records
from mrstats.problem.setup import Dataset
from mrstats.results.base import Reporting
from mrstats.results.display.summary import Summary, Table, number
from mrstats.selection.checking.contingency import SIGNED, TESTS, component, fates, tables
from mrstats.storage.records import Fields, Loading, typed
from mrstats.storage.saveable import Saveable

ALL = "all"
COLUMNS = ("test", "time", "statistic", "df", "pvalue", "z", "z_pvalue", "method")
INSTEAD = "For any other model, use mr.check_fit(results)."
LEVEL = 0.05
ONE_OF_SIX = 0.005  # for the four tests and two signed ones to raise few false alarms beside the overall test
LARGEST_C_HAT = 3  # that can be put down to overdispersion


def gof(
    data: CaptureHistories | pd.DataFrame | Model | Reporting, *, by: str | Sequence[str] | None = None
) -> GoodnessOfFit:
    """Test whether single-state live recaptures fit the model ``phi ~ time; p ~ time``.

    Parameters
    ----------
    data : CaptureHistories or DataFrame
        A model or a fit stands for its data.
    by : str or list of str, optional
        Covariates that define groups. Each group is tested by itself and the tests are summed, which tests the model
        with its own ``time`` for each group. By default the animals are one group.

    Returns
    -------
    GoodnessOfFit

    Raises
    ------
    DataError
        If the data are arrays, or have states or dead recoveries.

    Examples
    --------
    >>> import mrstats as mr
    >>> mr.gof(mr.datasets.pups(), by="sex").total["test"].tolist()
    ['3.SR', '3.SM', '2.CT', '2.CL', 'overall']
    """
    source = data.model if isinstance(data, Reporting) else data
    histories = _live_histories(as_data(source.problem.dataset if isinstance(source, Model) else source))
    check_for_pairs(histories)
    names = list(dict.fromkeys(require(histories.covariates.columns, name, "by") for name in as_list(by)))
    for name in names:
        missing = histories.covariates[name].isna()
        if missing.any():
            where = histories.describe_row(int(missing.argmax()))
            raise DataError(f"The group {name!r} is missing in {where}. Fill it in, or drop the row.")
    group, groups = group_rows(histories.covariates[names])
    groups.columns = [f"{name}_" if name in COLUMNS else name for name in names]
    records = Records.of(histories, None)
    labels = histories.labels or range(1, histories.n_occasions + 1)
    found = []
    rows_by_group = np.split(np.argsort(group, kind="stable"), np.bincount(group).cumsum()[:-1])
    for g, rows in enumerate(rows_by_group):
        codes = histories.codes[rows]
        freq = histories.freq[rows]
        gaps = Gaps.of(codes < ZERO, records.first[rows], records.stop[rows], freq > 0)
        if gaps.own is not None:
            row, t = np.argwhere(gaps.own)[0]
            raise DataError(
                f"At occasion {labels[t]} nobody looked for {histories.describe_row(rows[row])}, but somebody did for "
                "others of its group, and the tests would take that for a lack of fit. Separate them with by=."
            )
        surveyed = np.flatnonzero(~gaps.common | (codes > ZERO).any(axis=0))
        for test, i, table in tables(fates(codes[:, surveyed] > ZERO, freq, histories.lost[rows])):
            found.append((g, test, labels[surveyed[i]], *component(table)))
    if not found:
        raise DataError("The tests need at least three occasions with a survey.")
    parts = pd.DataFrame(found, columns=["group", "test", "time", "statistic", "df", "sign", "method"])
    return GoodnessOfFit(parts, groups)


def advice_on(c_hat: float) -> str:
    """Return what to do about a model that fails its test with this c-hat."""
    if c_hat > LARGEST_C_HAT:
        return f"A c-hat of {c_hat:.1f} is too large to be put down to overdispersion: change the model."
    return f"Model what you can, and allow for the rest with c_hat= ({c_hat:.2f} if you model none of it)."


def _live_histories(data: Dataset) -> CaptureHistories:
    if not isinstance(data, CaptureHistories):
        raise DataError(f"The tests need histories: an array does not tell new animals from old ones. {INSTEAD}")
    codes = present(data.codes).lstrip(".0")
    if len(codes) > 1 or codes == "2" or data.coding:
        what = "are live-dead pairs" if data.coding else f"have the codes {', '.join(codes)} (states or deaths)"
        raise DataError(f"The tests are for single-state live recaptures, and these histories {what}. {INSTEAD}")
    return data


def _with_pvalues(table: pd.DataFrame) -> pd.DataFrame:
    """Add the p-values, and the signed tests from the sums of signed roots."""
    df = table["df"].where(table["df"] > 0).to_numpy(float)
    z = np.where(table["test"].isin(SIGNED), table["root"] / np.sqrt(df), np.nan)
    tail = np.where(table["test"] == "3.SR", special.ndtr(-z), 2 * special.ndtr(-np.abs(z)))
    return table.drop(columns="root").assign(
        pvalue=np.where(df > 0, special.chdtrc(df, table["statistic"].to_numpy()), np.nan), z=z, z_pvalue=tail
    )


def _summed(parts: pd.DataFrame) -> pd.DataFrame:
    table = parts.groupby("test")[["statistic", "df", "root"]].sum().reindex(TESTS, fill_value=0)
    table.loc["overall"] = table.sum()
    return _with_pvalues(table.astype({"df": int}).rename_axis("test").reset_index())


class GoodnessOfFit(Saveable, kind="goodness_of_fit"):
    """Tests 3.SR, 3.SM, 2.CT and 2.CL, as `mrstats.gof` returns them.

    Attributes
    ----------
    table : DataFrame
        Each test and their sum, ``overall``, with ``statistic``, ``df`` and ``pvalue``. ``z`` is the signed test:
        positive in 3.SR for transience (``z_pvalue`` is one-sided), and in 2.CT negative for trap-happiness and
        positive for trap-shyness (two-sided). With groups, the rows of each come before their sum, the group ``"all"``.
    total : DataFrame
        The rows summed over groups.
    components : DataFrame
        The table of each test, group and occasion, with the ``method`` used for it.
    c_hat : float
        The overall statistic over its degrees of freedom; NaN if there are none.
    diagnosis : str
        What the tests suggest.
    failure : str or None
        The same with the statistic, if the overall test fails at the 5% level or any other at 0.5%.
    """

    def __init__(self, parts: pd.DataFrame, groups: pd.DataFrame) -> None:
        self._source = parts, groups
        parts = parts.assign(root=parts["sign"] * np.sqrt(parts["statistic"]), place=parts["test"].map(TESTS.index))
        parts = parts.sort_values(["group", "place"], kind="stable", ignore_index=True)
        own = _with_pvalues(parts).drop(columns="z_pvalue")
        labels = groups.iloc[parts["group"]].reset_index(drop=True)
        self.components = pd.concat([labels, own[[name for name in COLUMNS if name in own]]], axis=1)
        self.table = self.total = _summed(parts)
        self._groups = list(groups.columns)
        if self._groups:
            each = [_summed(rows).assign(**groups.astype(object).loc[g]) for g, rows in parts.groupby("group")]
            table = pd.concat([*each, self.total.assign(**dict.fromkeys(self._groups, ALL))], ignore_index=True)
            self.table = table[[*self._groups, *self.total.columns]]
        statistic, df = self.total.iloc[-1][["statistic", "df"]]
        self.c_hat = float(statistic / df) if df else np.nan

    def _write_record(self) -> Fields:
        parts, groups = self._source
        return {"tests": parts[["group", "test", "time", "statistic", "df", "sign", "method"]], "groups": groups}

    @classmethod
    def _read_record(cls, fields: Fields, loading: Loading) -> Self:
        return cls(typed(fields, "tests", pd.DataFrame), typed(fields, "groups", pd.DataFrame))

    @property
    def diagnosis(self) -> str:
        """What the tests suggest, at the 5% level."""
        rows = self.total.set_index("test")
        if np.isnan(self.c_hat):
            return "The data are too sparse for any test, which is no evidence of fit."
        fails = rows["pvalue"] < LEVEL
        signed = rows["z_pvalue"] < LEVEL
        z = rows["z"]
        found = []
        if signed["3.SR"]:
            found.append(
                "3.SR suggests transients or an effect of age: give phi its own value after first capture (new)."
            )
        elif fails["3.SR"]:
            found.append("3.SR fails, but not as transients would make it: survival may vary with age or by animal.")
        if signed["2.CT"]:
            kind = "trap-happiness, temporary emigration or unequal catchability" if z["2.CT"] < 0 else "trap-shyness"
            found.append(f"2.CT suggests {kind}: add prev to the formula for p.")
        elif fails["2.CT"]:
            found.append("2.CT fails in no one direction: the response to capture may change with time.")
        if fails["3.SM"]:
            found.append("3.SM suggests that new and old animals differ in catchability: try age in the formula for p.")
        if fails["2.CL"]:
            found.append("2.CL suggests temporary emigration, or a response to capture that outlasts one occasion.")
        if fails["overall"]:
            found.append(advice_on(self.c_hat))
        return " ".join(found) or "No test shows a lack of fit at the 5% level."

    @property
    def failure(self) -> str | None:
        """How the time-dependent model fails and what that suggests; None if it passes, or there is no test."""
        overall = self.total.iloc[-1]
        one_fails = (self.total[["pvalue", "z_pvalue"]] < ONE_OF_SIX).any(axis=None)
        if not (overall["pvalue"] < LEVEL or one_fails):
            return None
        return (
            f"The data fail a test of phi ~ time; p ~ time (overall chi-square {overall['statistic']:.1f} on "
            f"{overall['df']} df, P = {overall['pvalue']:.2g}, c-hat {self.c_hat:.2f}). {self.diagnosis}"
        )

    def summary(self) -> Summary:
        """Return the tests, c-hat and the diagnosis.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        rows = []
        for row in self.table.to_dict("records"):
            group = ", ".join(f"{name} = {row[name]}" for name in self._groups)
            values = [f"{row['statistic']:.3f}", str(row["df"]), *(_short(row[k]) for k in ("pvalue", "z", "z_pvalue"))]
            rows.append([f"{group}: {row['test']}" if group else row["test"], *values])
        table = Table(["", "chi-square", "df", "P", "signed z", "P(z)"], rows)
        lines = [] if np.isnan(self.c_hat) else [f"c-hat = {number(self.c_hat, 3)}"]
        return Summary("Goodness of fit of the time-dependent CJS model", lines, [table], [self.diagnosis])

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _short(value: float) -> str:
    return "" if np.isnan(value) else f"{value:.3f}"
