"""psjax minimizes the function that the user wrote, and leaves the user's JAX as it was.

JAX's x64 flag is off here, as it is for most users.
"""

import collections
import functools
import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import psjax
from psjax import ElementGroup, Problem, ResidualGroup

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(autouse=True)
def x64_is_off():
    assert not jax.config.jax_enable_x64
    yield
    assert not jax.config.jax_enable_x64


def separable(fn, n=3, **options):
    return Problem([ElementGroup(fn, np.arange(n)[:, None], **options)], n)


def solution(problem, x0=None):
    result = psjax.minimize(problem, np.zeros(problem.size) if x0 is None else x0)
    assert result.success
    return result.x


def through_scipy(f, x0, **options):
    return scipy.optimize.minimize(f, x0, method=psjax.scipy_method, **options)


# The precision of the trace


DECAY = np.array([2.1, -0.7])


def decay(kind):
    """A fit over NumPy arrays, and the times. Only float64 data give the answer to 12 digits."""
    t = np.linspace(0, 3, 33)
    y, order = DECAY[0] * np.exp(DECAY[1] * t), np.arange(33)[::-1].copy()

    def plain(p):
        return jnp.sum((p[0] * jnp.exp(p[1] * t) - y) ** 2)

    def turn(p, i):
        return p, (p[0] * jnp.exp(p[1] * jnp.asarray(t)[i]) - jnp.asarray(y)[i]) ** 2

    @jax.custom_jvp
    def curve(rate):
        return jnp.exp(rate * t)

    curve.defjvp(lambda rate, change: (curve(*rate), curve(*rate) * t * change[0]))
    jitted = jax.jit(plain)
    return {
        "plain": plain,
        "jitted": jitted,
        "nested": lambda p: jax.lax.cond(p[0] > 0, jitted, jitted, p),
        "indexed": lambda p: jnp.sum((p[0] * jnp.exp(p[1] * t) - y)[order] ** 2),
        "scan": lambda p: jax.lax.scan(turn, p, jnp.arange(33))[1].sum(),
        "custom": lambda p: jnp.sum((p[0] * curve(p[1]) - y) ** 2),
    }[kind], t


@pytest.mark.parametrize("jitted_before", [False, True])
@pytest.mark.parametrize("kind", ["plain", "jitted", "nested", "indexed", "scan", "custom"])
def test_a_fit_over_numpy_arrays_is_exact_and_the_user_can_still_call_it(kind, jitted_before):
    (f, t), p = decay(kind), jnp.array([1.0, -1.0])
    expected = np.sum((np.exp(-t) - DECAY[0] * np.exp(DECAY[1] * t)) ** 2)
    compiled = jax.jit(jax.value_and_grad(f))
    if jitted_before:
        compiled(p)
    problem = Problem.from_function(f, p)
    assert_allclose(psjax.minimize(problem, p, gtol=1e-12).x, DECAY, rtol=1e-12)
    assert_allclose(through_scipy(f, p, tol=1e-12).x, DECAY, rtol=1e-12)
    assert_allclose(jnp.sin(t), np.sin(t), atol=1e-6)
    for value in (f(p), compiled(p)[0], jax.jit(lambda p: f(p))(p)):
        assert value.dtype == np.float32 and value == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("kind", ["plain", "jitted", "scan", "custom"])
def test_what_the_user_has_compiled_stays_compiled(kind, compilations):
    (f, _), own = decay(kind), jax.jit(lambda x: jnp.cos(x) + 1)
    own(np.ones(3))
    jax.jit(f)(np.ones(2))
    through_scipy(f, [1, -1])
    with compilations() as names:
        own(np.ones(3))
        through_scipy(f, [1, -1])
    assert names == []


