"""CJS value and gradient for 100,000 animals, against the same likelihood in jitted JAX."""

from benchmarks import common  # isort: skip

import numpy as np

import mrstats as mr
from benchmarks.cjs_data import FORMULA, plain_arrays, simulate


def jax_gradient(data):
    """Return the compiled value and gradient.

    One unrolled backward recursion, with its masks made beforehand, is the fastest form that we know: `lax.scan`, or
    the textbook product times chi, takes up to four times as long.
    """
    import jax
    import jax.numpy as jnp

    y, first, last, weight = plain_arrays(data)
    k = y.shape[1] - 1
    interval = np.arange(k)[:, None]
    arrays = [jnp.asarray(a) for a in (interval >= first, y.T[1:] > 0, interval >= last, weight)]

    def loglike(beta, marked, seen, may_die, weight):
        by_time = beta[0] + jnp.append(0.0, beta[1:k])
        p = jax.nn.sigmoid(beta[k + 1] + jnp.append(0.0, beta[k + 2 :]))
        rest = jnp.ones_like(weight)
        for t in reversed(range(k)):
            phi = jax.nn.sigmoid(by_time[t] + beta[k] * weight)
            step = phi * jnp.where(seen[t], p[t], 1 - p[t]) * rest + may_die[t] * (1 - phi)
            rest = jnp.where(marked[t], step, rest)
        return jnp.log(rest).sum()

    compiled = jax.jit(jax.value_and_grad(loglike))
    return lambda beta: jax.block_until_ready(compiled(beta, *arrays))


def measure():
    common.one_core()
    data = simulate()
    model, peer = mr.CJS.from_formula(FORMULA, data), jax_gradient(data)
    beta = np.random.default_rng(2).normal(0.2, 0.2, len(model.exog_names))
    value, gradient = peer(beta)
    np.testing.assert_allclose(model.loglike(beta), value, rtol=1e-11)
    np.testing.assert_allclose(model.score(beta), gradient, rtol=1e-8)
    # One call of `score` computes the value too.
    return common.best_times(lambda: [model.score(beta) for _ in range(10)], lambda: [peer(beta) for _ in range(10)])


def run():
    rows = []
    for path, switch, target in (("AVX2", "1", 12), ("baseline", "0", None)):
        ours, peer = common.in_fresh_process("gradient", "measure()", MRSTATS_SIMD=switch)
        work = f"CJS, 100,000 animals: value and gradient ({path} build)"
        rows.append(common.row(work, "jitted JAX", ours / 10, peer / 10, target))
    return rows


if __name__ == "__main__":
    print(common.speed_table(run()))
