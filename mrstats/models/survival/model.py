"""Survival from live recaptures, dead recoveries or both, given first capture."""

from __future__ import annotations

from mrstats.models.base import Model, Wrappers
from mrstats.models.survival.family import Recaptures, RecapturesAndRecoveries, Recoveries
from mrstats.models.wrappers.heterogeneous import Heterogeneous
from mrstats.models.wrappers.latent.family import with_latent

WRAPPERS: Wrappers = {"latent": with_latent, "heterogeneity": Heterogeneous}


class CJS(Model):
    """The Cormack-Jolly-Seber model: apparent survival ``phi`` and capture probability ``p`` from live recaptures.

    Parameters
    ----------
    formula : str or list of str
    data : CaptureHistories, DataFrame or MArray
    intervals : sequence of float or {"years", "months", "weeks", "days"}, optional
        The time between each pair of occasions, from the earliest; by default 1. A unit takes it from the occasions'
        years or dates. ``phi`` is per unit of time.
    occasions : DataFrame, dict or list, optional
        Labels, or a row for each occasion with covariates and, in a column ``time``, labels. Rows are matched to the
        data's labels, and otherwise years and dates are put in order.
    age_classes : sequence of float, optional
        The lower bounds of the levels of ``age``.
    initial_age : float or str
        The age at first capture, or the column that holds it.
    latent : dict, optional
        For a time-varying covariate that is known only at some captures, `AR1`, `RandomWalk` or `Trinomial`:
        ``{"weight": mr.AR1(by="age")}``.
    heterogeneity : str, int, an object from `mrstats.mixing`, or dict, optional
        An individual effect on ``p``: ``"normal"``, a number of latent classes, and so on. A dict puts it on ``phi``
        or on both: ``{"phi": "normal", "p": "normal"}`` are independent, and ``{"phi": 2, "p": 2}`` share the classes.
    links, fixed, engine, eval_env
        See `from_formula`.

    Examples
    --------
    >>> import mrstats as mr
    >>> results = mr.CJS.from_formula("phi ~ 1; p ~ 1", mr.datasets.dipper()).fit()
    >>> round(float(results.estimates("phi").estimate[0]), 3)
    0.56
    """

    _family = Recaptures
    _wrappers = WRAPPERS


class MRR(Model):
    """Live recaptures and dead recoveries: survival ``phi``, capture ``p``, and recovery ``r`` given death.

    A 2 in a history means found dead since the previous occasion. Fidelity ``F``, the chance of staying in the study
    area for a unit of time (Burnham's joint model), is 1 unless it has a formula.

    Parameters
    ----------
    formula : str or list of str
    data : CaptureHistories, DataFrame, or the pair (MArray, DArray)
    intervals, occasions, age_classes, initial_age, latent, heterogeneity, links, fixed, engine, eval_env
        As for `CJS`.
    """

    _family = RecapturesAndRecoveries
    _wrappers = WRAPPERS


class DeadRecovery(Model):
    """Dead recoveries alone: survival ``phi`` with Seber's ``r`` or, if it has a formula, Brownie's ``f``.

    An animal alive at one occasion is found dead before the next with probability ``(1 - phi) * r``, or ``f``.

    Parameters
    ----------
    formula : str or list of str
    data : CaptureHistories, DataFrame or DArray
    intervals, occasions, age_classes, initial_age, links, fixed, engine, eval_env
        As for `CJS`.
    """

    _family = Recoveries
