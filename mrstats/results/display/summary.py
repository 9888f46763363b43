"""A statsmodels summary in which labels from the data stay text in every format."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from statsmodels.iolib import summary as statsmodels_summary
from statsmodels.iolib.table import SimpleTable

WIDTH = 80
LARGE = 1e9  # from here up a number is shown with an exponent, so that it fits its column
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "[": "{[}", "*": "{*}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"} | {c: "\\" + c for c in "&%$#_{}"}


class Table(NamedTuple):
    """Rows of text. With a header the first column holds labels; without one, columns alternate label and value."""

    header: Sequence[str] | None
    rows: Sequence[Sequence[str]]


def number(value: float, digits: int = 4) -> str:
    """Format a number for a table; NaN is left blank."""
    if np.isnan(value):
        return ""
    small = 10.0 ** (2 - digits) / 10  # below this, fewer than two figures would show
    if value != 0 and not small <= abs(value) < LARGE:
        return f"{value:.2e}"
    return f"{value:.{digits if abs(value) < 1000 else min(digits, 2)}f}"


def listing(items: Sequence[str], most: int = 8) -> str:
    """Join the first `most` items, and count the rest."""
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")


def facts(pairs: Sequence[tuple[str, object]]) -> Table:
    """Return labelled values in two columns, reading down the first and then the second."""
    cells = [(f"{label}:", str(value)) for label, value in pairs]
    if len(cells) % 2:
        cells.append(("", ""))
    half = len(cells) // 2
    return Table(None, [[*left, *right] for left, right in zip(cells[:half], cells[half:], strict=True)])


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def _inert(text: str) -> str:
    """Stop a spreadsheet from reading a cell as a formula."""
    is_number = re.fullmatch(r"[-+]?(\d+\.?\d*(e[-+]\d+)?|inf)", text)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) and not is_number else text


class Summary(statsmodels_summary.Summary):
    """A title, some lines, tables and notes, as text, HTML, LaTeX or CSV."""

    def __init__(self, title: str, lines: Sequence[str], tables: Sequence[Table], notes: Sequence[str] = ()) -> None:
        self.title = title
        self.lines = list(lines)
        self.notes = list(notes)
        self.parts = [table for table in tables if table.rows]

    @property
    def tables(self) -> list[SimpleTable]:
        """The tables, as statsmodels holds them."""
        return [SimpleTable([list(row) for row in table.rows], table.header) for table in self.parts]

    @property
    def extra_txt(self) -> str | None:
        """The notes."""
        return "\n".join(self.notes) or None

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add notes."""
        self.notes += etext

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """Return the summary as plain text, 80 columns wide."""
        out = [self.title.center(WIDTH).rstrip(), "=" * WIDTH]
        out += [part for line in self.lines for part in textwrap.wrap(line, WIDTH, subsequent_indent="    ")]
        for table in self.parts:
            if len(out) > 2:  # the title has its own rule
                out.append("-" * WIDTH)
            out += _text_table(table)
        out.append("=" * WIDTH)
        if self.notes:
            out.append("Notes:")
        for i, note in enumerate(self.notes, 1):
            out += textwrap.wrap(f"[{i}] {note}", WIDTH, subsequent_indent="    ", break_on_hyphens=False)
        return "\n".join(out)

    def as_html(self) -> str:
        """Return the summary as an HTML fragment."""

        def row(cells: Sequence[str], tag: str, labels: Sequence[int]) -> str:
            sides = ["left" if j in labels else "right" for j in range(len(cells))]
            parts = (
                f'<{tag} style="text-align:{s}">{html.escape(c)}</{tag}>' for s, c in zip(sides, cells, strict=True)
            )
            return f"<tr>{''.join(parts)}</tr>"

        out = [f"<p><strong>{html.escape(self.title)}</strong>"]
        out += [f"<br><code>{html.escape(line)}</code>" for line in self.lines] + ["</p>"]
        for header, rows in self.parts:
            out += ['<table class="simpletable">', row(header, "th", [0]) if header else ""]
            out += [row(cells, "td", [0] if header else [0, 2]) for cells in rows] + ["</table>"]
        if self.notes:
            out += ["<ol>", *(f"<li>{html.escape(note)}</li>" for note in self.notes), "</ol>"]
        return '<div class="mrstats-summary">\n' + "\n".join(out) + "\n</div>"

    def as_latex(self) -> str:
        """Return the summary as LaTeX, which needs the booktabs package."""
        out = [r"\begin{center}", rf"\textbf{{{_latex(self.title)}}}"]
        out += [rf"\par\texttt{{{_latex(line)}}}" for line in self.lines]
        for header, rows in self.parts:
            columns = "l" + "r" * (len(header) - 1) if header else "lr" * (len(rows[0]) // 2)
            out += [rf"\par\medskip\begin{{tabular}}{{{columns}}}", r"\toprule"]
            if header:
                out += [" & ".join(map(_latex, header)) + r" \\", r"\midrule"]
            out += [" & ".join(map(_latex, cells)) + r" \\" for cells in rows] + [r"\bottomrule", r"\end{tabular}"]
        return "\n".join([*out, r"\end{center}", *(r"\par " + _latex(note) for note in self.notes)])

    def as_csv(self) -> str:
        """Return the summary as comma-separated values."""
        rows: list[Sequence[str]] = [[self.title], *([line] for line in self.lines)]
        for table in self.parts:
            rows.append([])
            if table.header:
                rows.append(table.header)
            rows += table.rows
        rows += [[], *([note] for note in self.notes)]
        out = io.StringIO()
        csv.writer(out, lineterminator="\n").writerows([_inert(cell) for cell in cells] for cells in rows)
        return out.getvalue()


def _text_table(table: Table) -> list[str]:
    if table.header is None:
        half = WIDTH // 2 - 2
        pairs = (
            [a + " " + b.rjust(half - len(a) - 1) for a, b in zip(r[::2], r[1::2], strict=True)] for r in table.rows
        )
        return ["    ".join(pair).rstrip() for pair in pairs]
    rows = [table.header, *table.rows]
    widths = [max(len(row[j]) for row in rows) + 2 for j in range(1, len(table.header))]
    room = max(WIDTH - sum(widths), 0)
    out = []
    for label, *cells in rows:
        values = "".join(cell.rjust(width) for cell, width in zip(cells, widths, strict=True))
        if len(label) > room:  # a long label gets a line of its own
            out += textwrap.wrap(label, WIDTH)
            label = ""
        out.append((label.ljust(room) + values).rstrip())
    return out
