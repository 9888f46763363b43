"""A user's own function of a model's parameters, as a quantity."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mrstats.common.errors import suggest
from mrstats.common.typing import Array
from mrstats.design.computed import Computed
from mrstats.design.links import LOGIT, POSITIVE, REAL
from mrstats.design.quantity import LinearQuantity, Quantity
from mrstats.design.tracing import TracedSeries
from mrstats.estimate.abundance import HorvitzThompson
from mrstats.problem.problem import Problem
from mrstats.problem.quantities import Exog

LINKS = {"identity": REAL, "log": POSITIVE, "logit": LOGIT}
PREDICT = "predict"  # starts the key of a prediction
WORKING = ("working",)  # the key of the working coefficients, which the function itself never reads

Read: TypeAlias = pd.Series | float  # what a function reads of a quantity: a number if it has one row
Derived: TypeAlias = ArrayLike | pd.Series | Mapping[Hashable, float]  # what the function returns
Indexed: TypeAlias = tuple[Quantity, pd.Index | None]
# Returns values, given a key for them, and what makes their quantity and its index if they are new.
Source: TypeAlias = Callable[[Hashable, Callable[[], Indexed]], Read]


def row_index(labels: pd.DataFrame) -> pd.Index | None:
    """Return the fewest labels that tell the rows of a table apart, preferring time; None for a lone row."""
    if len(labels) == 1:
        return None
    columns = list(labels.columns)
    for column in sorted(columns, key=lambda name: name in ("time", "primary")):
        rest = [name for name in columns if name != column]
        if rest and not labels.duplicated(rest).any():
            columns = rest
    return labels.set_index(columns).index if columns else labels.index


def _contents(table: object) -> str:
    """Return text that changes with the values in a table to predict at."""
    if not isinstance(table, Mapping | pd.DataFrame | pd.Series):
        return repr(table)
    return repr([np.asarray(column).tolist() for _, column in table.items()])


class Values:
    """The values of a model's parameters, as the function given to `derive` sees them.

    ``values["phi"]`` is the column ``estimate`` of ``estimates("phi")``: a Series indexed by the variables that tell
    its rows apart, or a number if there is one row. ``values["phi:Intercept"]`` is a coefficient.
    """

    def __init__(self, problem: Problem, source: Source) -> None:
        self._problem = problem
        self._source = source
        self._n_predictions = 0

    def _table(self, key: Hashable, make: Callable[[], Quantity]) -> Read:
        return self._source(key, lambda: (quantity := make(), row_index(quantity.labels)))

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str):
            raise TypeError(f"Index the values by a parameter's or a coefficient's name, not {name!r}; or use .params.")
        if ":" not in name:
            return self._table(name, lambda: self._problem.quantity(name))
        if name not in self._problem.coefficients.names:
            raise KeyError(f"There is no coefficient {name!r}. {suggest(name, self._problem.coefficients.names)}")
        return self.params[name]

    @property
    def params(self) -> pd.Series:
        """The coefficients, on the link scale."""
        names = pd.Index(self._problem.coefficients.names)
        transform = self._problem.coefficients.transform
        return self._source(("params",), lambda: (LinearQuantity(pd.DataFrame(index=names), REAL, transform), names))

    def predict(self, exog: Exog, *, which: str | None = None) -> pd.Series:
        """Return a parameter at given values of its variables, as the results' `predict` does."""
        self._n_predictions += 1
        key = (PREDICT, which, self._n_predictions, _contents(exog))
        return self._source(key, lambda: (quantity := self._problem.quantity(which, exog), quantity.labels.index))

    def abundance(self, *, by: str | Sequence[str] | None = None) -> Any:
        """Return the column ``estimate`` of the results' `abundance`, indexed as a parameter is."""
        names = [by] if isinstance(by, str) else list(by or ())
        return self._table(("abundance", *names), lambda: self._problem.abundance(names))


def _is_prediction(key: Hashable) -> bool:
    return isinstance(key, tuple) and key[0] == PREDICT


def _labelled(values: Array, index: pd.Index | None) -> Read:
    if index is None:
        return values[0]
    return TracedSeries(values, index) if values.dtype == object else pd.Series(values, index)


