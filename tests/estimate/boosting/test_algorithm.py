"""The iterations against the paper's equations, written out in NumPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit

import mrstats as mr
from mrstats._ext import Callback, LinearLearner, TreeLearner, boost
from mrstats.estimate.boosting.booster import ridge_shrinkage

T = 6


@pytest.fixture(scope="module")
def study():
    """Animals with frequencies above 1, some first caught on the last occasion, and a row for each of their cells."""
    rng = np.random.default_rng(3)
    n = 120
    animals = pd.DataFrame({"x": rng.normal(50, 8, n), "site": rng.choice(list("abc"), n, p=[0.6, 0.3, 0.1])})
    phi = expit(0.8 + (animals.x - 50) / 8 + (animals.site == "b")).to_numpy()[:, None]
    data = mr.datasets.simulate_survival(rng.integers(1, T + 1, n), T, phi=phi, p=0.6, covariates=animals, seed=rng)
    frame = data.to_frame().assign(freq=rng.integers(1, 4, n))
    cells = [(i, t) for i, ch in enumerate(frame.ch) for t in range(ch.index("1"), T - 1)]
    animal, interval = np.transpose(cells)
    return frame, frame.iloc[animal].assign(animal=animal, time=interval + 1).reset_index(drop=True)


def equation_7(cells, f_phi, f_p):
    """The gradients from the two-slice marginals of appendix A, with the states dead and alive."""
    u_phi, u_p = np.zeros(len(cells)), np.zeros(len(cells))
    for rows in cells.groupby("animal").indices.values():
        y = [int(cells.ch[j][cells.time[j]]) for j in rows]
        steps = [
            np.array([[1, 0], [1 - expit(f_phi[j]), expit(f_phi[j])]]) * [1 - seen, expit((2 * seen - 1) * f_p[j])]
            for j, seen in zip(rows, y, strict=True)
        ]
        alpha, beta = [np.array([0.0, 1.0])], [np.ones(2)]
        for forward, backward in zip(steps, steps[::-1], strict=True):
            alpha, beta = [*alpha, alpha[-1] @ forward], [backward @ beta[0], *beta]
        for k, j in enumerate(rows):
            w = alpha[k][:, None] * steps[k] * beta[k + 1] / alpha[-1].sum()
            u_phi[j] = (w[1, 1] - w[1, 0] * np.exp(f_phi[j])) / (1 + np.exp(f_phi[j]))
            u_p[j] = (w[1, 1] * (1 + np.exp(f_p[j])) * y[k] - w[1, 1] * np.exp(f_p[j])) / (1 + np.exp(f_p[j]))
    return u_phi, u_p


def logits(boosted, cells):
    tables = {"phi": cells, "p": cells.assign(time=cells.time + 1)}
    return [np.log(1 / (1 / boosted.predict(table, which=name).to_numpy() - 1)) for name, table in tables.items()]


def test_the_gradient_is_equation_7(study):
    frame, cells = study
    model = mr.CJS.from_formula("phi ~ x; p ~ x", frame)
    f_phi, f_p = -1 + 0.04 * cells.x.to_numpy(), 1.5 - 0.02 * cells.x.to_numpy()
    by_cell = {k: np.zeros((T - 1, len(model.problem.units))) for k in (0, 1)}
    model.problem.likelihood.engine().detail(model._working([-1, 0.04, 1.5, -0.02]), cell_gradients_out=by_cell)
    for k, u in enumerate(equation_7(cells, f_phi, f_p)):
        ours = by_cell[k][cells.time - 1, model.problem.units.of_row[cells.animal]]
        np.testing.assert_allclose(ours, cells.freq * u, atol=1e-12)


def test_iterations_are_the_papers_with_ridge_learners(study):
    frame, cells = study
    boosted = mr.CJS.from_formula("phi ~ x + site + time; p ~ x + site + time", frame).boost(
        mstop=25, nu={"phi": 0.9, "p": 0.4}, df={"time": 2.5}, validation=0
    )
    w, hats = cells.freq.to_numpy(float), []
    hats.append(np.outer(np.ones(len(w)), w) / w.sum())
    for x, df in ((cells[["x"]], 1), (pd.get_dummies(cells.site), 1), (pd.get_dummies(cells.time), 2.5)):
        x = x.to_numpy(float) - np.average(x, axis=0, weights=w)
        gram = x.T * w @ x

        def surplus(penalty, gram=gram, df=df):
            s = np.linalg.solve(gram + penalty * np.eye(len(gram)), gram)
            return np.trace(2 * s - s @ s) - df

        penalty = optimize.brentq(surplus, 1e-6, 1e6, xtol=1e-12) if x.shape[1] > 1 else 0.0
        hats.append(x @ np.linalg.solve(gram + penalty * np.eye(len(gram)), x.T * w))
    f, chosen = logits(boosted.at(0), cells), set()
    for _ in range(25):
        for predictor, u, nu in zip(f, equation_7(cells, *f), (0.9, 0.4), strict=True):
            best = np.argmin([w @ (u - hat @ u) ** 2 for hat in hats])
            predictor += nu * hats[best] @ u
            chosen.add(int(best))
    assert chosen >= {1, 2, 3}
    np.testing.assert_allclose(logits(boosted, cells), f, atol=1e-8)
    assert boosted.at(0).llf == pytest.approx(mr.CJS.from_formula("phi ~ 1", frame).fit().llf, abs=1e-8)


def plain_tree(cells, u, rows, depth, alpha):
    """The fitted values of a conditional-inference tree. A factor's levels are split in the order of their means."""
    part, y = cells[rows], u[rows]
    w, fitted = part.freq.to_numpy(float), np.zeros(len(u))
    n, mean = w.sum(), np.average(y, weights=w)
    fitted[rows], p_values = mean, {}
    for name in ("x", "site", "time") if depth else ():
        x = (part[[name]] if name == "x" else pd.get_dummies(part[name])).to_numpy(float)
        x = x - np.average(x, axis=0, weights=w)
        statistic, covariance = x.T * w @ y, w @ (y - mean) ** 2 / (n - 1) * (x.T * w @ x)
        if df := np.linalg.matrix_rank(covariance, tol=1e-9):
            p_values[name] = stats.chi2.sf(statistic @ np.linalg.pinv(covariance, 1e-10) @ statistic, df)
    for name in sorted(p_values, key=p_values.get):
        if min(3 * p_values[name], 1) > alpha:
            break
        values, levels = cells[name], np.unique(part[name])
        ranked = sorted(levels, key=lambda level, x=part[name]: np.average(y, weights=w * (x == level)))
        subsets = (ranked[:k] for k in range(len(ranked)))
        splits = [values <= cut for cut in levels] if name == "x" else [values.isin(subset) for subset in subsets]
        if splits := [left.to_numpy() for left in splits if 7 <= w[left[rows]].sum() <= n - 7]:
            left = max(splits, key=lambda s: (w @ (s[rows] * (y - mean))) ** 2 / (w @ s[rows]) / (w @ ~s[rows]))
            return sum(plain_tree(cells, u, rows & side, depth - 1, alpha) for side in (left, ~left))
    return fitted


