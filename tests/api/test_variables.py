"""Named variables and pytrees."""

import pickle

import cloudpickle
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose, assert_array_equal

import psjax
from psjax import ElementGroup, Problem, ResidualGroup

RNG = np.random.default_rng(0)
SHAPE = {"point": (20, 3), "camera": (4, 2, 3), "gain": ()}
CAMERA_OF, POINT_OF = np.tile(np.arange(4), 20), np.repeat(np.arange(20), 4)
PAIRS = np.c_[np.arange(20), np.r_[0, np.arange(19)]]  # The first pair reads one row twice.
PIXELS = RNG.normal(size=(80, 2))
START = {name: RNG.normal(size=shape) for name, shape in SHAPE.items()}


def seen(v, pixel):
    return v["camera"] @ v["point"] - v["gain"] * pixel


def smooth(v):
    return jnp.sum(v["point"] ** 4) + (v["gain"] - 1) ** 2


def build(pixels=PIXELS, **options):
    groups = [
        ResidualGroup(seen, {"point": POINT_OF, "camera": CAMERA_OF, "gain": 0}, params=pixels),
        ElementGroup(smooth, {"point": PAIRS, "gain": 0}, transform={"point": [[1, -1]]}),
        ElementGroup(lambda v: jnp.sum((v["point"] - 1) ** 2), {"point": np.arange(20)}),
        ElementGroup(
            lambda v: jnp.sum(v["camera"] ** 2), {"camera": np.arange(4)}, outer=jnp.square
        ),
    ]
    return Problem(groups, SHAPE, **options)


def plain(x, pixels=PIXELS):
    images = jnp.einsum("mij,mj->mi", x["camera"][CAMERA_OF], x["point"][POINT_OF])
    energy = jnp.sum(jnp.diff(x["point"], axis=0) ** 4) + 20 * (x["gain"] - 1) ** 2
    priors = jnp.sum((x["point"] - 1) ** 2) + jnp.sum(x["camera"] ** 2) ** 2
    return jnp.sum((images - x["gain"] * pixels) ** 2) / 2 + energy + priors


def assert_trees_close(ours, theirs, **tolerances):
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    assert_allclose(
        *(np.hstack([*map(np.ravel, jax.tree.leaves(t))]) for t in (ours, theirs)), **tolerances
    )


def test_named_groups_have_the_derivatives_of_their_sum(x64):
    problem, (vector, unravel) = build(), ravel_pytree(START)
    assert problem.shape == SHAPE and problem.groups[0].indices["point"].shape == (80,)
    assert_array_equal(problem.ravel(START), vector)
    assert_trees_close(problem.unravel(vector), START)
    assert_trees_close(problem.value_and_grad(START), jax.jit(jax.value_and_grad(plain))(START))
    dense = jax.jit(jax.hessian(lambda v: plain(unravel(v))))(vector)
    assert_allclose(problem.hessian(START).to_scipy().toarray(), dense, atol=1e-10)


def test_bounds_masks_callbacks_and_checkpoints_use_the_names(tmp_path):
    problem = build(lower={"point": 0.9}, upper={"gain": 0.1}, fixed={"camera": np.arange(3) == 0})
    seen_x = []
    options = {"checkpoint": tmp_path / "run", "callback": lambda state: seen_x.append(state.x)}
    psjax.minimize(problem, START, max_iterations=2, **options)
    result = psjax.minimize(pickle.loads(cloudpickle.dumps(problem)), START, **options)
    assert result.success and result.x["gain"] == 0.1 and result.x["point"].min() == 0.9
    assert_array_equal(result.x["camera"][..., 0], START["camera"][..., 0])
    assert len(seen_x) == result.nit
    assert_trees_close(seen_x[-1], result.x)
    with jax.enable_x64(True):
        assert_trees_close(result.jac, jax.grad(plain)(result.x), atol=1e-9)
    assert psjax.minimize(problem, result).nit <= 1
    assert problem.unravel(result.hess_inv.diagonal())["gain"] == 0


