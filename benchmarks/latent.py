"""A latent weight in data the size of the Soay sheep (Michelot et al. 2016), against the forward algorithm in JAX."""

from benchmarks import common  # isort: skip

from pathlib import Path

import numpy as np

import mrstats as mr

SHEEP = Path(__file__).resolve().parents[2] / "shared/data/simulated/sheep_sim.csv"
AGES, BINS, BOUNDS, SMOOTHING = [0, 1, 2, 7], 25, (2, 36), [2**16, 4, 0.5, 2**16]


def build(data):
    formula = f"phi ~ bs(weight, k=15, bounds={BOUNDS}) * age; p ~ time; r ~ time"
    return mr.MRR.from_formula(
        formula, data, age_classes=AGES, latent={"weight": mr.AR1(by="age", bins=BINS, bounds=BOUNDS)}
    )


def jax_gradient(model, data):
    """Return the compiled value and gradient of the same likelihood, with the same coefficients.

    All animals advance together in a `lax.scan`, each on its own age, so that a step has one transition matrix and one
    matrix product. Masks and spline bases are made beforehand, and an animal needs one normal density for each bin.
    """
    import jax
    import jax.numpy as jnp
    from jax.scipy.stats.norm import pdf

    n, k = data.codes.shape[0], data.n_occasions - 1
    first = (data.codes == ord("1")).argmax(axis=1)
    occasion = first + np.arange(k + 1)[:, None]  # (age, animal)
    inside, occasion = occasion <= k, np.minimum(occasion, k)
    code = np.where(inside, data.codes[np.arange(n), occasion] - ord("0"), 0)
    w = np.where(inside, data.varying["weight"][np.arange(n), occasion], np.nan)
    known, w = ~np.isnan(w), np.nan_to_num(w, nan=20.0)
    active = inside[1:] & (np.cumsum(code == 2, axis=0)[:-1] == 0)
    age_class = np.searchsorted(AGES, np.arange(k), side="right") - 1
    width = (BOUNDS[1] - BOUNDS[0]) / BINS
    grid = BOUNDS[0] + width * (np.arange(BINS) + 0.5)
    names = model.exog_names
    where = {key: np.flatnonzero([name.startswith(key + ":") for name in names]) for key in model.problem.designs}

    def columns(weight, age):
        rows = model.problem.quantity("phi", {"weight": weight, "Age": age}).matrix
        return (rows @ np.linalg.inv(model.problem.coefficients.transform))[:, where["phi"]]

    at = np.nonzero(known[:-1])
    on_grid, at_values = columns(np.tile(grid, 4), np.repeat(AGES, BINS)), columns(w[at], at[0])

    def loglike(beta):
        part = {key: beta[index] for key, index in where.items()}
        p, r = (jax.nn.sigmoid(part[key][0] + jnp.append(0.0, part[key][1:])) for key in ("p", "r"))
        phi_grid = jax.nn.sigmoid(on_grid @ part["phi"]).reshape(4, BINS)
        phi_value = jnp.zeros((k, n)).at[at].set(jax.nn.sigmoid(at_values @ part["phi"]))
        slope, sigma = 1 - part["weight_eta"], jnp.exp(part["weight_sigma"])
        level = part["weight_eta"] * part["weight_mu"]
        matrices = width * pdf(grid, (level[:, None] + slope[:, None] * grid)[:, :, None], sigma[:, None, None])

        def step(state, inputs):
            bins, point, gone, total = state  # alive with an unknown weight, alive with a known one, dead
            c, phi, slot, y, on, x0, x1, known0, known1 = inputs
            alive, alive_point = bins * phi_grid[c], point * phi
            died = bins.sum(axis=1) - alive.sum(axis=1) + point - alive_point
            known_end = jnp.where(known0[:, None], level[c] + slope[c] * x0[:, None], x1[:, None])
            density = pdf(known_end, jnp.where(known0[:, None], grid, level[c] + slope[c] * grid), sigma[c])
            seen = jnp.where(y == 1, p[slot], (y == 0) * (1 - p[slot]))
            to_point = alive_point * pdf(x1, level[c] + slope[c] * x0, sigma[c]) + (alive * density).sum(axis=1)
            to_bins = alive @ matrices[c] + (width * alive_point)[:, None] * density
            bins, point = (seen * ~known1)[:, None] * to_bins, seen * known1 * to_point
            gone = jnp.where(y == 2, died * r[slot], (y == 0) * (gone + died * (1 - r[slot])))
            scale = jnp.where(on, bins.sum(axis=1) + point + gone, 1.0)
            keep = on / scale
            return (bins * keep[:, None], point * keep, gone * keep, total + jnp.log(scale).sum()), None

        start = part["weight_mu0"][0], jnp.exp(part["weight_sigma0"][0])
        state = ~known[0][:, None] * width * pdf(grid, *start), known[0] * pdf(w[0], *start), jnp.zeros(n), 0.0
        unmoved = jnp.log(jnp.where(active[0], 1.0, state[0].sum(axis=1) + state[1])).sum()
        slots = np.minimum(occasion[:-1], k - 1)
        inputs = age_class, phi_value, slots, code[1:], active, w[:-1], w[1:], known[:-1], known[1:]
        return jax.lax.scan(step, state, inputs)[0][3] + unmoved

    compiled = jax.jit(jax.value_and_grad(loglike))
    return lambda beta: jax.block_until_ready(compiled(beta))


def measure():
    common.one_core()
    data = mr.read(SHEEP) if SHEEP.exists() else mr.datasets.sheep(1344, n_occasions=25)
    model = build(data)
    peer, beta = jax_gradient(model, data), 0.98 * model.fit(smoothing=SMOOTHING).params.to_numpy()
    value, gradient = peer(beta)
    np.testing.assert_allclose(model.loglike(beta), value, rtol=1e-11)
    np.testing.assert_allclose(model.score(beta), gradient, rtol=1e-7, atol=1e-8)
    # One call of `score` computes the value too. A whole fit includes building the model and checking its bins.
    return common.best_times(
        lambda: [peer(beta) for _ in range(10)],
        lambda: [model.score(beta) for _ in range(10)],
        lambda: build(data).fit(smoothing=SMOOTHING).bse,
        lambda: build(data).fit(smoothing="reml").bse,
    )


def run():
    peer, gradient, fit, reml = common.in_fresh_process("latent", "measure()")
    work = "Latent weight, 1,344 sheep: "
    return [
        common.row(work + "value and gradient", "jitted JAX", gradient / 10, peer / 10, 10),
        common.row(work + "whole fit at fixed smoothing", "200 JAX gradients", fit, 20 * peer, 1),
        common.row(work + "whole fit, four curves by REML", "2,000 JAX gradients", reml, 200 * peer, 1),
    ]


if __name__ == "__main__":
    print(common.speed_table(run()))
