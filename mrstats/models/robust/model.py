"""Pollock's robust design, with temporary emigration (Rankin et al. 2016)."""

from __future__ import annotations

from mrstats.models.base import Model
from mrstats.models.robust.family import Robust


class RobustDesign(Model):
    """Pollock's robust design: closed secondary occasions within open primary periods.

    Between primary periods an animal survives with probability ``phi``. It then leaves the study area with probability
    ``gamma2`` if it was inside, and stays outside with probability ``gamma1`` if it was not. Animals inside are caught
    with probability ``p`` on each secondary occasion. Formulas may use the numbers ``primary`` and, for ``p``,
    ``secondary`` and ``b`` (1 if already caught in this primary period).

    Parameters
    ----------
    formula : str or list of str
    data : CaptureHistories or DataFrame
    primaries : list of int
        The number of secondary occasions in each primary period.
    movement : {"markov", "random", "none"}
        Random movement has one parameter, ``gamma``, in place of both.
    likelihood : {"conditional", "full", "full-capture"}
        The first, also called ``"first-capture"``, conditions on the primary period of first capture. The second adds
        the number missed in each period, ``f0``. The third pads the data to `M` animals, which enter the population
        with probability ``entry`` in each period. Only the first takes individual covariates other than groups.
    recruitment : {"eigenvector", "one-step-back", "random"}, optional
        For the full-capture likelihood, the share of recruits that start inside: the stationary share under the gammas
        (the default), the expected share of the animals already there, or a parameter ``inside``.
    M : int, optional
        For the full-capture likelihood; by default three times the animals seen.
    heterogeneity : str, int, an object from `mrstats.mixing`, or dict, optional
        A lifelong individual effect on ``p``: ``"normal"``, or a number of classes. The conditional likelihood takes
        one on ``phi`` too, as `CJS` does, and the full likelihood takes none.
    intervals : sequence of float or {"years", "months", "weeks", "days"}, optional
        The time between each pair of primary periods. ``phi`` is per unit of time, and the gammas are not.
        A unit takes it from the periods' years, or from the dates of their first occasions.
    occasions : DataFrame, dict or list, optional
        Covariates and labels, with a row for each primary period or for each secondary occasion.
    age_classes, initial_age, links, fixed, engine, eval_env
        As for `CJS`.

    Examples
    --------
    >>> import mrstats as mr
    >>> model = mr.RobustDesign.from_formula("p ~ C(primary)", mr.datasets.porpoises(), primaries=[4] * 5)
    >>> model.fit().abundance().primary.tolist()
    [1, 2, 3, 4, 5]
    """

    _family = Robust
