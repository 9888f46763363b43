"""An iteration of boosting with 300 animals, 10 occasions and 23 learners a parameter, against vectorised NumPy."""

from benchmarks import common  # isort: skip

import time

import numpy as np
from scipy import linalg, optimize
from scipy.special import expit

import mrstats as mr
from benchmarks.boosting_data import FORMULA, N_OCCASIONS, NAMES, simulate

NU = 0.1


class NumpyBooster:
    """The paper's algorithm. The E-step is vectorised over animals, and every learner's solve is made beforehand."""

    def __init__(self, study):
        y = np.array([[code == "1" for code in history] for history in study.data.to_frame()["ch"]])
        interval = np.arange(N_OCCASIONS - 1)[:, None]
        self.marked, self.seen = interval >= study.first - 1, y.T[1:] * 1.0
        self.alive = interval < N_OCCASIONS - 1 - y[:, ::-1].argmax(axis=1)
        slot, animal = np.nonzero(self.marked)
        x = study.covariates.replace({"high": 1, "low": 0})[NAMES].to_numpy(float)[animal]
        self.columns = [np.ones((len(slot), 1)), *np.hsplit(x - x.mean(axis=0), len(NAMES))]
        dummies = np.eye(N_OCCASIONS - 1)[slot]
        self.columns.append(dummies - dummies.mean(axis=0))
        values = np.linalg.eigvalsh(self.columns[-1].T @ self.columns[-1])
        penalty = optimize.brentq(lambda h: np.sum(1 - (h / (values + h)) ** 2) - 1, 1.0, 1e9)
        penalties = [0.0] * 22 + [penalty]
        grams = [x.T @ x for x in self.columns]
        inverses = [np.linalg.inv(g + h * np.eye(len(g))) for g, h in zip(grams, penalties, strict=True)]
        self.solves = [inverse @ x.T for inverse, x in zip(inverses, self.columns, strict=True)]
        self.stacked, self.gram = np.hstack(self.columns).T.copy(), linalg.block_diag(*grams)
        self.inverse, self.edges = linalg.block_diag(*inverses), np.cumsum([0, *map(len, grams)])

    def gradients(self, eta):
        """Return equation 7 for each cell, and the risk."""
        phi, p = expit(eta)
        stay, chi = phi * (1 - p), np.ones((N_OCCASIONS, eta.shape[2]))
        for t in range(N_OCCASIONS - 2, -1, -1):
            chi[t] = 1 - phi[t] + stay[t] * chi[t + 1]
        survives = np.where(self.alive | ~self.marked, 1.0, stay * chi[1:] / chi[:-1])
        after = np.cumprod(survives, axis=0)
        before = np.vstack([np.ones(eta.shape[2]), after[:-1]])
        known = np.where(self.alive & self.marked, phi * np.where(self.seen, p, 1 - p), 1.0).prod(axis=0)
        risk = -np.log(known * chi[self.alive.sum(axis=0), np.arange(len(known))]).sum()
        return (after - before * phi)[self.marked], (after * (self.seen - p))[self.marked], risk

    def each_in_turn(self, u):
        """Fit each learner by one matrix product, and return the fit with the least residual sum of squares."""
        fits = [x @ (solve @ u) for x, solve in zip(self.columns, self.solves, strict=True)]
        return fits[np.argmin([(residual := u - fit) @ residual for fit in fits])]

    def all_at_once(self, u):
        """Return the same from one product for all the learners, with no residuals."""
        sums = self.stacked @ u
        beta = self.inverse @ sums
        best = np.add.reduceat(beta * (2 * sums - self.gram @ beta), self.edges[:-1]).argmax()
        own = slice(*self.edges[best : best + 2])
        return beta[own] @ self.stacked[own]

    def run(self, start, n, fit):
        """Return the risk after `n` iterations from the intercepts `start`."""
        eta = np.ones((2, *self.marked.shape)) * np.reshape(start, (2, 1, 1))
        for _ in range(n):
            for predictor, u in zip(eta, self.gradients(eta), strict=False):
                predictor[self.marked] += NU * fit(u)
        return self.gradients(eta)[2]


def run():
    common.one_core()
    study = simulate(np.random.default_rng(1), 300)
    model, peer = mr.CJS.from_formula(FORMULA, study.data), NumpyBooster(study)

    def ours(n):
        return model.boost(mstop=n, nu=NU, validation=0)

    start, fits = ours(0).params[["phi:Intercept", "p:Intercept"]].to_numpy(), (peer.each_in_turn, peer.all_at_once)
    for fit in fits:
        np.testing.assert_allclose(-ours(1000).llf, peer.run(start, 1000, fit), rtol=1e-9)
    # Setting up is left out on both sides.
    idle, long, *others = common.best_times(
        lambda: ours(0), lambda: ours(10_000), *(lambda fit=fit: peer.run(start, 300, fit) for fit in fits)
    )
    began = time.process_time()
    validated = model.boost(mstop=1000, nu=0.25, validation=70, seed=1)
    whole, n = time.process_time() - began, 70 * validated.risk.index[-1]
    work, each = "Boosting, 300 animals and 46 learners: ", (long - idle) / 10_000
    return [
        common.row(work + "an iteration", "vectorised NumPy, a product for each learner", each, others[0] / 300, 20),
        common.row(work + "an iteration", "vectorised NumPy, one product for all learners", each, others[1] / 300),
        common.row(
            work + f"70 resamples of {n // 70:,} iterations", "the first, scaled up", whole, n * others[0] / 300
        ),
    ]


if __name__ == "__main__":
    print(common.speed_table(run()))
