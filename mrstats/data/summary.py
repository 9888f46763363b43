"""Showing what was read, as text and as HTML."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mrstats.common.typing import Array
from mrstats.data.attributes import source_of
from mrstats.data.codes import DOT, ZERO, blocks, present
from mrstats.data.tabulate import count_releases, death_code, factors, group_rows

if TYPE_CHECKING:
    from mrstats.data.arrays import ReleaseArray
    from mrstats.data.histories import CaptureHistories

WIDTH = 80
# Past these numbers a summary counts things, or says how to get them, and does not print them.
_MOST_GROUPS = 20
_MOST_LEVELS = 8
_MOST_COVARIATES = 30
_MOST_ROWS = 120
_MOST_OCCASIONS = 60
_MOST_LABELS = 8
_MOST_IDS = 3
Facts = list[tuple[str, str]]


class Summary(str):
    """Text of at most 80 columns that a notebook shows as tables."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def _shown(value: object, width: int | None = 24) -> str:
    """Return a value on one line, with no control characters, and cut to a width."""
    if pd.isna(value) is True:
        return "missing"
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))
    return text if width is None or len(text) <= width else text[: width - 3] + "..."


def _and_more(n: int, most: int) -> str:
    return f" and {n - most} more" if n > most else ""


def _some(values: Iterable[object], most: int = 12) -> str:
    items = list(values)
    return ", ".join(map(_shown, items[:most])) + _and_more(len(items), most)


def _render(title: str, facts: Facts, tables: dict[str, pd.DataFrame]) -> Summary:
    lines = [title]
    parts = [f"<div><strong>{html.escape(title)}</strong><table>"]
    for name, text in facts:
        text = _shown(text, None)
        lines.append(textwrap.fill(text, WIDTH, initial_indent=f"  {name:<14}", subsequent_indent=" " * 16))
        cells = f'<th style="text-align:left">{name}</th><td style="text-align:left">{html.escape(text)}</td>'
        parts.append(f"<tr>{cells}</tr>")
    parts.append("</table>")
    for caption, table in tables.items():
        table = table.map(_shown).rename(index=_shown, columns=_shown)
        # pandas may overrun its line width by the marks that it puts on wrapped rows.
        lines += ["", caption, *(line.rstrip() for line in table.to_string(line_width=WIDTH - 4).splitlines())]
        parts.append(f"<p><strong>{html.escape(caption)}</strong></p>{table.to_html(border=0, escape=True)}")
    summary = Summary("\n".join(lines))
    summary._html = "".join(parts) + "</div>"
    return summary


def _count(n: int, noun: str) -> str:
    return f"{n} {noun}{'' if n == 1 else 's'}"


def _span(labels: Sequence[Hashable]) -> str:
    return _some(labels) if len(labels) <= _MOST_LABELS else f"{_some(labels[:3])} ... {_shown(labels[-1])}"


def _group_facts(covariates: pd.DataFrame, weights: Array) -> Facts:
    facts = []
    for name in covariates.columns[:_MOST_GROUPS]:
        group, levels = group_rows(covariates[[name]])
        sizes = np.bincount(group, weights).astype(np.int64)
        first = levels[name].head(_MOST_LEVELS)
        shown = ", ".join(f"{_shown(level)} ({size})" for level, size in zip(first, sizes, strict=False))
        facts.append(("group", f"{_shown(name)}: {shown}{_and_more(len(sizes), _MOST_LEVELS)}"))
    if covariates.shape[1] > _MOST_GROUPS:
        facts.append(("more groups", _some(covariates.columns[_MOST_GROUPS:])))
    return facts


def describe_histories(data: CaptureHistories, *, full: bool) -> Summary:
    """Return the facts that show a wrong reading and, if `full`, the tables."""
    title = (
        f"CaptureHistories: {_count(data.n_animals, 'animal')}, {_count(data.n_occasions, 'occasion')}, "
        f"{_count(len(data.codes), 'row')}"
    )
    groups = factors(data)
    facts = _history_facts(data, groups)
    if not full:
        return _render(title, facts, {})

    dead = death_code(data, "auto")
    if dead is not None and not data.coding:
        facts.append(("note", "Every 2 ends its history, so the tables below count it as found dead."))
    labels = data.labels or list(range(1, data.n_occasions + 1))
    tables = {}
    if len(groups) > 1:
        group, levels = group_rows(data.covariates[groups[:_MOST_GROUPS]])
        if len(levels) <= _MOST_GROUPS:
            levels.insert(levels.shape[1], "animals", np.bincount(group, data.freq).astype(np.int64), True)
            tables["Groups"] = levels.set_axis(range(1, len(levels) + 1))
    tables["Captures by occasion"] = _by_occasion(data, dead).set_axis(labels)
    if data.n_occasions > _MOST_OCCASIONS:
        facts.append(("note", "The m-array is too large to print; marray() returns it."))
    elif data.n_occasions > 1:
        tables |= _pooled_arrays(data, dead, labels)
    return _render(title, facts, tables)