def test_a_function_that_fails_leaves_nothing_behind():
    t = np.linspace(0, 1, 7)
    inner = jax.jit(lambda p: p * t)
    with pytest.raises(TypeError, match="branches on a value") as caught:
        Problem.from_function(lambda p: 1.0 if inner(p).sum() > 0 else 2.0, 1.0)
    assert caught.value.__traceback__ and jnp.sin(t).dtype == np.float32
    result = through_scipy(lambda p: jnp.sum((p * t - t / 3) ** 2), 1.0, tol=1e-14)
    assert result.x == pytest.approx(1 / 3, abs=1e-14)


class Slotted:
    __slots__ = ("t",)


def holding(t, place):
    """A function that finds t in this place, and that has no other way to it."""
    if place == "a class":
        model = type("Model", (), {"t": t, "times": property(lambda self: self.t)})()
        return lambda: model.times
    if place == "a slot":
        (model := Slotted()).t = t
        return lambda: model.t
    if place == "a module":
        (data := types.ModuleType("data")).t = t
        return eval("lambda: data.t", {"data": data})
    if place == "containers":
        held = {"samples": [(0, collections.namedtuple("Sample", "t")(t))]}
        return lambda: held["samples"][0][1].t
    if place == "a queue":  # It is not searched.
        return collections.deque([t] * 99).pop
    return functools.partial(lambda t: t, t) if place == "a partial" else lambda t=t: t


def mean_of(times):
    return jax.jit(lambda x: jnp.sum((x - times()) ** 2))


@pytest.mark.parametrize(
    "place", ["a class", "a slot", "a module", "containers", "a partial", "a default"]
)
def test_an_array_is_exact_wherever_it_is_kept_and_whatever_jax_holds(place):
    t = np.array([0.1, 0.3])
    f = mean_of(times := holding(t, place))
    kept = jax.make_jaxpr(f)(1.0)
    assert through_scipy(f, 0.0, tol=1e-14).x == pytest.approx(0.2, abs=1e-14)
    assert times() is t and jnp.sin(t).dtype == np.float32 and kept


def test_an_array_that_is_not_found_costs_the_caches_or_gets_a_warning():
    t = np.array([0.1, 0.3])
    f = mean_of(holding(t, "a queue"))
    for _ in range(2):
        assert through_scipy(f, 0.0, tol=1e-14).x == pytest.approx(0.2, abs=1e-14)
        assert jnp.sin(t).dtype == np.float32 and f(0.2) == pytest.approx(0.02)
    kept = jax.make_jaxpr(f)(1.0)
    with pytest.warns(RuntimeWarning, match="only seven digits"):
        assert through_scipy(f, 0.0).x == pytest.approx(0.2) and kept


def test_a_callers_trace_may_read_the_same_arrays():
    t = np.linspace(1, 2, 5)

    def element(y):
        return jnp.sum((y[0] - t) ** 2)

    outside = separable(element, 1)

    @jax.jit
    def both(x0):
        shift = jnp.sum(x0 * t)
        return [
            psjax.minimize(p, x0, solver="cg").x + shift for p in (outside, separable(element, 1))
        ]

    assert_allclose(both(jnp.zeros(1)), 1.5, rtol=1e-5)


def test_aux_and_args_are_in_float64_and_a_callback_has_the_users_precision():
    t, y, flags = np.linspace(0, 1, 9), np.linspace(0, 1, 9) / 3, []
    f = jax.jit(lambda p, y: (jnp.sum((p * t - y) ** 2), {"fit": p * t}))
    f(1.0, y)
    problem = Problem.from_function(
        lambda *a: (f(*a)[0], (f(*a)[1], "unit")), 1.0, args=y, has_aux=True
    )
    result = psjax.minimize(problem, 1.0, callback=lambda s: flags.append(f(s.x, y)[0].dtype))
    assert_allclose(result.aux[0]["fit"], y, atol=1e-14)
    assert result.aux[1] == "unit" and set(flags) == {np.dtype(np.float32)}


