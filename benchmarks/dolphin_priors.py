"""The Bayesian models of Rankin et al. (2016) for the Shark Bay dolphins, whose data we do not ship."""

from pathlib import Path

from scipy import stats

import mrstats as mr
from mrstats.priors import BetaGamma, HalfT, OnProbability

DOLPHINS = Path(__file__).resolve().parents[2] / "shared/data/robust/dolphins.csv"
PRIMARIES = [5, 5, 10, 5, 3]


def fixed_effects(data, **options):
    """Return the model with fixed effects, and its priors."""
    model = mr.RobustDesign.from_formula("gamma2 ~ time; p ~ time", data, primaries=PRIMARIES, **options)
    return model, {"phi": stats.beta(2, 1), "p": BetaGamma(3, 2, by="primary")}


def hierarchical(data, heterogeneous=True):
    """Return the hierarchical model, and its priors."""
    model = mr.RobustDesign.from_formula(
        "phi ~ re(time); gamma1 ~ re(time); gamma2 ~ re(time); p ~ re(primary) + re(time)",
        data,
        primaries=PRIMARIES,
        likelihood="full-capture",
        heterogeneity="normal" if heterogeneous else None,
    )
    priors = {
        "phi:Intercept": OnProbability(stats.uniform(0.8, 0.2)),
        "phi:re(time):sd": HalfT(0.2, 13),
        "gamma1:Intercept": stats.norm(0, 1.21**0.5),
        "gamma1:re(time):sd": HalfT(0.175, 4),
        "gamma2:Intercept": stats.norm(0, 2.41**0.5),
        "gamma2:re(time):sd": HalfT(0.3, 2),
        "p:Intercept": stats.norm(0, 2.41**0.5),
        "p:re(primary):sd": HalfT(0.3, 2),
        "p:re(time):sd": HalfT(0.11, 2),
    }
    return model, priors | ({"sigma_p": HalfT(0.11, 2)} if heterogeneous else {})