def _history_facts(data: CaptureHistories, groups: list[str]) -> Facts:
    source = source_of(data)
    pairs = " (from LDLD pairs; 2 is found dead)" if data.coding else ""
    facts = [("codes", " ".join(present(data.codes)) + pairs)]
    if data.labels is not None:
        facts.append(("occasions", _span(data.labels)))
    facts.append(("losses", f"{_count(int(data.freq[data.lost].sum()), 'animal')} not released"))
    facts += _group_facts(data.covariates[groups], data.freq)
    others = [name for name in data.covariates.columns if name not in groups and name != source.id_column]
    if others:
        gaps = data.covariates[others].isna().sum()
        names = [
            f"{_shown(name)} ({gaps[name]} missing)" if gaps[name] else _shown(name)
            for name in others[:_MOST_COVARIATES]
        ]
        facts.append(("covariates", ", ".join(names) + _and_more(len(others), _MOST_COVARIATES)))
    if data.varying:
        facts.append(("time-varying", _some(data.varying)))
    if source.origin.ids is not None:
        more = ", ..." if len(data.codes) > _MOST_IDS else ""
        facts.append(("ids", _some(source.origin.ids[:_MOST_IDS]) + more))
    return facts + [("note", note) for note in source.notes]


def _pooled_arrays(data: CaptureHistories, dead: int | None, labels: Sequence[Hashable]) -> dict[str, pd.DataFrame]:
    tables = {}
    released, alive, recovered = count_releases(data, np.zeros(len(data.codes), np.int64), dead)
    cohort = np.arange(data.n_occasions - 1)
    if alive.any() or not recovered.any():
        tables["m-array, all groups: next seen alive"] = _triangle(alive[0], released[0], cohort, labels)
    if recovered.any():
        tables["d-array, all groups: found dead"] = _triangle(recovered[0], released[0], cohort, labels)
    return tables


def _by_occasion(data: CaptureHistories, dead: int | None) -> pd.DataFrame:
    T = data.n_occasions
    totals = np.zeros((5, T), np.int64)
    caught, new, not_released, found_dead, not_looked_for = totals
    for rows in blocks(data.codes.shape):
        codes = data.codes[rows]
        freq = data.freq[rows]
        seen = codes > ZERO
        died = codes == dead
        last = T - 1 - seen[:, ::-1].argmax(axis=1)
        lost_alive = data.lost[rows] & ~died.any(axis=1)
        caught += freq @ (seen & ~died)
        np.add.at(new, seen.argmax(axis=1), freq)
        np.add.at(not_released, last, freq * lost_alive)
        found_dead += freq @ died
        not_looked_for += freq @ (codes == DOT)
    table = pd.DataFrame(totals.T, columns=["caught", "new", "not released", "found dead", "not looked for"])
    return table.loc[:, totals.any(axis=1) | table.columns.isin(["caught", "new"])]


def _triangle(
    counts: Array, released: Array, cohort: Array, labels: Sequence[Hashable], surveyed: Array | bool = True
) -> pd.DataFrame:
    early = np.arange(counts.shape[1]) < cohort[:, None]
    cells = np.where(early, "", np.where(surveyed, counts.astype(str), "."))
    never = released - counts.sum(axis=1)
    cells = np.column_stack([released.astype(str), cells, never.astype(str)])
    return pd.DataFrame(cells, [labels[t] for t in cohort], ["released", *labels[1:], "never"])


def describe_array(array: ReleaseArray, event: str, *, full: bool) -> Summary:
    """Return the totals of an array and, if `full`, its counts by group."""
    title = f"{type(array).__name__}: {_count(array.n_animals, 'animal')}, {_count(array.n_occasions, 'occasion')}"
    facts = [
        ("occasions", _span(array.labels)),
        ("released", str(array.released.sum())),
        (event, str(array.counts.sum())),
        *_group_facts(array.covariates, array.released),
    ]
    if not array.surveyed.all():
        facts.append(("not surveyed", _some(array.labels[j + 1] for j in np.flatnonzero(~array.surveyed.all(axis=0)))))
    tables = {}
    if full and (len(array.counts) > _MOST_ROWS or array.n_occasions > _MOST_OCCASIONS):
        facts.append(("note", "The array is too large to print; to_frame() returns it."))
    elif full:
        tables = _arrays_by_group(array)
    return _render(title, facts, tables)


def _arrays_by_group(array: ReleaseArray) -> dict[str, pd.DataFrame]:
    tables = {}
    group, levels = group_rows(array.covariates)
    for g in range(len(levels)):
        rows = group == g
        named = ", ".join(f"{_shown(name)} = {_shown(column[g])}" for name, column in levels.items())
        caption = _shown(f"Group {g + 1}: {named}", WIDTH) if named else "All animals"
        tables[caption] = _triangle(
            array.counts[rows], array.released[rows], array.cohort[rows], array.labels, array.surveyed[rows]
        )
    return tables
