"""Giving cells another meaning: `recode=`, words as states, and the column of losses."""

from __future__ import annotations

import re
import string
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.data.codes import present
from mrstats.data.origin import listing, quote
from mrstats.data.readers.cells.values import cell_text, missing_words, replaced
from mrstats.data.readers.options import Notes, Options
from mrstats.data.readers.records import Table
from mrstats.data.readers.tables.columns import as_list, require

YES_NO = {"true": "1", "yes": "1", "false": "0", "no": "0"}
_FLAGS = YES_NO | {"1": "1", "y": "1", "t": "1", "0": "0", "n": "0", "f": "0"}
_NOT_A_STATE = re.compile(
    r"\b(?:dead|died|death|killed|shot|mortality|recover(?:y|ed)|absent|missed|missing|unseen|gone|none|null|nan?|n/a"
    r"|unk|unknown|undetermined|not[ _-]?(?:seen|caught|captured|found|detected|observed|surveyed|sampled))\b|\?",
    re.I,
)


class Recoding:
    """Old cells and their new values. A cell matches as it is written or, failing that, in any letter case."""

    def __init__(self, changes: Mapping[Hashable, object]) -> None:
        self.exact = {"" if pd.isna(old) else cell_text(old): new for old, new in changes.items()}
        self._folded = {old.casefold(): new for old, new in self.exact.items()}

    def __contains__(self, text: str) -> bool:
        return text.casefold() in self._folded

    def __getitem__(self, text: str) -> object:
        return self.exact[text] if text in self.exact else self._folded[text.casefold()]


def code_changes(options: Options) -> Recoding:
    """Return the part of `recode=` that names no column, and so applies to the codes of the histories."""
    return Recoding({old: new for old, new in (options.recode or {}).items() if not isinstance(new, Mapping)})


def recode_columns(table: Table, options: Options) -> None:
    """Apply the parts of `recode=` that name a column."""
    for given, changes in (options.recode or {}).items():
        if not isinstance(changes, Mapping):
            continue
        name = require(table.frame.columns, given, "recode")
        column = table.frame[name]
        recoding = Recoding(changes)
        if column.dtype.kind == "S":
            column = column.astype(object)
        texts = {value: cell_text(value) for value in pd.factorize(column)[1].tolist()}
        found = {value: recoding[text] for value, text in texts.items() if text in recoding}
        blank = column.isna().to_numpy() & ("" in recoding)
        if not found and not blank.any():
            table.notes.warn(f"recode= changes nothing in column {quote(name)}, which holds {listing(texts.values())}.")
        column = replaced(column, found)
        if blank.any():
            column = column.astype(object).mask(blank, recoding[""]).infer_objects()
        table.set_column(name, column)


def recode_histories(codes: Array, options: Options) -> Array:
    """Return whole histories with the changes of `recode=` made to their characters."""
    changes = code_changes(options).exact
    if not changes:
        return codes
    lookup = np.arange(256, dtype=np.uint8)
    for old, new in changes.items():
        new = cell_text(int(new) if isinstance(new, bool) else new)
        if not all(re.fullmatch(r"[0-9A-Za-z.]", code) for code in (old, new)):
            raise DataError(f"In whole histories recode= changes one character to another, not {old!r} to {new!r}.")
        if old.swapcase() not in changes:
            lookup[ord(old.swapcase())] = ord(new)
        lookup[ord(old)] = ord(new)
    return lookup[codes]


def question_yes_and_no(codes: Array, options: Options, notes: Notes) -> None:
    """Refuse histories of Y and N, in which both would count as detections. With zeros too they may be states."""
    stated = options.recode is not None and (not options.recode or code_changes(options).exact)  # {} says "two states"
    if stated or codes.max() not in b"YyTt":
        return
    found = set(present(codes).upper()) - {"."}
    for yes, no in ("YN", "TF"):
        message = (
            f"The only codes are {yes} and {no}, which would both mean seen. Pass recode={{{yes!r}: 1, {no!r}: 0}} if "
            f"{no} means not seen, or recode={{}} if they are two states."
        )
        if found == {yes, no} or (found == {yes, no, "0"} and options.blank == "0"):
            raise DataError(message)
        if found == {"Y", "N", "0"} and yes == "Y":
            notes.warn(message)


