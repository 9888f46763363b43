"""Which values of a function follow from its fixed arguments alone.

The function is run on stand-ins, each of which is a known number or an unknown one. Arithmetic on an unknown number
gives another, and whatever needs its size, such as a comparison, ends the attempt. So a result is known only if no
estimate could change it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial, partialmethod

import numpy as np
import pandas as pd

from mrstats.common.typing import Array


class Traced:
    """A number that is known, or unknown if `value` is NaN."""

    def __init__(self, value: float) -> None:
        self.value = float(value)

    def __float__(self) -> float:
        if np.isnan(self.value):
            raise TypeError("The size of an estimate is not known.")
        return self.value

    def __bool__(self) -> bool:
        return bool(float(self))

    def __getattr__(self, name: str) -> Callable[..., Traced]:
        """Return a function such as ``log``, which NumPy looks for on the elements of an array of objects."""
        function = getattr(np, name, None)
        if not isinstance(function, np.ufunc):
            raise AttributeError(name)
        return partial(self._apply, function)

    def _apply(self, function: np.ufunc, *others: object, reflected: bool = False) -> Traced:
        values = [self.value]
        for other in others:
            if not isinstance(other, Traced | int | float | np.number | np.bool_):
                return NotImplemented  # an array, which applies it to each element
            values.append(other.value if isinstance(other, Traced) else float(other))
        if reflected:
            values.reverse()
        if not np.isnan(values).any():
            return Traced(function(*values))
        if function is np.multiply and 0 in values:
            return Traced(0.0)
        if function is np.divide and values[0] == 0:
            return Traced(0.0)
        if function is np.power and (values[0] == 1 or values[1] == 0):
            return Traced(1.0)
        return Traced(np.nan)

    def __neg__(self) -> Traced:
        return Traced(-self.value)

    def __abs__(self) -> Traced:
        return Traced(abs(self.value))

    __add__ = __radd__ = partialmethod(_apply, np.add)
    __mul__ = __rmul__ = partialmethod(_apply, np.multiply)
    __sub__ = partialmethod(_apply, np.subtract)
    __rsub__ = partialmethod(_apply, np.subtract, reflected=True)
    __truediv__ = partialmethod(_apply, np.divide)
    __rtruediv__ = partialmethod(_apply, np.divide, reflected=True)
    __pow__ = partialmethod(_apply, np.power)
    __rpow__ = partialmethod(_apply, np.power, reflected=True)
    __lt__ = partialmethod(_apply, np.less)
    __le__ = partialmethod(_apply, np.less_equal)
    __gt__ = partialmethod(_apply, np.greater)
    __ge__ = partialmethod(_apply, np.greater_equal)
    __eq__ = partialmethod(_apply, np.equal)  # type: ignore[assignment]
    __ne__ = partialmethod(_apply, np.not_equal)  # type: ignore[assignment]
    __hash__ = None  # type: ignore[assignment]


class TracedSeries(pd.Series):
    """A Series of stand-ins. A summary of it is unknown if any of them is, which lets the attempt go on."""

    @property
    def _constructor(self) -> type[TracedSeries]:
        return TracedSeries

    def _summary(self, name: str, *args: object, **options: object) -> Traced:
        values = pd.Series(_known(self.to_numpy()))
        if values.isna().any():
            return Traced(np.nan)
        return Traced(getattr(values, name)(*args, **options))

    mean = partialmethod(_summary, "mean")
    median = partialmethod(_summary, "median")
    min = partialmethod(_summary, "min")
    max = partialmethod(_summary, "max")
    std = partialmethod(_summary, "std")
    var = partialmethod(_summary, "var")


def _known(found: Array) -> Array:
    return np.array([x.value if isinstance(x, Traced) else x for x in np.ravel(found)], float)


def known_values(function: Callable[..., Array], fixed: Sequence[Array], n: int) -> Array:
    """Return the `n` values of `function` that its `fixed` arguments settle, and NaN for the rest.

    `fixed` has an array for each argument, with NaN for the values that are estimated.
    """
    estimated = np.isnan(np.concatenate(fixed))
    if estimated.all():
        return np.full(n, np.nan)
    with np.errstate(all="ignore"):
        if not estimated.any():
            return np.array(function(*fixed), float).reshape(n)
        try:
            stand_ins = [np.array([Traced(x) for x in own], object) for own in fixed]
            return _known(function(*stand_ins)).reshape(n)
        except Exception:  # it may be a user's function, and can refuse a stand-in in any way
            return np.full(n, np.nan)
