"""Telling a measurement that is stored as text from a factor whose levels are numbered."""

from __future__ import annotations

import ast
import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from mrstats.data import CaptureHistories
from mrstats.design.calendar.occasions import Occasions
from mrstats.design.formulas.formula import syntax

FEWEST_NUMBERS = 3  # with fewer values, a factor and a slope are the same model
MOST_CODES = 10  # numbered sites or classes seldom have more levels than this
FEWEST_PER_CODE = 5  # animals for each value: with fewer, that the values are few says nothing
NUMBERS_PER_WORD = 2  # with no more distinct numbers than this for each word, a column is one of labels
RARE = 0.05  # a word in less than this share of the rows is more like a slip than a class
_PLACEHOLDER = re.compile(r"\W*|n[./]?[admr]\.?|nan|null|none|unk\w*\.?|miss\w*|no data|not? \w+|#.*", re.I)


class NumbersAsText(NamedTuple):
    """What is odd about a column of text, most of whose distinct values are numbers."""

    message: str
    is_measurement: bool  # whether it can hardly be meant as a factor
    has_word: bool


def column_of(name: str, data: CaptureHistories, occasions: Occasions) -> pd.Series | None:
    """Return the values of a user's variable in the rows that hold animals, or None for a covariate of numbers."""
    if name in occasions.table:
        return occasions.table[name]
    values = data.varying[name] if name in data.varying else data.covariates.get(name)
    if values is None or values.dtype.kind != "O":
        return None
    counted = values[data.freq > 0]
    return counted if isinstance(counted, pd.Series) else pd.Series(counted.ravel())


def taken_as_they_are(code: str, wrappers: Collection[str]) -> list[str]:
    """Return a factor's names, but not where it says how to read text: by a test, a method or one of `wrappers`."""
    found = []
    waiting: list[ast.AST] = [syntax(code)]
    while waiting:
        match node := waiting.pop():
            case ast.Compare(ops=[ast.Eq() | ast.NotEq()], comparators=[ast.Constant(value=str())]):
                return []  # the rest may be for the other values, as in ifelse(x == "unk", 0, x)
            case ast.Attribute() | ast.Call(func=ast.Attribute(attr="isin")):
                pass
            case ast.Call(func=ast.Name(id=function)) if function in wrappers:
                pass
            case ast.Name(id=name) | ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                found.append(name)
            case ast.Call(args=arguments):
                waiting += arguments
            case _:
                waiting += ast.iter_child_nodes(node)
    return found


def numbers_as_text(name: str, column: pd.Series | None) -> NumbersAsText | None:
    """Return what is odd about a column that would be a factor though it holds numbers, or None if nothing is."""
    if column is None or column.dtype.kind != "O":
        return None
    counts = column.value_counts(sort=False)
    counts = counts[counts > 0]
    if sum(any(map(str.isdigit, str(value))) for value in counts.index) < FEWEST_NUMBERS:
        return None  # an everyday factor, which is quickly told
    texts = pd.Series([str(value).strip() for value in counts.index], dtype=object)
    numbers = pd.to_numeric(texts.str.replace(",", "."), errors="coerce").to_numpy(float)
    is_word = ~np.isfinite(numbers)
    words = texts[is_word].tolist()
    n_numbers = len(texts) - len(words)
    placeholders = [word for word in words if _PLACEHOLDER.fullmatch(word)]
    n_real_words = len(words) - len(placeholders)
    if n_numbers < FEWEST_NUMBERS or n_numbers <= NUMBERS_PER_WORD * n_real_words:
        return None
    many = n_numbers > MOST_CODES
    fractions = (numbers[~is_word] % 1 > 0).sum() > len(texts) / 2
    has_decimals = bool(fractions and len(texts) > MOST_CODES)
    if isinstance(column.dtype, pd.CategoricalDtype) and not has_decimals:
        return None
    rare = bool(words) and counts[is_word].sum() < RARE * counts.sum()
    words_among_fractions = bool(fractions and words)
    if not any((many, rare, placeholders, has_decimals, words_among_fractions)):
        return None
    may_be_class = not rare and counts.sum() >= FEWEST_PER_CODE * len(texts)  # as in sites 1, 2, 3 and "unknown"
    marks_missing = bool(placeholders) and not may_be_class
    words_among_many = many and bool(words)
    is_measurement = any((has_decimals, words_among_fractions, words_among_many, marks_missing))
    return NumbersAsText(_message(name, len(texts), placeholders or words), is_measurement, bool(words))


def _message(name: str, n_levels: int, words: list[str]) -> str:
    written = name if name.isidentifier() else f"`{name}`"
    stray = f", and {words[0]!r}" if words else ""
    return (
        f"{name} holds numbers stored as text{stray}, so as a factor it has {n_levels} levels. Convert the column to "
        f"numbers, as with pd.to_numeric(column, errors='coerce'), or write C({written}) if its values really are "
        "categories."
    )