@pytest.mark.parametrize("n", [8, 40])
@pytest.mark.parametrize(
    "draw",
    [
        jax.random.normal,
        jax.random.uniform,
        lambda key, shape: jax.random.randint(key, shape, 0, 99),
        lambda key, shape: jax.random.bernoulli(key, 0.5, shape),
        lambda key, shape: jax.random.gamma(key, 2.0, shape),
    ],
)
def test_random_numbers_are_the_users_own(draw, n):
    def f(x):
        return jnp.sum((x - draw(jax.random.key(0), (n,))) ** 2)

    result = through_scipy(f, np.zeros(n))
    assert result.success and result.fun < 1e-20 and f(result.x) < 1e-10


def test_an_element_draws_the_users_numbers_from_its_key():
    keys = jax.random.split(jax.random.key(1), 3)
    problem = separable(lambda y, key: (y[0] - jax.random.normal(key)) ** 2, params=keys)
    assert_allclose(solution(problem), jax.vmap(jax.random.normal)(keys), atol=1e-6)


def test_a_loop_that_starts_from_a_float32_array_is_solved_in_float64():
    start, weights = jnp.array([1.0, 0.5]), np.array([0.5, 0.25])

    def cost(pushes):
        def turn(state, push):
            return jax.nn.softplus(state * weights + push), None

        return jnp.sum(jax.lax.scan(turn, start, pushes)[0]) + jnp.sum((pushes - 1) ** 2)

    def in_numpy(pushes):
        state = functools.reduce(lambda z, u: np.logaddexp(0, z * weights + u), pushes, [1, 0.5])
        return state.sum() + np.sum((pushes - 1) ** 2)

    result = through_scipy(cost, np.zeros(4), tol=1e-12)
    assert result.success and result.fun == pytest.approx(in_numpy(result.x), rel=1e-14)
    assert_allclose(scipy.optimize.approx_fprime(result.x, in_numpy), 0, atol=1e-6)
    assert cost(result.x) == pytest.approx(result.fun, rel=1e-6)


DATES = 2_460_000.5 + np.linspace(0, 3, 20)


def test_float32_arrays_from_outside_cost_no_digits():
    zero, buffer, key = jnp.zeros(()), jnp.zeros(4), jax.random.key(0)

    def by_loop(p):
        return jax.lax.scan(lambda c, t: (c + (p[0] - t) ** 2, None), zero, DATES)[0]

    def in_a_buffer(p):
        return jnp.sum((buffer.at[1].set(p[0])[1] - DATES) ** 2)

    def with_a_draw(p):
        return jnp.sum((p[0] - DATES) ** 2) + jax.random.normal(key, dtype=np.float32)

    for f in (by_loop, in_a_buffer, with_a_draw):
        with warnings.catch_warnings(action="error"):
            result = through_scipy(f, [2.46e6])
        assert result.success and result.x[0] == pytest.approx(DATES.mean(), abs=1e-6)


@pytest.mark.parametrize("data", [DATES, 1_700_000_000_000 + np.arange(5)])
def test_data_that_float32_damages_get_a_warning(data):
    def f(p):
        return jnp.sum((p - jnp.asarray(data)) ** 2) + jax.random.normal(jax.random.key(0))

    with pytest.warns(RuntimeWarning, match="only in float32.*damages its data"):
        Problem.from_function(f, 0.0)


def test_a_callback_that_returns_float32():
    def on_host(function, x):
        return jax.pure_callback(function, jnp.float32(0), x, vmap_method="expand_dims")

    f = jax.custom_jvp(functools.partial(on_host, lambda x: np.cos(x).astype(np.float32)))
    f.defjvp(lambda x, t: (f(*x), -jnp.sin(*x) * t[0]))
    problem = separable(lambda y: f(y[0]), 1)
    assert_allclose(problem.value_and_grad([1.0])[1], -np.sin(1), rtol=1e-6)