@pytest.mark.parametrize(("depth", "alpha"), [(2, 1.0), (3, 0.05)])
def test_trees_are_conditional_inference_trees(study, depth, alpha):
    frame, cells = study
    tree = f"tree(x, site, time, depth={depth}, alpha={alpha})"
    boosted = mr.CJS.from_formula(f"phi ~ {tree}; p ~ 0 + {tree}", frame).boost(mstop=3, nu=1, validation=0)
    f = logits(boosted.at(0), cells)
    for _ in range(3):
        for predictor, u in zip(f, equation_7(cells, *f), strict=True):
            predictor += plain_tree(cells, u, np.ones(len(u), bool), depth, alpha)
    assert len(np.unique(f[0].round(9))) > 4
    np.testing.assert_allclose(logits(boosted, cells), f, atol=1e-8)


# A tree with many splits to choose from picks different ones for each draw, which smooths it; the paper saw that too.
@pytest.mark.parametrize("terms", ["x + site + time", "tree(site)"])
def test_em_and_mc_agree_within_monte_carlo_error(study, terms):
    frame, cells = study
    model = mr.CJS.from_formula(f"phi ~ {terms}; p ~ time", frame)
    start, em = (logits(model.boost(mstop=m, validation=0), cells)[0] for m in (0, 40))
    mc = [logits(model.boost(mstop=40, validation=0, method="mc", seed=seed), cells)[0] for seed in range(3)]
    assert 0 < np.std(mc[0] - mc[1]) < 0.1 * np.std(em - start)
    assert np.std(np.mean(mc, axis=0) - em) < 0.15 * np.std(em - start)


def test_every_animal_of_a_row_gets_a_draw_of_its_own():
    likelihood = mr.CJS.from_formula(
        "phi ~ 1", pd.DataFrame({"ch": ["10", "11"], "freq": [5000, 1]})
    ).problem.likelihood
    sampler = likelihood.imputed(1)
    alive = np.array([sampler(np.zeros(2))[1][0] for _ in range(4000)]) + 5001 / 2 - 1
    np.testing.assert_allclose(alive, alive.round(), atol=1e-6)
    edges = stats.binom.ppf(np.linspace(0, 1, 11), 5000, 1 / 3)
    expected = 4000 * np.diff(stats.binom.cdf(edges, 5000, 1 / 3))
    assert stats.chisquare(np.histogram(alive, edges + 0.5)[0], expected).pvalue > 1e-3


def test_ridge_holds_each_learner_to_its_df():
    values = np.array([[1e6, 1.0, 1e-5, 0.0], [2.0, 2.0, 2.0, 2.0], [3.0, 1.0, 0.0, 0.0], [5.0, 4.0, 1.0, 0.0]])
    shrinkage = ridge_shrinkage(values, np.array([2.9, 0.5, 7.0, 1.0]))
    np.testing.assert_allclose((2 * shrinkage - shrinkage**2).sum(axis=1), [2.9, 0.5, 2, 1], rtol=1e-9)


def test_a_step_that_overshoots_is_halved():
    objective = Callback(lambda x: (-5 * float(x @ x), -10 * x), 1)
    learner = LinearLearner(np.array([0]), np.ones((1, 1)), np.ones(1))
    theta, llf, _, taken, *_ = boost(
        objective, [[learner]], np.array([[0, 1]]), np.ones(1), np.ones(1), np.zeros(9, bool)
    )
    assert (np.diff(llf) > 0).all()
    assert taken[0] == 0.125
    assert abs(theta[0]) < 1e-5


def test_the_kernels_check_their_indices():
    objective, outside = Callback(lambda x: (0.0, x), 1), LinearLearner(np.array([1]), np.ones((1, 1)), np.ones(1))
    with pytest.raises(ValueError, match="outside the 1 coefficients"):
        boost(objective, [[outside]], np.array([[0, 1]]), np.ones(1), np.ones(1), np.zeros(1, bool))
    with pytest.raises(ValueError, match="indices must lie"):
        TreeLearner(0, np.ones(2), np.array([[0, 2]]), np.array([0, 2]), np.zeros(2), np.ones(1, bool), 2, 1.0, 1.0)
