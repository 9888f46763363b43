"""Boosting beside model averaging and the full model: the first simulation of Rankin (2016)."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit

import mrstats as mr

# The paper numbers an interval by the occasion t at which it ends.
t, rng = np.arange(2, 11), np.random.default_rng(1)
truth = {
    "phi": 0.91 - 0.01 * t - 0.05 * np.isin(t, [5, 6]) + 0.05 * np.isin(t, [9, 10]) - np.array([[0.0], [0.05]]),
    "p": expit(0.5 + t * np.sin(t) / 17) - np.array([[0.0], [0.10]]),
}
sexes, male = np.array(["F", "M"]), np.arange(300) % 2
data = mr.datasets.simulate_survival(
    rng.integers(1, 10, 300), 10, phi=truth["phi"][male], p=truth["p"][male], covariates={"sex": sexes[male]}, seed=rng
)

# The analyst suspects floods in the intervals that end at 4, 5 and 6. Here phi carries an interval's start.
occasions = {"flood": np.isin(np.arange(1, 11), [3, 4, 5]) * 1, "flooded": np.isin(np.arange(1, 11), [4, 5, 6]) * 1}


def model(terms):
    return mr.CJS.from_formula(f"phi ~ {terms}; p ~ {terms.replace('flood', 'flooded')}", data, occasions=occasions)


linear = model(
    "time + sex + flood + learner(time + sex) + time:sex + learner(flood + sex) + flood:sex + bs(Time) + bs(Time):sex"
)
trees = model("tree(time, sex, flood)")
candidates = ["1", "time", "sex", "flood", "time + sex", "time * sex", "flood + sex", "flood * sex"]
for_p = [terms.replace("flood", "flooded") for terms in candidates]
warnings.simplefilter("ignore", mr.IdentifiabilityWarning)  # the largest models confound the last phi and p
fits = {
    "full model": model("time * sex").fit(),
    "AICc average": mr.search(mr.CJS, data, phi=candidates, p=for_p, strategy="all", occasions=occasions),
}
for label, boostable in (("linear", linear), ("trees", trees)):
    # The paper has 70 resamples. The Monte Carlo version reuses the tuning, as its steps average to the same.
    em = fits[f"{label}, EM"] = boostable.boost(validation=30, seed=1)
    fits[f"{label}, MC"] = boostable.boost(method="mc", mstop=em.mstop, nu=em.nu, validation=0, seed=1)
print(fits["linear, EM"].summary())

errors = pd.DataFrame(0.0, index=list(fits), columns=list(truth))
figure, axes = plt.subplots(2, 2, figsize=(10, 6), sharex=True, sharey="row", layout="constrained")
for row, (name, times) in zip(axes, {"phi": t - 1, "p": t}.items(), strict=True):
    for ax, sex, true in zip(row, sexes, truth[name], strict=True):
        ax.plot(t, true, color="black", linewidth=2.5, label="truth")
        for label, fit in fits.items():
            estimate = fit.predict({"time": times, "sex": sex}, which=name)
            ax.plot(t, estimate, "--" if "MC" in label else ":" if "full" in label else "-", label=label)
            errors.loc[label, name] += np.mean((estimate - true) ** 2) / 2
        ax.set(title=f"sex = {sex}", xlabel="occasion that ends the interval", ylabel=name)
figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
print("Root mean squared error\n", np.sqrt(errors).round(3))
figure.savefig("boosting_simulation.png")
