"""Generated functions must mean to psjax what they meant to JAX when their `Problem` was built.

Each is a chain of layers that read one set of NumPy arrays. JAX's own derivatives are taken of a
second copy of the function, over copies of the arrays that nothing overwrites. x64 is off.
"""

import types
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import psjax

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::psjax.StructureWarning")


def data_for(n, seed):
    rng = np.random.default_rng(seed)
    return types.SimpleNamespace(
        reals=rng.uniform(0.5, 1.5, n),
        singles=rng.uniform(0.5, 1.5, n).astype(np.float32),
        number=np.array(rng.uniform(0.5, 1.5)),
        places=rng.integers(n, size=n),
        counts=rng.integers(-3, 4, size=n, dtype=np.int8),
        mask=rng.random(n) < 0.5,
    )


def with_jvp(d, inner, symbolic):
    """Its rule is not the derivative of its body, so that each shows if it is mixed up."""
    f = jax.custom_jvp(lambda v: jnp.sin(v * d.reals))
    f.defjvp(lambda v, t: (f(*v), (f(*v) + d.reals) * d.number * t[0]), symbolic_zeros=symbolic)
    return lambda v: f(inner(v))


def with_vjp(d, inner):
    f = jax.custom_vjp(lambda v: jnp.sin(v) * d.number)
    f.defvjp(lambda v: (jnp.sin(v) * d.number, v), lambda v, g: (g * jnp.cos(v * d.reals),))
    return lambda v: f(inner(v))


def with_cond(d, inner):
    def other(v):
        return inner(v) * d.reals

    return lambda v: jax.lax.cond(v[0] + 0.5 > d.number, inner, other, v)


def with_scan(d, inner):
    def turn(state, row):
        return jnp.tanh(state) * d.number + row[0] * row[1], state

    return lambda v: jax.lax.scan(turn, v[0], (inner(v), d.reals))[1]


def with_totals(d, inner):
    def turn(total, row):
        return total + jnp.where(row[1], row[0] ** 2, row[0]), None

    return lambda v: v + jax.lax.scan(turn, 0.0, (inner(v), d.mask))[0] / len(v)


def after(layer):
    return lambda d, inner: lambda v: layer(d, inner(v))


def sliced(start, stop):
    def layer(d, v):
        middle = jnp.sin(v[start:stop]) * d.reals[start:stop]
        return jnp.concatenate([v[:start], middle, v[max(start, stop) :]]) + middle.sum()

    return after(layer)


LAYERS = {
    "closure": after(lambda d, v: jnp.sin(v) * d.reals + d.number * d.singles),
    "roll by 0": after(lambda d, v: v * jnp.roll(v, 0)),
    "delete": after(lambda d, v: jnp.append(jnp.delete(v, 0), 1.0) * v),
    "gather": after(lambda d, v: v * v[d.places]),
    "scatter": after(lambda d, v: v.at[d.places].add(jnp.cos(v))),
    "integers": after(lambda d, v: v + jnp.cos(v * d.counts) * (d.counts @ (v > 0.3))),
    "booleans": after(lambda d, v: jnp.where(d.mask, v**2, v) + (d.mask @ (v > 0.3))),
    "softplus": after(lambda d, v: jax.nn.softplus(v - d.reals)),
    "jit": lambda d, inner: jax.jit(lambda v: inner(v) * d.reals),
    "checkpoint": lambda d, inner: jax.checkpoint(lambda v: inner(v) + d.reals),
    "cond": with_cond,
    "scan": with_scan,
    "totals": with_totals,
    "jvp": lambda d, inner: with_jvp(d, inner, False),
    "symbolic jvp": lambda d, inner: with_jvp(d, inner, True),
    "vjp": with_vjp,
}
SLICES = st.tuples(st.integers(0, 3), st.integers(0, 3))


def function_of(layers, d):
    def chain(v):
        return v

    for layer in layers:
        chain = (LAYERS[layer] if layer in LAYERS else sliced(*layer))(d, chain)
    return lambda v: jnp.sum(jnp.cos(chain(jnp.asarray(v))))


class Build(NamedTuple):
    """A `Problem` to build: with which numbers in the arrays, and from which function."""

    seed: int
    as_element: bool
    is_fresh: bool  # whether the function and its arrays are new, or those of the earlier builds
    jitted_before: bool


BUILDS = st.builds(Build, st.integers(0, 1), st.booleans(), st.booleans(), st.booleans())


def overwrite(d, n, seed):
    for name, array in vars(data_for(n, seed)).items():
        getattr(d, name)[...] = array


def jaxs_own(layers, n, seed, x):
    f = function_of(layers, data_for(n, seed))
    with jax.enable_x64(True):
        return jax.jit(lambda x: (*jax.value_and_grad(f)(x), jax.jacfwd(jax.grad(f))(x)))(x)


@settings(max_examples=3)
@given(st.permutations(list(LAYERS)), st.data())
def test_a_problem_is_its_function_as_it_was_when_it_was_built(order, data):
    """Each example has every kind of layer in one of its functions."""
    for first in range(0, len(order), 4):
        layers = data.draw(st.permutations([*order[first : first + 4], data.draw(SLICES)]))
        builds = data.draw(
            st.lists(BUILDS, min_size=2, max_size=2, unique_by=lambda b: b.as_element)
        )
        check(layers, data.draw(st.sampled_from([10, 3])), builds, data.draw(st.randoms()))


def check(layers, n, builds, random):
    x, shared, built = np.linspace(0.1, 0.9, n), data_for(n, 9), []
    kept = function_of(layers, shared)
    for build in builds:
        d = data_for(n, 9) if build.is_fresh else shared
        overwrite(d, n, build.seed)
        f = function_of(layers, d) if build.is_fresh else kept
        users = jax.jit(f) if build.jitted_before else f
        before = users(x)
        if build.as_element:
            problem = psjax.Problem([psjax.ElementGroup(f, [range(n)])], n)
        else:
            problem = psjax.Problem.from_function(f, x)
        assert_array_equal(users(x), before)
        built.append((problem, build.seed, f))
        overwrite(d, n, 7)

    expected = {seed: jaxs_own(layers, n, seed, x) for seed in {each.seed for each in builds}}
    random.shuffle(built)
    for problem, seed, f in built:
        found = *problem.value_and_grad(x), problem.hessian(x).to_scipy().toarray()
        for ours, theirs in zip(found, expected[seed], strict=True):
            assert_allclose(ours, theirs, rtol=1e-10, atol=1e-10)
        assert f(x).dtype == np.float32
    assert all(jnp.sin(array).dtype == np.float32 for array in vars(shared).values())
