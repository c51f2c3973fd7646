"""Every operation that NumPy runs in XLA's place, against XLA."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import jaxprs_in_params
from numpy.testing import assert_allclose, assert_array_equal

from psjax._kernels import operations
from psjax._kernels.interpreter import Interpreter, Unsuitable

pytestmark = pytest.mark.usefixtures("x64")

# XLA takes a number under 10⁻³⁰⁸ for zero, and NumPy does not. That is the one known difference.
SPECIAL = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0, 0.5, 1.5, 2.5, -2.5, 800.0, -800.0]
HUGE = [1e19, -1e19, 2.0**31, -(2.0**31) - 1, 2.0**63, 300.0]
ORDINARY = st.integers(-4000, 4000).map(lambda k: k / 512)


def values_of(kind):
    """A kind is a type and a shape. "terms" cancel without rounding; "index" is near a range."""
    name, shape = kind if isinstance(kind, tuple) else (kind, (12,))
    if name == "terms":
        return arrays(float, shape, elements=ORDINARY | st.sampled_from(SPECIAL[:6]), fill=ORDINARY)
    if name == "index":
        return arrays(np.int32, shape, elements=st.integers(-7, 8) | st.just(2**31 - 1))
    if name in "fd":
        entries = ORDINARY | st.sampled_from(SPECIAL + HUGE)
        return arrays(float, shape, elements=entries, fill=st.nothing()).map(
            lambda a: a.astype(name)
        )
    if name == "?":
        return arrays(bool, shape)
    least, most = np.iinfo(name).min, np.iinfo(name).max
    entries = st.integers(max(least, -9), 9) | st.sampled_from([least, most, 0, max(least, -1)])
    return arrays(name, shape, elements=entries, fill=st.nothing())


def each(names):
    functions = [getattr(lax, name) for name in names.split()]
    return lambda *operands: [f(*operands) for f in functions]


COMPARISONS = "eq ne lt le gt ge max min add sub mul div rem"
CUBE, INDICES = ("terms", (3, 4, 5)), ("index", (6,))


def indexed(mode):
    def read_and_write(a, i, j, parts):
        # Two writes to one place have no defined order, so those that repeat write equal numbers.
        return [
            a.at[i].get(mode=mode),
            a.at[:, i, j].get(mode=mode),
            a.at[i, :, j].get(mode=mode, fill_value=7 if mode == "fill" else None),
            a.at[i[:, None], 1:3, j].get(mode=mode),
            a.at[i, 0, j].add(parts, mode=mode),
            a.at[:, i].add(parts[:, None], mode=mode),
            a.at[i, :, j].set(parts[:4], mode=mode),
            jax.vmap(lambda b, k: b.at[k].get(mode=mode))(a, i[:3]),
            jax.vmap(lambda b, k: b.at[:, k].add(1.0, mode=mode), (1, 0), 2)(a, i[:4]),
        ]

    return read_and_write, CUBE, INDICES, INDICES, ("terms", (6,))


def windows(a, i):
    def written(b, k):
        return lax.dynamic_update_slice(b, 2 * b[:2, :2], (k, k))

    return [
        lax.dynamic_slice(a, i[:3], (2, 1, 3)),
        written(a[0], i[0]),
        jax.vmap(lambda b, k: lax.dynamic_slice(b, (k, k), (2, 3)))(a, i[:3]),
        jax.vmap(written)(a, i[:3]),
    ]


def moves(a):
    return [
        a[1:, ::2, 4:0:-2],
        a[0, :0],
        a.transpose(2, 0, 1).reshape(10, 6),
        lax.reshape(a, (60,), (1, 2, 0)),
        jnp.concatenate([a, a[:1]]),
        jnp.stack([a, -a], axis=1),
        *jnp.unstack(a, axis=1),
        *jnp.split(a, [1], axis=2),
        jnp.tile(a, (2, 1, 1)),
        lax.pad(a, a[0, 0, 0], [(1, 2, 0), (0, 1, 2), (2, 0, 1)]),
        lax.broadcast_in_dim(a[:, :1, 0], (2, 3, 4), (1, 2)),
        lax.broadcasted_iota(np.int32, (3, 4), 1),
        lax.stop_gradient(checkpoint_name(a.copy(), "a")),
        *jax.device_put((a, a[0])),
    ]


def products(a, b):
    return [
        jnp.einsum("ijk,ljk->il", a, b),
        jnp.einsum("ijk,ijl->jikl", a, b),
        jnp.einsum("ijk,ijk->k", a, b),
        lax.dot_general(a[0, 0], b[0], (((), ()), ((), ()))),
        a[:, :0, 0] @ b[0, :0],
        jnp.dot(np.arange(5) > 1, b[0, 0]),
    ]


def reductions(a):
    extremes = a.max((0, 2)), a.min(), a.argmax(1), a[0, 0].argmin()
    return [a.sum((0, 2)), a.prod(1), *extremes, a.cumsum(1), lax.cumsum(a, 2, reverse=True)]


def control(a, i):
    def turn(carry, row):
        branches = [lambda c: c + row, lambda c: c * a[0], lambda c: 0 * row + 1]
        return lax.switch(i[0], branches, carry), carry.sum(0)

    loops = (
        lax.scan(turn, a[0], a[:k], reverse=way) for k, way in ((3, False), (3, True), (0, False))
    )
    return [*loops, lax.platform_dependent(a, cuda=jnp.sin, cpu=jnp.negative, default=jnp.abs)]


def repeated(a):
    """What is broadcast late, folded, or computed once."""
    wide = jnp.broadcast_to(a[0, 0], a.shape)
    return [
        wide * 2,
        (wide + a[:, :1]).sum(0),
        wide[1],
        jnp.ones(3) * -0.0,
        1 / (0.0 * -jnp.ones(2)),
        a,
    ]


CASES = {
    **{
        f"real functions of {t}": (
            each(
                "abs acos acosh asin asinh atan atanh cbrt ceil cos cosh exp exp2 expm1 floor "
                "is_finite log log1p logistic neg rsqrt sign sin sinh sqrt square tan tanh"
            ),
            t,
        )
        for t in "fd"
    },
    **{f"pairs of {t}": (each(COMPARISONS + " atan2 pow"), t, t) for t in "fd"},
    **{
        f"pairs of {t}": (each(COMPARISONS + " bitwise_and bitwise_or bitwise_xor"), t, t)
        for t in "bBiIqQ"
    },
    **{f"functions of {t}": (each("abs neg sign square bitwise_not"), t) for t in "bq"},
    "booleans": (lambda a, b: [a & b, a | b, a ^ b, ~a, a == b, a.all(), a.any()], "?", "?"),
    **{
        f"conversions of {t}": (lambda a: [a.astype(to) for to in "?bBiIqQfd"], t) for t in "?bIqfd"
    },
    "powers": (lambda a, k: [*(a**n for n in (0, 1, 2, 3, 6, -1, -4)), k**3], "d", "i"),
    "selections": (
        lambda m, a, b, c: [
            jnp.where(m, a, b),
            lax.clamp(a, b, c),
            jnp.round(a),
            lax.select(m[0], a, b),
        ],
        *"?ddd",
    ),
    "a sum of cotangents": (jax.grad(lambda a: (a * a).sum()), "d"),
    "moves": (moves, CUBE),
    "products": (products, CUBE, CUBE),
    "reductions": (reductions, CUBE),
    "reductions of integers": (lambda a: [lax.reduce_sum(a, [0]), a.max(), lax.cumsum(a)], "b"),
    **{f"indices that {mode}": indexed(mode) for mode in ("clip", "fill", "promise_in_bounds")},
    "windows": (windows, CUBE, INDICES),
    "control": (control, CUBE, INDICES),
    "repeated values": (repeated, CUBE),
}


@functools.cache
def prepared(name):
    function, *kinds = CASES[name]
    shapes = [kind[1] if isinstance(kind, tuple) else (12,) for kind in kinds]
    names = [kind[0] if isinstance(kind, tuple) else kind for kind in kinds]
    types = [{"terms": float, "index": np.int32}.get(name, name) for name in names]
    traced = jax.jit(function).trace(*map(jax.ShapeDtypeStruct, shapes, map(np.dtype, types)))
    return traced, Interpreter(traced.jaxpr)


def assert_agree(ours, theirs):
    for found, expected in zip(ours, jax.tree.leaves(theirs), strict=True):
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
        if expected.dtype.kind == "f":
            precision = np.finfo(expected.dtype)
            assert_allclose(found, expected, rtol=100 * precision.eps, atol=precision.tiny)
        else:
            assert_array_equal(found, expected)


@pytest.mark.parametrize("name", CASES)
def test_numpy_gives_what_xla_does(name):
    traced, interpreter = prepared(name)
    compiled = traced.lower().compile()
    assert not interpreter.cost.foreign

    @settings(max_examples=40)
    @given(st.tuples(*map(values_of, CASES[name][1:])))
    def check(operands):
        copies = [x.copy() for x in operands]
        with np.errstate(all="ignore"):
            assert_agree(interpreter(*operands), compiled(*operands))
        for x, copy in zip(operands, copies, strict=True):
            assert_array_equal(x, copy)

    check()


def test_the_cases_cover_every_operation_that_numpy_runs():
    def names_in(jaxpr):
        inner = (names_in(j) for each in jaxpr.eqns for j in jaxprs_in_params(each.params))
        return {each.primitive.name for each in jaxpr.eqns}.union(*inner)

    covered = set().union(*(names_in(prepared(name)[0].jaxpr.jaxpr) for name in CASES))
    # They leave their operand as it is, like "name". One needs a mesh, and one is another's name.
    exempt = {"sharding_constraint", "copy_p"}
    assert {*operations.BROADCASTING, *operations.OTHERS} - covered <= exempt


def test_any_other_operation_or_type_goes_to_xla():
    def f(a, key):
        noise, z = jax.random.bits(key, (3,), np.uint8), jnp.exp(1j * a)
        others = jnp.sort(a), lax.erf(a), lax.round(a), lax.pad(a, 0.0, [(-1, 0, 0)]), a[:0].sum()
        return [
            *others,
            noise,
            z.real,
            a.astype(jnp.bfloat16).astype(float),
            jnp.asarray(a).at[:2].mul(a[1:]),
            jnp.asarray(a).at[1].apply(jnp.exp),
        ]

    operands = np.array([2.5, -0.5, 1 / 3]), jax.random.key(0)
    interpreter = Interpreter(jax.make_jaxpr(f)(*operands))
    assert interpreter.cost.foreign >= 9
    assert_agree(interpreter(*operands), f(*operands))


@pytest.mark.parametrize(
    "f",
    [
        lambda a: lax.while_loop(lambda b: b < 9, lambda b: 2 * b, a),
        lambda a: jax.debug.print("{}", a),
    ],
)
def test_an_open_loop_or_an_effect_is_left_to_xla_whole(f):
    with pytest.raises(Unsuitable):
        Interpreter(jax.make_jaxpr(f)(1.0))
