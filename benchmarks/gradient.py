"""CJS value and gradient for 100,000 animals, against the same likelihood in jitted JAX."""

from benchmarks import common  # isort: skip

import numpy as np

import mrstats as mr
from benchmarks.cjs_data import FORMULA, plain_arrays, simulate


def jax_gradient(data):
    """Return the compiled value and gradient.

    One unrolled backward recursion, with its masks made beforehand, is the fastest of the forms that we tried, which
    include `lax.scan` and the textbook product times chi.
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
    # By default glibc returns JAX's large buffers to the system after each call, and most of its time is page faults.
    keep = {"MALLOC_MMAP_THRESHOLD_": str(2**30), "MALLOC_TRIM_THRESHOLD_": str(2**31 - 1)}
    rows = []
    for build, peer, environment, target in (
        ("AVX2", "jitted JAX", {}, 12),
        ("AVX2", "jitted JAX, with `malloc` tuned to keep its buffers", keep, 12),
        ("baseline", "jitted JAX", {"MRSTATS_SIMD": "0"}, None),
    ):
        ours, theirs = common.in_fresh_process("gradient", "measure()", **environment)
        work = f"CJS, 100,000 animals: value and gradient ({build} build)"
        rows.append(common.row(work, peer, ours / 10, theirs / 10, target))
    return rows


if __name__ == "__main__":
    print(common.speed_table(run()))