def test_a_jitted_function_is_traced_again_once_what_it_calls_is_redefined():
    def model(p):
        return p - 1

    loss = jax.jit(lambda p: jnp.sum(model(p) ** 2))
    assert through_scipy(loss, 0.0).x == pytest.approx(1)

    def model(p):  # noqa: F811
        return p + 1

    assert through_scipy(loss, 0.0).x == pytest.approx(-1) and loss(-1.0) == 0


def test_arrays_that_are_known_by_their_identity_keep_it():
    @jax.tree_util.register_pytree_node_class
    class Grid:
        def __init__(self, points):
            self.points = points

        def tree_flatten(self):
            return (), self.points

        tree_unflatten = classmethod(lambda cls, points, _: cls(points))

    grid, data = Grid(np.array([0.1, 0.3])), np.array([1.0, 2.0])
    misfit, weights = jax.jit(lambda x, grid: jnp.sum((x - grid.points) ** 2)), {id(data): 0.0}
    for _ in range(2):
        assert through_scipy(lambda x: misfit(x, grid), 0.0).x == pytest.approx(0.2, abs=1e-12)
    assert misfit(0.2, grid) == pytest.approx(0.02)
    f = lambda x: jnp.sum((x - data) ** 2) + weights.get(id(data), 9.0) * x.sum()  # noqa: E731
    assert through_scipy(f, 0.0).x == pytest.approx(1.5)


def test_a_memory_map(tmp_path):
    np.save(tmp_path / "t.npy", [0.1, 0.3])
    t = np.load(tmp_path / "t.npy", mmap_mode="r")
    f = mean_of(lambda: t)
    f(0.0)
    assert through_scipy(f, 0.0).x == pytest.approx(0.2, abs=1e-12)
    assert jnp.sin(t).dtype == np.float32


def test_an_aux_that_is_an_object_holds_numbers():
    def f(x):
        return (x - 0.1) ** 2, types.SimpleNamespace(twice=2 * x)

    result = psjax.minimize(Problem.from_function(f, 0.0, has_aux=True), 0.0)
    assert float(result.aux.twice) == pytest.approx(0.2, abs=1e-12)


def test_a_whole_function_with_a_rule_is_solved_in_single_precision():
    problem = Problem.from_function(bowl_around(np.array([11.0]), "jvp"), np.zeros(1))
    assert jax.jit(lambda x: problem.value_and_grad(x)[1])(jnp.zeros(1)) == -11


def test_a_function_without_second_derivatives_is_told_what_to_choose():
    f = jax.custom_jvp(lambda x: x**2)
    f.defjvp(
        lambda x, t: (
            x[0] ** 2,
            2 * jax.pure_callback(np.array, *x, *x, vmap_method="expand_dims") * t[0],
        )
    )
    with pytest.raises(ValueError, match='hessian="bfgs"'):
        solution(separable(lambda y: f(y[0] - 1)))
    assert_allclose(
        psjax.minimize(separable(lambda y: f(y[0] - 1)), np.zeros(3), hessian="bfgs").x, 1
    )


def bowl_by_callback(method):
    def on_host(function, x):
        return jax.pure_callback(
            function, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method=method
        )

    cosh, sinh = (jax.custom_jvp(functools.partial(on_host, f)) for f in (np.cosh, np.sinh))
    cosh.defjvp(lambda x, t: (cosh(*x), sinh(*x) * t[0]))
    sinh.defjvp(lambda x, t: (sinh(*x), cosh(*x) * t[0]))
    return lambda y: cosh(y[0] - 1 / 3)


@pytest.mark.parametrize(("n", "method"), [(50, "sequential"), (50_000, "expand_dims")])
def test_a_callback_gets_float64_on_any_thread(n, method):
    result = psjax.minimize(separable(bowl_by_callback(method), n), np.zeros(n), gtol=1e-11)
    assert result.success
    assert_allclose(result.x, 1 / 3, rtol=1e-12)


