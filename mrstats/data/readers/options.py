"""The options that say how to read data, and the notes that reading leaves."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any, Literal

from mrstats.common.errors import DataError, suggest, warn
from mrstats.common.limits import MAX_OCCASIONS, check_limit
from mrstats.data.aliases import Groups, Names, Varying

# The options that each kind of source takes. Any other is refused, so that none is silently ignored.
HISTORIES = frozenset({"kind", "coding", "drop_unseen", "varying", "covariates", "occasions", "pad"})
LAYOUT = HISTORIES | {"histories", "freq", "id", "occasion", "state", "blank", "dayfirst"}
LAYOUT |= {"lost", "recode", "drop_missing", "at_first", "repeats", "na_values"}
CELLS = frozenset({"decimal", "na_values"})
TEXT = CELLS | {"encoding", "sep", "names"}

_CHOICES = {
    "kind": ("histories", "marray", "darray"),
    "coding": ("LDLD",),
    "pad": ("left", "right"),
    "blank": ("0", "."),
    "decimal": (".", ","),
}


@dataclass
class Options:
    """The keywords of `mrstats.read`, which documents them. None stands for not given."""

    kind: str | None = None
    groups: Groups | None = None
    covariates: Names | None = None
    coding: str | None = None
    drop_unseen: bool | None = None
    histories: Names | None = None
    freq: str | Literal[False] | None = None
    id: Names | None = None
    occasion: Names | None = None
    occasions: Any = None  # a number, a period's name, or any collection of labels or spans
    state: str | None = None
    varying: Varying = None
    at_first: Names | Mapping[str, str] | None = None
    repeats: str | Mapping[str, str] | None = None
    lost: str | Mapping[str, Sequence[Hashable]] | None = None
    recode: Mapping[Any, Any] | None = None
    drop_missing: bool | None = None
    blank: str | None = None
    pad: str | None = None
    dayfirst: bool | None = None
    names: Sequence[str] | None = None
    sep: str | None = None
    decimal: str | None = None
    na_values: Sequence[Hashable] | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    object: str | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Options:
        """Check keywords and return them as options."""
        known = [field.name for field in fields(cls)]
        for name in given:
            if name not in known:
                raise TypeError(f"There is no option {name!r}. {suggest(name, known)}")
        options = cls(**given)
        options.drop_unseen = options.drop_unseen or None
        options.drop_missing = options.drop_missing or None
        if options.recode is not None and not isinstance(options.recode, Mapping):
            raise DataError("recode= is a dict: {'Y': 1, 'N': 0} for the codes, or {'sex': {'m': 'M'}} for a column.")
        for name, choices in _CHOICES.items():
            if (value := getattr(options, name)) is not None:
                setattr(options, name, _choice(name, value, choices))
        if options.n_occasions is not None:
            if options.n_occasions < 1:
                raise DataError("occasions= must give at least one occasion.")
            check_limit(options.n_occasions, MAX_OCCASIONS, "occasions")
        return options

    @property
    def n_occasions(self) -> int | None:
        """The number of occasions that `occasions` declares."""
        if self.occasions is None or isinstance(self.occasions, str):
            return None
        if isinstance(self.occasions, Integral):
            return int(self.occasions)
        if not hasattr(self.occasions, "__len__"):
            raise DataError(f"occasions must be a whole number or a list of labels, not {self.occasions!r}.")
        return len(self.occasions)

    @property
    def history_length(self) -> int | None:
        """The number of characters that `occasions` declares for each history."""
        n = self.n_occasions
        return 2 * (n - 1) if n and self.coding else n

    def allow(self, names: frozenset[str] | set[str], source: str) -> None:
        """Refuse every option that was given and is not among `names`."""
        self.forbid({field.name for field in fields(self)} - names, source)

    def forbid(self, names: frozenset[str] | set[str], source: str) -> None:
        """Refuse every option among `names` that was given."""
        for name in sorted(names):
            if getattr(self, name) is not None:
                raise DataError(f"{name}= does not apply to {source}. Leave it out.")


def _choice(name: str, value: object, choices: Sequence[str]) -> str:
    """Return the choice that an option's value spells, in any letter case."""
    for choice in choices:
        if choice.lower() == str(value).lower():
            return choice
    raise DataError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")


class Notes(list[str]):
    """What a reader did that its user should be able to see. They are printed with the data."""

    def warn(self, message: str) -> None:
        """Add a note that could mean a wrong reading, and issue it as a warning too."""
        warn(message)
        self.append(message)


class HeldNotes(Notes):
    """Notes about a column that may yet be left out, which nobody is told of unless it is kept."""

    def __init__(self) -> None:
        super().__init__()
        self.warnings: list[str] = []

    def warn(self, message: str) -> None:
        """Hold back a warning."""
        self.warnings.append(message)

    def pass_to(self, notes: Notes) -> None:
        """Add the notes to others, and issue the warnings."""
        notes.extend(self)
        for message in self.warnings:
            notes.warn(message)
