"""Do the hyperpriors matter? The hierarchical robust design of Rankin et al. (2016) under five sets of them.

The paper tries two weaker sets, a stronger one, and no individual heterogeneity. Its main text gives no numbers for the
first three, so those here are ours. With no arguments the data are simulated, with an individual SD of 0.6. For your
own, give a file and the secondary occasions of each primary period: hyperpriors.py dolphins.csv 5 5 10 5 3
"""

import sys

import pandas as pd
from scipy import stats

import mrstats as mr
from mrstats.priors import HalfT, OnProbability

if len(sys.argv) > 1:
    data, primaries = mr.read(sys.argv[1]), [int(size) for size in sys.argv[2:]]
else:
    data, primaries = mr.datasets.porpoises(sigma=0.6), [4] * 5

FORMULA = "phi ~ re(time); gamma1 ~ re(time); gamma2 ~ re(time); p ~ re(primary) + re(time)"
MEANS = {
    "phi:Intercept": OnProbability(stats.uniform(0.8, 0.2)),
    "gamma1:Intercept": stats.norm(0, 1.21**0.5),
    "gamma2:Intercept": stats.norm(0, 2.41**0.5),
    "p:Intercept": stats.norm(0, 2.41**0.5),
}
TARGET = {  # the scale and the degrees of freedom of each half-t
    "phi:re(time):sd": (0.2, 13),
    "gamma1:re(time):sd": (0.175, 4),
    "gamma2:re(time):sd": (0.3, 2),
    "p:re(primary):sd": (0.3, 2),
    "p:re(time):sd": (0.11, 2),
    "sigma_p": (0.11, 2),
}
SETS = {
    "target": {name: HalfT(scale, df) for name, (scale, df) in TARGET.items()},
    "weaker 1": {name: HalfT(1.5 * scale, df) for name, (scale, df) in TARGET.items()},
    "weaker 2": {name: HalfT(2.5 * scale, 2) for name, (scale, df) in TARGET.items()},
    "stronger": {name: HalfT(0.5 * scale, 2 * df) for name, (scale, df) in TARGET.items()},
    "homogeneous": {name: HalfT(scale, df) for name, (scale, df) in TARGET.items() if name != "sigma_p"},
}

means = {}
for label, scales in SETS.items():
    heterogeneity = "normal" if "sigma_p" in scales else None
    model = mr.RobustDesign.from_formula(
        FORMULA, data, primaries=primaries, likelihood="full-capture", heterogeneity=heterogeneity
    )
    post = model.sample(priors=MEANS | scales, seed=1)
    draws = [post.draws("abundance"), post.draws("phi").iloc[:, :1], post.draws().filter(like=":sd")]
    if heterogeneity:
        draws.append(post.draws("sigma_p"))
    means[label] = pd.concat(draws, axis=1).mean()

print("Posterior means under each set of hyperpriors:")
print(pd.concat(means, axis=1).round(2).to_string(na_rep=""))