def test_a_callback_without_a_rule_is_not_taken_for_a_constant():
    def element(y):
        return y[0] ** 2 + jax.pure_callback(np.exp, y[0], y[0], vmap_method="expand_dims")

    with pytest.raises(ValueError, match="do not support JVP"):
        solution(separable(element))


# Functions that only look the same


def bowl_around(c, kind):
    """Its value does not read c, but its derivative is that of (x − c)²/2."""
    if kind == "vjp":
        bowl = jax.custom_vjp(lambda x: jnp.sum((x - c) ** 2) / 2)
        bowl.defvjp(lambda x: (bowl(x), x), lambda x, g: (g * (x - c),))
    else:
        bowl = jax.custom_jvp(lambda x: jnp.sum((x - c) ** 2) / 2)
        bowl.defjvp(lambda x, t: (bowl(*x), (x[0] - c) @ t[0]), symbolic_zeros=kind == "symbolic")
    return bowl


@pytest.mark.parametrize("kind", ["jvp", "vjp", "symbolic"])
def test_a_custom_rule_keeps_the_array_that_it_closed_over(kind):
    c = np.array([11.0])
    first, unsolved = separable(bowl_around(c, kind)), separable(bowl_around(c, kind), 9)
    assert_allclose(solution(first), 11)
    c[:] = 12
    assert_allclose(solution(separable(bowl_around(np.array([11.0]), kind), 40)), 11)
    assert_allclose(solution(unsolved), 11)
    assert_allclose(solution(separable(bowl_around(c, kind))), 12)


@pytest.mark.parametrize("kind", ["jvp", "vjp", "symbolic"])
def test_equal_custom_rules_still_share_their_kernels(kind, compilations):
    def solve(target):
        bowl = bowl_around(np.array([1.0]), kind)
        assert_allclose(solution(separable(lambda y: bowl(y - target))), 1 + target)

    solve(2.0)
    with compilations() as names:
        solve(3.0)
    assert names == []


def test_rules_around_one_of_jaxs_functions_are_told_apart():
    def slope(factor):
        f = jax.custom_jvp(jnp.floor)
        f.defjvps(lambda t, *_: factor * t)
        return separable(lambda y: f(y[0]), 1).value_and_grad([0.3])[1][0]

    assert [slope(2.0), slope(3.0)] == [2, 3]


@pytest.mark.parametrize("f", [jax.nn.relu, jax.nn.softplus, jax.scipy.special.log_ndtr])
def test_jaxs_own_rules_are_shared_under_a_transformation_too(f, compilations):
    def slope(c):
        return jax.grad(lambda x: separable(lambda y: f(y[0] - c)).value(x))(jnp.ones(3))

    slope(0.5)
    with compilations() as names:
        found = slope(0.25)
    assert names == [] and found[0] == pytest.approx(jax.grad(f)(0.75))


def test_a_third_derivative_comes_from_the_functions_own_rule():
    def curvature_of_solution(c):
        @jax.custom_jvp
        def grow(x):
            return jnp.exp(c[0] * x)

        grow.defjvp(lambda x, t: (grow(*x), grow(*x) * (t[0] * c)[0]))

        def root(b):  # log(b/c)/c
            problem = separable(lambda y, b: grow(y[0]) - b * y[0], 1, args=b)
            return psjax.minimize(problem, jnp.zeros(1), solver="cg").x[0]

        return root

    old = np.array([2.0])
    kept = jax.make_jaxpr(curvature_of_solution(old))(3.0)
    old[:] = 5
    second = jax.jit(jax.jacfwd(jax.jacfwd(curvature_of_solution(np.array([2.0])))))(3.0)
    assert kept and second == pytest.approx(-1 / 18, rel=1e-3)


