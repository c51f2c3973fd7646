"""Does the Laplace approximation by `logdet` match lme4 and glmmTMB, and how long does it take?"""

import argparse
import os
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.signal
from jax.scipy.special import gammaln
from jaxtyping import Array
from support.harness import EXPERIMENTS, fastest, in_new_process, machine, publish, table

import psjax

CHAIN, TRUE_CHAIN = 100_000, np.array([1.0, 0.9, 0.3])
HALF_LOG_TAU = np.log(2 * np.pi) / 2


class Model(NamedTuple):
    """The parameters θ start at 0. `counts` say how many observations tell of each of them."""

    joint: Callable[[Array], psjax.Problem]
    counts: list[float]
    estimates: Callable[[np.ndarray], np.ndarray]


def gaussian(effects: Array, row: tuple[Array, Array], log_sigma: Array) -> Array:
    y, mean = row
    return ((y - mean - effects.sum()) * jnp.exp(-log_sigma)) ** 2 / 2 + log_sigma + HALF_LOG_TAU


def poisson(effects: Array, row: tuple[Array, Array]) -> Array:
    y, log_mean = row[0], row[1] + effects.sum()
    return jnp.exp(log_mean) - y * log_mean + gammaln(y + 1)


def prior(effect: Array, log_sigma: Array) -> Array:
    """Its constant cancels that of the Laplace approximation."""
    return (effect[0] * jnp.exp(-log_sigma)) ** 2 / 2 + log_sigma


def mixed(y: np.ndarray, columns: list, factors: list, is_gaussian: bool) -> Model:
    """θ has the fixed effects, and the logarithms of the factors' deviations and the residuals'."""
    levels = [np.unique(each, return_inverse=True)[1] for each in factors]
    sizes, x = [int(each.max()) + 1 for each in levels], np.column_stack(columns)
    indices, p = np.column_stack(levels) + np.cumsum([0, *sizes[:-1]]), len(columns)
    start, factor_of = y.mean() if is_gaussian else 0, np.arange(len(sizes)).repeat(sizes)

    def joint(theta: Array) -> psjax.Problem:
        element, shared = (gaussian, theta[-1]) if is_gaussian else (poisson, None)
        data = psjax.ElementGroup(element, indices, params=(y, start + x @ theta[:p]), args=shared)
        priors = psjax.ElementGroup(prior, np.c_[: sum(sizes)], params=theta[p + factor_of])
        return psjax.Problem([data, priors], sum(sizes))

    counts = [min(sizes), *(len(y) * x[:, 1:].var(axis=0)), *sizes, *[len(y)] * is_gaussian]
    return Model(joint, counts, lambda t: np.r_[start + t[0], t[1:p], np.exp(t[p:])])


def insteval(folder: Path) -> Model:
    d = np.genfromtxt(folder / "InstEval.csv", delimiter=",", names=True)
    return mixed(d["y"], [np.ones(len(d)), d["service"]], [d["s"], d["d"], d["dept"]], True)


def grouseticks(folder: Path) -> Model:
    d = np.genfromtxt(folder / "grouseticks.csv", delimiter=",", names=True)
    columns = [np.ones(len(d)), d["YEAR"] == 96, d["YEAR"] == 97, d["cHEIGHT"]]
    return mixed(d["TICKS"], columns, [d["INDEX"], d["BROOD"], d["LOCATION"]], False)


def latent_chain(_: Path) -> Model:
    """Counts whose log-mean is μ plus an autoregression with the factor φ and innovations σ."""
    (mu, phi, sigma), rng = TRUE_CHAIN, np.random.default_rng(0)
    y = rng.poisson(np.exp(mu + scipy.signal.lfilter([sigma], [1, -phi], rng.normal(size=CHAIN))))

    def joint(theta: Array) -> psjax.Problem:
        phi, log_sigma = jnp.tanh(theta[1]), theta[2]
        links, innovation = np.c_[: CHAIN - 1, 1:CHAIN], jnp.stack([-phi, 1])[None]
        first = (log_sigma - jnp.log1p(-(phi**2)) / 2)[None]
        groups = [
            psjax.ElementGroup(poisson, np.c_[:CHAIN], params=(1.0 * y, jnp.full(CHAIN, theta[0]))),
            psjax.ElementGroup(prior, links, args=log_sigma, transform=innovation),
            psjax.ElementGroup(prior, [[0]], params=first),
        ]
        return psjax.Problem(groups, CHAIN)

    return Model(joint, [CHAIN / 10] * 3, lambda t: np.r_[t[0], np.tanh(t[1]), np.exp(t[2])])


MODELS = {"InstEval": insteval, "grouseticks": grouseticks, "chain": latent_chain}


def by_psjax(name: str, folder: str) -> dict:
    jax.config.update("jax_enable_x64", True)
    joint, counts, estimates = MODELS[name](Path(folder))
    units, started = np.array(counts) ** -0.5, time.perf_counter()

    def marginal(z: Array) -> Array:
        problem = joint(units * z)
        mode = psjax.minimize(problem, np.zeros(problem.size), solver="multifrontal")
        return mode.fun + psjax.logdet(mode.hessian) / 2

    both = jax.jit(jax.value_and_grad(marginal)).lower(0 * units).compile()
    compiled = time.perf_counter()
    fit = scipy.optimize.minimize(both, 0 * units, jac=True, method="BFGS", options={"gtol": 1e-4})
    ended, value, rng = time.perf_counter(), jax.jit(marginal), np.random.default_rng(0)

    def cost(function: Callable) -> float:
        """Each call has a new matrix, and so cannot use the last one's factor."""
        return fastest(lambda: jax.block_until_ready(function(rng.normal(fit.x, 1e-3))), 8)

    return {
        "numbers": [ended - started, 2 * fit.fun, *estimates(units * fit.x)],
        "details": [fit.nfev, compiled - started, cost(both), cost(both) / cost(value)],
    }


def by_r(peer: str, name: str, folder: Path) -> list[float]:
    """The seconds with one BLAS thread or with all, the deviance and the estimates."""
    command = ["Rscript", EXPERIMENTS / "support" / "mixed_models.R", peer, name, folder]
    runs = (
        subprocess.check_output(command, text=True, env=os.environ | {"OPENBLAS_NUM_THREADS": n})
        for n in ("1", str(os.cpu_count()))
    )
    return min([float(word) for word in output.split()] for output in runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds mixed-models/")
    folder, rows, costs = parser.parse_args().data.resolve() / "mixed-models", [], []
    for name in MODELS:
        ours = in_new_process(by_psjax, name, str(folder), may_fail=False)
        peers = () if name == "chain" else ("lme4", "lme4, tight", "glmmTMB")
        fits = {"psjax": ours["numbers"]} | {peer: by_r(peer, name, folder) for peer in peers}
        for solver, (seconds, deviance, *estimates) in fits.items():
            numbers = ", ".join(f"{each:.5g}" for each in estimates)
            rows.append([name, solver, seconds, f"{deviance:.4f}", numbers])
        costs.append([name, *ours["details"]])
    header = [
        "model",
        "evaluations",
        "compiling, s",
        "value and gradient, s",
        "over the value alone",
    ]
    publish("logdet-costs", table(header, costs))
    header = ["model", "fitted by", "s", "deviance", "estimates"]
    publish("mixed-models", table(header, rows), machine())


if __name__ == "__main__":
    main()
