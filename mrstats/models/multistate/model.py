"""Survival and movement between states, given first capture."""

from __future__ import annotations

from mrstats.models.base import Model
from mrstats.models.multistate.family import Movements


class MultiState(Model):
    """The Arnason-Schwarz model: survival ``phi``, capture ``p`` and transitions ``psi`` between states.

    An animal survives an interval according to the ``state`` that it is in, then moves to ``to_state``, and is caught
    according to the state that it has reached. ``psi`` is a multinomial logit whose reference is staying. Every code
    but ``0`` and ``.`` is a state, unless `dead` or `unknown` says otherwise.

    Parameters
    ----------
    formula : str or list of str
    data : CaptureHistories or DataFrame
    unobservable : list of str, optional
        Further states, in which no animal can be caught.
    dead : str, optional
        The code for found dead since the previous occasion. It adds the recovery probability ``r``.
    unknown : str, optional
        The code for caught in an unknown state. It adds ``delta``, the probability that a captured animal's state is
        recorded and, if a first capture has this code, ``pi``, the share of first captures in each state.
    heterogeneity : str, int, an object from `mrstats.mixing`, or dict, optional
        As for `CJS`, and the same in every state. Beside a ``pi`` of the states, the classes' shares are
        ``pi_mixture``.
    intervals, occasions, age_classes, initial_age, links, engine, eval_env
        As for `CJS`. Only ``phi`` is raised to the length of the interval.
    fixed : dict, optional
        As for `CJS`. A condition on ``psi`` sets moves, as ``{"psi": {"to_state == 'A'": 0}}`` does; it sets staying
        only if it picks nothing else.

    Examples
    --------
    >>> import mrstats as mr
    >>> model = mr.MultiState.from_formula("phi ~ state; p ~ state; psi ~ state:to_state", mr.datasets.terns())
    >>> model.fit().estimates("psi").shape
    (9, 7)
    """

    _family = Movements