@pytest.mark.parametrize("shape", [(), (1,)])
def test_one_buffer_serves_several_problems(shape):
    buffer, problems = np.zeros(shape), []
    misfit = jax.jit(lambda y: jnp.sum((y - buffer) ** 2))
    for value in (1, 2, 3):
        buffer[...] = value
        problems.append(separable(lambda y: jax.lax.cond(y[0] > 9, misfit, misfit, y)))
    assert_allclose([solution(problem)[0] for problem in problems], [1, 2, 3])


def test_rules_that_agree_when_the_cotangent_is_the_output_are_told_apart():
    def slope(rule):
        f = jax.custom_vjp(lambda x: x)
        f.defvjp(lambda x: (x, x), lambda x, g: (rule(x, g),))
        return separable(lambda y: 5 * f(y[0]), 1).value_and_grad([3.0])[1][0]

    assert [slope(lambda x, g: 2 * x), slope(lambda x, g: 2 * g)] == [6, 10]


# What inputs mean


TIMES = np.arange(10.0)
LINE = np.ma.masked_equal(np.where(TIMES == 3, -999, 2 + TIMES / 2), -999)


def line(p, sample):
    return p[0] + p[1] * sample[0] - sample[1]


@pytest.mark.parametrize(
    "build",
    [
        lambda: ResidualGroup(line, [[0, 1]] * 10, params=(TIMES, LINE)),
        lambda: ResidualGroup(line, [[0, 1]], args=(TIMES, LINE)),
        lambda: ElementGroup(abs, np.ma.masked_equal([[0], [1]], 1)),
        lambda: ElementGroup(abs, [range(10)], transform=[LINE]),
        lambda: Problem([ElementGroup(abs, [[0]])], 10, lower=LINE),
        lambda: Problem([ElementGroup(abs, [[0]])], 10, fixed=LINE > 4),
        lambda: psjax.ConstraintGroup(abs, [[0]] * 10, lower=LINE, upper=None),
        lambda: psjax.minimize(separable(abs, 10), LINE),
        lambda: Problem.from_function(jnp.sum, {"line": LINE}),
        lambda: psjax.ldl(scipy.sparse.eye_array(10)).solve(LINE),
    ],
)
def test_a_mask_is_not_dropped(build):
    with pytest.raises(ValueError, match=r"1 of its entries masked.*data\[~data.mask\]"):
        build()


def test_a_masked_array_is_read_if_nothing_is_masked_and_jax_refuses_one_in_a_plain_function():
    kept = ~LINE.mask
    group = ResidualGroup(line, [[0, 1]] * 9, params=(TIMES[kept], LINE[kept]))
    assert_allclose(solution(Problem([group], 2)), [2, 0.5])
    with pytest.raises(TypeError, match="masked arrays.*filled"):
        through_scipy(lambda p, y: jnp.sum(line(p, (TIMES, y)) ** 2), [0, 0], args=(LINE,))


def test_dates_are_not_taken_for_numbers():
    with pytest.raises(TypeError, match="x0 must be an array of real numbers.*datetime"):
        psjax.minimize(separable(abs, 1), np.array(["2020-01-01"], "datetime64[D]"))


LARGE = np.array([3, 50_000, 4], np.int32)


@pytest.mark.parametrize(
    "build",
    [
        lambda: separable(lambda y, k: (y[0] - k**2) ** 2, params=LARGE),
        lambda: separable(lambda y, k: (y[0] - k[0] * k[1]) ** 2, params=np.c_[LARGE, LARGE]),
        lambda: separable(lambda y, k: (y[0] - k @ k) ** 2, args=LARGE),
        lambda: separable(lambda y, i, k: y[0] * k[i] ** 2, params=[0, 0, 1], args=LARGE),
        lambda: separable(lambda y, k: y[0] * jnp.maximum(k, 0) ** 2, params=LARGE),
        lambda: separable(lambda y, k: (y[0] - (k - 9)) ** 2, params=np.uint8([200, 5, 99])),
        lambda: separable(
            lambda y, k: jax.lax.cond(y[0] > 0, lambda: y[0], lambda: y[0] * (k * k)), params=LARGE
        ),
        lambda: Problem.from_function(
            lambda x: jnp.sum((x - jnp.asarray(LARGE) ** 2) ** 2), np.zeros(3)
        ),
    ],
)
def test_integers_that_overflow_get_a_warning(build):
    with pytest.warns(RuntimeWarning, match="int(32|8) cannot hold.*astype") as caught:
        build()
    assert len(caught) == 1