def letter_states(table: Table, name: str, options: Options) -> None:
    """Give a letter to each word in a column of states: its initial if that is its own, or else A, B, C in order."""
    recoding = code_changes(options)
    known = missing_words(options) | {"0", "."}
    texts = {value: cell_text(value) for value in pd.factorize(table.frame[name])[1].tolist()}
    texts = {value: text for value, text in texts.items() if text not in known and text not in recoding}
    words = sorted({text.casefold(): text for text in texts.values()}.values(), key=str.casefold)
    if not words or any(map(_is_code, words)):
        return  # codes, among which a word is a slip
    if special := [word for word in words if _NOT_A_STATE.search(word)]:
        raise DataError(
            f"The states in column {quote(name)} are words, and {quote(special[0])} may not be a state of live "
            f"animals. Give it a code with recode={{{special[0]!r}: ...}}: 0 for not seen, '2' for found dead, or a "
            "letter. Other words can be given codes in the same way."
        )
    taken = {cell_text(code) for code in recoding.exact.values()}
    letters = [word[0].upper() for word in words]
    free = [letter for letter in string.ascii_uppercase + string.ascii_lowercase if letter not in taken]
    if len(set(letters) & set(free)) < len(words):
        letters = free[: len(words)]
    if len(letters) < len(words):
        raise DataError(f"Column {quote(name)} has {len(words):,} states, which is too many. Pool them with recode=.")
    codes = {word.casefold(): letter for word, letter in zip(words, letters, strict=True)}
    column = replaced(table.frame[name], {value: codes[text.casefold()] for value, text in texts.items()})
    table.set_column(name, column)
    key = ", ".join(f"{letter} = {word}" for word, letter in zip(words, letters, strict=True))
    table.notes.append(f"The states in {quote(name)} have the codes {key}.")


def _is_code(text: str) -> bool:
    return len(text) == 1 or text.lower() in YES_NO or not re.search(r"[^\W\d]", text)


def loss_column(table: Table, options: Options) -> str | None:
    """Return the column that `lost=` names."""
    if options.lost is None:
        return None
    names = as_list(options.lost)
    if len(names) != 1:
        raise DataError("lost= names one column, alone or with the values that mean a loss: lost={'fate': ['dead']}.")
    return require(table.frame.columns, names[0], "lost")


def losses(table: Table, name: str, options: Options) -> Array:
    """Return whether each row says that the animal was not released."""
    index, distinct = pd.factorize(table.frame[name])
    texts = [re.sub(r"(?<=\d)\.0+$", "", cell_text(value)) for value in distinct.tolist()]
    if isinstance(options.lost, Mapping):
        wanted = {cell_text(value).casefold() for values in options.lost.values() for value in as_list(values)}
        flags = [text.casefold() in wanted for text in texts]
        if not any(flags):
            table.notes.warn(f"No row has the values in lost=. Column {quote(name)} holds {listing(texts)}.")
    else:
        missing = missing_words(options)
        for k, text in enumerate(texts):
            if text not in missing and text.lower() not in _FLAGS:
                raise DataError(
                    f"Column {quote(name)} holds {quote(text)} in {table.origin.describe(int(np.argmax(index == k)))}, "
                    f"which is not yes or no. List the values that mean a loss on capture, from {listing(texts, 12)}, "
                    f"as in lost={{{name!r}: [{text!r}]}}."
                )
        flags = [_FLAGS.get(text.lower()) == "1" for text in texts]
    return np.array([*flags, False])[index]