def test_named_variables_under_jit_vmap_and_grad(x64):
    def fitted(data):
        groups = [
            ResidualGroup(lambda v, y: v["a"] + v["b"] - y, {"a": [0, 1], "b": 0}, params=data),
            ElementGroup(
                lambda v: v["b"] ** 2 / 2 + jnp.sum(v["a"] ** 2) / 2, {"a": [[0, 1]], "b": 0}
            ),
        ]
        problem = Problem(groups, {"a": 2, "b": ()}, lower={"b": data[0] - 9})
        return psjax.minimize(
            problem, {"a": jnp.zeros(2), "b": 0.0}, hessian="exact", solver="cg"
        ).x

    slopes = jax.jit(jax.vmap(jax.jacrev(fitted)))(np.array([[1.0, 2], [3, 5]]))
    a = np.array([[1.0, 0, 1], [0, 1, 1]])
    expected = np.linalg.solve(a.T @ a + np.eye(3), a.T)
    assert_allclose(slopes["a"], [expected[:2]] * 2, atol=1e-9)
    assert_allclose(slopes["b"], [expected[2]] * 2, atol=1e-9)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda: build().value({"point": 0}),
            r"a dict \{point: \(\)\}.*\{camera: \(4, 2, 3\), gain",
        ),
        (lambda: build().value(np.zeros(85)), r"an array of shape \(85,\).*point: \(20, 3\)"),
        (lambda: build().value(START | {"point": np.ones((3, 20))}), r"\(3, 20\).*\(20, 3\)"),
        (lambda: build(lower={"points": 0}), r"lower is a dict \{points.*point: \(20, 3\)"),
        (lambda: build(upper={"point": np.ones(20)}), r"point in upper has shape \(20,\)"),
        (lambda: build(lower={"point": np.eye(20, 3, -17)}, upper=0), r"for point\[17, 0\]"),
        (lambda: psjax.minimize(build(), START | {"gain": np.nan}), "gain in x0 is nan"),
        (
            lambda: psjax.minimize(build(np.where(POINT_OF == 17, np.nan, PIXELS.T).T), START),
            r"element 68, where camera\[0\] = .*, gain = .*, point\[17\] = ",
        ),
        (lambda: Problem([ElementGroup(smooth, {"p": [0]})], SHAPE), "reads 'p', but.*camera"),
        (
            lambda: Problem([ElementGroup(smooth, {"point": [20]})], SHAPE),
            "'point', row 0: index 20",
        ),
        (lambda: Problem([ElementGroup(jnp.sum, [[0]])], SHAPE), "indices must be a dict"),
        (lambda: Problem([ElementGroup(smooth, {"point": [0]})], 5), "shape must be a dict"),
        (lambda: ElementGroup(smooth, {"a": [0], "b": [0, 1]}), "'a': 1, 'b': 2"),
        (
            lambda: Problem([ElementGroup(lambda v: v["point"][3], {"point": [0]})], SHAPE),
            r"reads index 3 of y\['point'\]",
        ),
        (lambda: Problem([ElementGroup(jnp.sum, [[0]])], 1).value({"a": 0}), "dict.*an array"),
        (lambda: Problem.from_function(lambda x: (x @ x, x), np.ones(2)), "has_aux=True"),
        (lambda: Problem.from_function(jnp.sum, np.ones(2), has_aux=True), "must return a pair"),
    ],
)
def test_errors_name_the_variable_and_show_both_structures(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


def test_a_plain_function_of_a_dict_with_args_and_aux():
    def f(x, scale, label):
        energy = scale * jnp.sum(jnp.diff(x["u"]) ** 2) + jnp.sum((x["u"] - x["more"][0]) ** 2)
        return energy + (x["more"][0] - x["more"][1][0]) ** 2, {label: x["u"].mean()}

    x0 = {"u": np.zeros(30), "more": (0, [1.0])}
    problem = Problem.from_function(f, x0, {"more": (None, 2)}, 2, args=(3.0, "mean"), has_aux=True)
    assert max(group.indices.shape[1] for group in problem.groups) == 2
    result = psjax.minimize(pickle.loads(pickle.dumps(problem)), x0)
    assert result.success and isinstance(result.x["more"], tuple)
    assert_allclose(result.x["u"], 2)
    assert result.aux == {"mean": pytest.approx(2)}


class Model(eqx.Module):
    network: eqx.nn.MLP
    order: jax.Array
    power: int


def test_a_module_keeps_its_functions_and_integers():
    def loss(model):
        return jnp.sum((jax.vmap(model.network)(t[model.order]) - t**model.power) ** 2)

    t = np.linspace(-1, 1, 9)
    network = eqx.nn.MLP("scalar", "scalar", 3, 1, jnp.tanh, key=jax.random.key(0))
    start, t = Model(network, jnp.arange(9)[::-1], 2), jnp.asarray(t)
    problem = pickle.loads(pickle.dumps(Problem.from_function(loss, start)))
    result = psjax.minimize(problem, start, max_iterations=30)
    assert problem.size == 10 and result.x.power == 2 and result.jac.order is None
    assert result.fun < 1e-3 and loss(result.x) == pytest.approx(result.fun, abs=1e-6)
    with pytest.raises(ValueError, match="power in x0 is not a variable"):
        psjax.minimize(problem, Model(network, start.order, 3))


def test_traced_args_keep_the_function_whole_and_can_be_differentiated():
    def solved(c):
        problem = Problem.from_function(lambda x, c: (x["a"] - c**2) ** 2, {"a": 0.0}, args=(c,))
        return psjax.minimize(problem, {"a": 0.0}, solver="cg").x["a"]

    assert jax.grad(solved)(3.0) == pytest.approx(6)


SCALE = 1.0


def reads_a_global(x):
    return jnp.sum((x - SCALE) ** 2)


def test_a_pickled_function_whose_global_has_changed_is_refused(monkeypatch):
    data = pickle.dumps(Problem.from_function(reads_a_global, np.zeros(2)))
    assert pickle.loads(data).value(np.zeros(2)) == 2
    monkeypatch.setitem(globals(), "SCALE", 2.0)
    with pytest.raises(ValueError, match="reads a global whose value is now different"):
        pickle.loads(data)