def test_integers_that_fit_get_none_and_still_index():
    separable(lambda y, k: y[0] * jnp.arange(100.0)[k], params=np.int8([0, 99, 5]))
    separable(lambda y, k: y[0] * jnp.where(k > 0, k - 1, 0), params=np.uint8([0, 99, 5]))
    table, rows = jnp.arange(9.0), np.int32([[50_000, 1], [7, 2], [-9, -1]])
    problem = separable(lambda y, k: (y[0] - k[0] - table[k[1] ** 2]) ** 2, params=rows)
    assert_allclose(solution(problem), [50_001, 11, -8])
    assert_allclose(
        solution(separable(lambda y, k: (y[0] - k**2) ** 2, params=[3, 50_000, 4]))[1], 25e8
    )


def agrees_with_jax(f, x, rtol=1e-12):
    """As one element, and as a plain function."""
    with jax.enable_x64(True):
        value, gradient = jax.jit(jax.value_and_grad(f))(x)
        hessian = jax.jit(jax.hessian(f))(x)
    for problem in (
        Problem([ElementGroup(f, [range(len(x))])], len(x)),
        Problem.from_function(f, x),
    ):
        ours = *problem.value_and_grad(x), problem.hessian(x).to_scipy().toarray()
        for found, expected in zip(ours, (value, gradient, hessian), strict=True):
            assert_allclose(found, expected, rtol=rtol, atol=rtol)


@pytest.mark.parametrize("n", [3, 12])
@pytest.mark.parametrize(
    "moved",
    [
        lambda x: jnp.concatenate([x[:0], x]),
        lambda x: jnp.roll(x, 0),
        lambda x: jnp.delete(x, 0),
        lambda x: x + jnp.sum(jnp.sin(x[2:2])),
    ],
)
def test_empty_slices(moved, n):
    agrees_with_jax(lambda x: jnp.sum(jnp.cosh(moved(x) - 1)), np.linspace(0, 1, n))


def test_jaxs_own_conjugate_gradients():
    def f(x):
        return jnp.sum(jax.scipy.sparse.linalg.cg(lambda v: 2 * v, jnp.sin(x))[0] ** 3)

    agrees_with_jax(f, np.linspace(0.1, 1, 10))


def small(x):
    return (100 * x).astype(np.int8)


@pytest.mark.parametrize(
    "term",
    [
        lambda x: jnp.dot(small(x[:3]), small(x[1:4]), preferred_element_type=np.int32),
        lambda x: small(x[:3]) @ small(x[1:4]),
        lambda x: np.full(3, 5, np.int8) @ small(x[:3]),
        lambda x: (x[:3] > 0) @ (x[1:4] > 0),
        lambda x: np.ones(3, bool) @ (x[:3] > 0),
        lambda x: jnp.dot(*[x[:4].astype(jnp.bfloat16)] * 2, preferred_element_type=np.float32),
        lambda x: x[0].astype(np.float16),
    ],
)
def test_products_in_small_types_mean_what_they_do_in_jax(term):
    agrees_with_jax(lambda x: x @ x + term(x) * x[5], np.linspace(0.31, 1.07, 12), rtol=1e-6)