def _flatten(found: Derived, dtype: type = float) -> Array:
    try:
        return np.hstack([np.asarray(x, dtype) for x in (found.values() if isinstance(found, Mapping) else [found])])
    except (TypeError, ValueError):
        raise TypeError(
            f"The function must return a number, a list, a Series or a dict of numbers, not {found!r}."
        ) from None


def _labels(found: Derived, values: Array) -> pd.DataFrame:
    if values.ndim != 1 or (isinstance(found, Mapping) and len(found) != len(values)):
        raise TypeError("The function must return a number, or one number for each entry of a list, Series or dict.")
    if isinstance(found, Mapping):
        return pd.DataFrame({"name": list(found)})
    if not isinstance(found, pd.Series):
        return pd.DataFrame(index=pd.RangeIndex(len(values)))
    return found.index.to_frame(index=False) if all(found.index.names) else pd.DataFrame(index=found.index)


def _shared_parts(problem: Problem, used: Mapping[Hashable, Quantity]) -> dict[Hashable, tuple[Quantity, Array | None]]:
    """Return the quantity behind each one that a function reads, and the matrix that adds up its rows, if any.

    Under a conditional likelihood, abundances vary with the luck of who was caught. Those that count the same animals
    must share that luck, so each is a sum over the finest split that the function asks for.
    """
    found: dict[Hashable, tuple[Quantity, Array | None]] = {key: (quantity, None) for key, quantity in used.items()}
    counts = {key: quantity for key, quantity in used.items() if isinstance(quantity, HorvitzThompson)}
    if len(counts) < 2:
        return found
    names = list(dict.fromkeys(name for key in counts if isinstance(key, tuple) for name in key[1:]))
    finest = counts.get(("abundance", *names)) or problem.abundance(names)
    for key, quantity in counts.items():
        member = np.ones((len(quantity.labels), len(finest.labels)))
        for name, column in quantity.labels.items():
            codes = pd.factorize(pd.concat([column, finest.labels[name]]))[0]
            member *= codes[: len(column), None] == codes[len(column) :]
        found[key] = finest, member
    return found


def derived_quantity(
    problem: Problem, point: Callable[[Quantity], Array], function: Callable[[Values], Derived], link: str
) -> Quantity:
    """Call `function` at the values that `point` gives, to learn which quantities it reads; return it as one."""
    if link not in LINKS:
        raise ValueError(f"Unknown link={link!r}. {suggest(link, LINKS)}")
    used: dict[Hashable, Indexed] = {}

    def at_estimates(key: Hashable, make: Callable[[], Indexed]) -> Read:
        if key not in used:
            used[key] = make()
        quantity, index = used[key]
        return _labelled(point(quantity), index)

    def evaluate(*values: Array) -> Array:
        of_part = dict(zip(parts, values, strict=True))
        given = {key: of_part[part] if sums is None else sums @ of_part[part] for key, (part, sums) in behind.items()}

        def source(key: Hashable, make: Callable[[], Indexed]) -> Read:
            if key in given:
                return _labelled(given[key], used[key][1])
            if not (_is_prediction(key) and WORKING in given):
                raise ValueError("The function must read the same parameters whatever their values: read them first.")
            moved, index = make()
            return _labelled(moved.value_at(moved.eta(given[WORKING])), index)

        return _flatten(function(Values(problem, source)), values[0].dtype.type)

    with np.errstate(all="ignore"):
        found = function(Values(problem, at_estimates))
    values = _flatten(found)
    labels = _labels(found, values)
    if not used:
        raise ValueError("The function reads nothing from its argument. Use it as in lambda v: v['phi'] ** 2.")
    scale = LINKS[link]
    inside = (values >= scale.low) & (values <= scale.high)
    if not inside.all():
        raise ValueError(
            f"At the estimates the function gives {values[~inside][0]:g}, which link={link!r} cannot take. A NaN may "
            "come from Series whose labels differ: phi carries the start of an interval and p its end."
        )
    if any(map(_is_prediction, list(used)[1:])):  # its table may be made from what was read before, and move with it
        size = problem.coefficients.size
        used[WORKING] = LinearQuantity(pd.DataFrame(index=pd.RangeIndex(size)), REAL, np.eye(size)), None
    behind = _shared_parts(problem, {key: quantity for key, (quantity, _) in used.items()})
    parts = list(dict.fromkeys(part for part, _ in behind.values()))
    return Computed(labels, scale, parts, evaluate)
