"""The closed-population likelihood, written out plainly."""

import itertools

import numpy as np
import pandas as pd
from scipy import integrate
from scipy.special import expit


def all_histories(n_occasions, **covariates):
    """Return a table with every history that can be seen."""
    histories = ["".join(h) for h in itertools.product("01", repeat=n_occasions) if "1" in h]
    return pd.DataFrame({"ch": histories, **covariates})


def probability(ch, log_odds, effect=0.0, lost=False):
    """Return the probability of a history; `log_odds` takes the partial history before an occasion."""
    total = 1.0
    for t, code in enumerate(ch.rstrip("0.") if lost else ch):
        if code != ".":
            p = expit(log_odds(ch[:t].replace(".", "0")) + effect)
            total *= p if code == "1" else 1 - p
    return total


def averaged(function, density):
    """Integrate a function of the effect, which is 0 if `density` is None."""
    if density is None:
        return function(0.0)
    halves = ((-np.inf, 0), (0, np.inf))
    return sum(integrate.quad(lambda e: function(e) * density(e), *h, epsabs=0, epsrel=1e-10)[0] for h in halves)


def seen(ch, log_odds, density=None):
    """Return the probability of being caught at all, for an animal with the dots of `ch`."""
    return averaged(lambda e: 1 - probability(ch.replace("1", "0"), log_odds, e), density)


def conditional(ch, log_odds, density=None, lost=False):
    """Return the log-probability of a history, given that it has a capture."""
    return np.log(averaged(lambda e: probability(ch, log_odds, e, lost), density) / seen(ch, log_odds, density))