@pytest.mark.parametrize("solve", [jax.scipy.linalg.solve_triangular, jnp.linalg.solve])
def test_a_solve_is_not_linear_in_its_matrix(solve):
    def inverse(y):  # about Σ 1/aᵢᵢ
        return solve(y.reshape(5, 5), np.ones(5)).sum()

    start = np.eye(5).ravel()
    row = psjax.ConstraintGroup(inverse, [range(25)], lower=None, upper=2.5)
    problem = Problem(
        [ElementGroup(lambda y: y @ y, [range(25)])], 25, fixed=start == 0, constraints=[row]
    )
    result = psjax.minimize(problem, start)
    assert result.success
    assert_allclose(result.x, 2 * start, atol=1e-6)
    # The Lagrangian's curvature is 2 + 2λ/a³, with λ = 16.
    assert_allclose(result.hessian.diagonal()[start > 0], 6, rtol=1e-5)


def test_the_operation_whose_derivative_is_nan_is_named():
    t = np.linspace(0, 4, 21)

    def f(p):
        return jnp.sum((jnp.exp(-((t / p[0]) ** p[1])) - np.exp(-((t / 1.5) ** 0.7))) ** 2)

    result = through_scipy(f, [1, 2.5])
    assert result.status == "stalled" and "jnp.where" not in result.message
    assert "The derivative of pow(0, " in result.message
    with pytest.raises(ValueError, match=r"gradient is .*The derivative of pow\(0, 0.5\)"):
        through_scipy(f, [1, 0.5])
    with pytest.raises(ValueError, match=r"derivative of sqrt\(-1\).*Both branches of a jnp.where"):
        through_scipy(lambda x: jnp.where(x > 0, jnp.sqrt(x), 0).sum(), [1, -1])


# SciPy's forms


def distance(x):
    return ((x - 1) ** 2).sum()


@pytest.mark.parametrize(
    "options",
    [
        {
            "constraints": [
                {"type": "ineq", "fun": lambda x, a, b: a * x[0] - b, "args": np.array([2, 6])}
            ]
        },
        {"bounds": [(2, 3)]},
        {"bounds": [(2, None)], "constraints": {"type": "eq", "fun": lambda x: x[0] - 4}},
        {"bounds": [(np.array([2]), np.array([3])), (None, np.array([0]))]},
    ],
)
def test_scipys_forms_mean_what_they_do_to_slsqp(options):
    theirs = scipy.optimize.minimize(distance, [0, 0], method="SLSQP", **options)
    assert_allclose(through_scipy(distance, [0, 0], **options).x, theirs.x, atol=1e-6)


def test_a_lone_pair_of_bounds_and_an_array_that_the_function_takes_whole():
    assert_allclose(through_scipy(distance, [0, 0], bounds=[2, None]).x, 2)
    row = {"type": "ineq", "fun": lambda x, least: x - least, "args": np.array([2, 6])}
    assert_allclose(through_scipy(distance, [0, 0], constraints=row).x, [2, 6], atol=1e-6)


def test_an_empty_linear_constraint_has_no_rows():
    empty = scipy.optimize.LinearConstraint(np.zeros((0, 2)), [], [])
    assert_allclose(through_scipy(distance, [0, 0], constraints=empty).x, 1)
    result = through_scipy(
        distance, [0, 0], constraints=[empty, scipy.optimize.LinearConstraint([1, 1], 4)]
    )
    assert_allclose(result.x, 2, atol=1e-6)
    assert [each.shape for each in result.multipliers] == [(0,), (1,)]


def test_a_callback_of_two_arguments_gets_the_state_and_may_stop_the_run():
    seen = []

    def callback(xk, state):
        assert_array_equal(xk, state.x)
        seen.append(state.nit)
        return state.nit == 2

    assert not through_scipy(lambda x: jnp.cosh(x).sum(), [5, 6], callback=callback).success
    assert seen == [1, 2]


def test_the_multiplier_of_an_inequality_has_the_opposite_sign_to_slsqps():
    row = {"type": "ineq", "fun": lambda x: x[0] - 1}
    (multipliers,) = through_scipy(lambda x: x @ x, [3, 3], constraints=row).multipliers
    assert_allclose(multipliers, [-2], atol=1e-6)
