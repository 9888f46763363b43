"""The likelihood with a latent covariate as the textbook forward algorithm, one animal at a time."""

import numpy as np
from scipy.stats import norm


def forward(history, w, lost, grid, *, phi, p, r, move, first):
    """Return the log-probability of one history; `phi(t, x)` and the others are for the interval that starts at t."""
    width = grid[1] - grid[0]
    start, last = history.index("1"), max(history.rfind("1"), history.rfind("2"))
    x, mass = (grid, width) if np.isnan(w[start]) else (w[start : start + 1], 1.0)
    alive, gone, log_scale = norm.pdf(x, *first) * mass, 0.0, 0.0
    for t in range(start, last if lost else len(history) - 1):
        code, dying = history[t + 1], alive * (1 - phi(t, x))
        if code == "2":
            return log_scale + np.log((dying * r(t, x)).sum())
        y, mass = (grid, width) if np.isnan(w[t + 1]) else (w[t + 1 : t + 2], 1.0)
        mean, sd = move(t, x)
        gone += (dying * (1 - r(t, x) * (code != "."))).sum() if t >= last else 0.0
        alive = (alive * phi(t, x)) @ norm.pdf(y, mean[:, None], sd) * mass
        alive, x = alive * {"1": p(t, y), "0": 1 - p(t, y), ".": 1.0}[code], y
        total = alive.sum() + gone
        alive, gone, log_scale = alive / total, gone / total, log_scale + np.log(total)
    return log_scale + np.log(alive.sum() + gone)
