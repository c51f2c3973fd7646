"""Variables on manifolds, against closed forms, dense JAX, and a row for each norm."""

import itertools
import pickle

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import psjax
from psjax import ConstraintGroup, ElementGroup, LieGroup, Problem, ResidualGroup, Sphere, study

PAIRS = np.array(list(itertools.combinations(range(12), 2)))
ICOSAHEDRON = 49.165253058
EACH, SINGLE, CHAIN = np.arange(6), np.c_[:6], np.c_[:5, 1:6]
UPHILL = np.array([2, -1, 2]) / 3
FIELDS = np.random.default_rng(1).normal(size=(6, 3))


def unit(v):
    return v / (v**2).sum(axis=-1, keepdims=True) ** 0.5


def directions(*shape, seed=0):
    return unit(np.random.default_rng(seed).normal(size=shape))


def repulsion(y):
    return 1 / jnp.linalg.norm(y[0] - y[1])


def charges(**options):
    return Problem([ElementGroup(repulsion, PAIRS)], (12, 3), manifold=Sphere(), **options)


def spin_groups(fields=FIELDS):
    return [
        ElementGroup(lambda s, field: -s[0] @ field, SINGLE, params=fields),
        ElementGroup(lambda s: -0.3 * s[0] @ s[1] + 0.1 * jnp.cross(s[0], s[1])[2], CHAIN),
    ]


def spins(fields=FIELDS, **options):
    return Problem(spin_groups(fields), (6, 3), manifold=Sphere(), **options)


def with_norm_rows(fields=FIELDS, constraints=()):
    norms = ConstraintGroup(lambda s: s[0] @ s[0] - 1, SINGLE)
    return Problem(spin_groups(fields), (6, 3), constraints=[norms, *constraints])


class Turn:
    """The rotations of the plane, written as jaxlie would."""

    tangent_dim, parameters_dim = 1, 2

    def __init__(self, pair):
        self.pair = pair

    @classmethod
    def exp(cls, angle):
        return cls(jnp.concatenate([jnp.cos(angle), jnp.sin(angle)]))

    def __matmul__(self, other):
        (a, b), (c, d) = self.pair, other.pair
        return Turn(jnp.stack([a * c - b * d, a * d + b * c]))

    def normalize(self):
        return Turn(unit(self.pair))

    def parameters(self):
        return self.pair


@settings(max_examples=30)
@given(seed=st.integers(0, 10**6), size=st.integers(2, 4), length=st.sampled_from([1e-9, 0.009, 2]))
def test_a_step_on_a_sphere_is_an_angle_in_an_orthonormal_basis(seed, size, length):
    point, step = directions(size, seed=seed), length * directions(size - 1, seed=seed + 1)
    with jax.enable_x64(True):
        moved = np.asarray(Sphere().retract(point, step))
        basis = np.asarray(jax.jacfwd(Sphere().retract, 1)(point, 0 * step))
    assert_allclose(basis.T @ np.c_[basis, point], np.eye(size - 1, size), atol=1e-14)
    expected = np.cos(length) * point + np.sin(length) * basis @ step / length
    assert_allclose(moved, expected, atol=1e-14)


@pytest.mark.parametrize(
    "options",
    [{"hessian": name} for name in ("exact", "bfgs", "sr1", "lbfgs", "finite-difference")]
    + [{"solver": "pcg"}, {"preset": "sbmin"}, {"preset": "sbmin", "hessian": "sr1"}],
    ids=str,
)
def test_twelve_charges_form_an_icosahedron(options):
    result = psjax.minimize(charges(), directions(12, 3), **options)
    assert result.success and result.fun == pytest.approx(ICOSAHEDRON, abs=1e-9)
    assert result.x.shape == (12, 3) and result.jac.shape == (12, 2)
    assert_allclose(np.linalg.norm(result.x, axis=1), 1, atol=1e-15)


def test_exact_hessians_converge_quadratically():
    solution = psjax.minimize(spins(), unit(FIELDS)).x
    start = unit(solution + 0.1 * directions(6, 3))
    errors = psjax.minimize(spins(), start, hessian="exact").history.projected_gradient
    errors = errors[errors > 1e-14]
    assert len(errors) > 1 and errors[-1] < 1e-5 and (errors[1:] < 10 * errors[:-1] ** 2).all()


def mixed(y):
    return jnp.sin(y["spin"][0] @ y["spin"][1] + y["size"]) * y["turn"][0] + y["place"] @ y["turn"]


@pytest.mark.parametrize("form", ["named", "plain function", "long sum", "transform"])
def test_derivatives_are_those_of_the_function_of_the_step(form, x64):
    rng = np.random.default_rng(0)
    x = {"place": rng.normal(size=(2, 2)), "size": rng.normal(size=5)}
    x |= {"spin": directions(6, 3), "turn": directions(2, 2)}
    indices = {"spin": CHAIN, "size": EACH[:5], "turn": EACH[:5] % 2, "place": EACH[:5] // 3}
    manifold = {"spin": Sphere(), "turn": LieGroup(Turn)}
    shapes = jax.tree.map(np.shape, x)

    def f(x):
        total = jax.vmap(mixed)({name: x[name][indices[name]] for name in indices}).sum()
        return total**2 if form == "long sum" else total

    if form == "plain function":
        problem = Problem.from_function(f, x, manifold=manifold)
    elif form == "transform":
        x, manifold = {"spin": x["spin"]}, {"spin": Sphere()}
        group = ElementGroup(lambda d: jnp.sum(d**4), CHAIN, transform=[[1, -1]])
        problem = Problem([group], (6, 3), manifold=Sphere())

        def f(x):
            return jnp.sum(jnp.diff(x["spin"], axis=0) ** 4)
    else:
        group = ElementGroup(mixed, indices, outer=jnp.square if form == "long sum" else None)
        problem = Problem([group], shapes, manifold=manifold)

    def of_step(vector):
        step = problem.unravel(vector)
        step = {"spin": step} if form == "transform" else step
        moves = {name: jax.vmap(each.retract) for name, each in manifold.items()}
        return f({name: moves.get(name, jnp.add)(x[name], step[name]) for name in x})

    point = x["spin"] if form == "transform" else x
    hessian, (value, gradient) = problem.hessian(point), problem.value_and_grad(point)
    zero = np.zeros(hessian.shape[0])
    assert_allclose(value, f(x), rtol=1e-13)
    expected = problem.unravel(jax.grad(of_step)(zero))
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-12), gradient, expected)
    assert_allclose(hessian @ np.eye(len(zero)), jax.hessian(of_step)(zero), atol=1e-11)


def test_a_bounded_length_beside_a_direction():
    """The nearest vector of length at most 1 to each field."""
    group = ResidualGroup(
        lambda y, field: y["length"] * y["way"] - field,
        {"length": EACH, "way": EACH},
        params=FIELDS,
    )
    problem = Problem(
        [group],
        {"length": 6, "way": (6, 3)},
        {"length": 0},
        {"length": 1},
        manifold={"way": Sphere()},
    )
    result = psjax.minimize(problem, {"length": np.ones(6), "way": unit(FIELDS + 0.4)})
    assert result.success
    assert_allclose(result.x["way"], unit(FIELDS), atol=1e-9)
    assert_allclose(result.x["length"], np.minimum(np.linalg.norm(FIELDS, axis=1), 1), atol=1e-9)


def test_a_fixed_row_keeps_its_bits():
    start, fixed = directions(12, 3), np.arange(12)[:, None] == 4
    result = psjax.minimize(charges(fixed=fixed), start)
    assert result.fun == pytest.approx(ICOSAHEDRON, abs=1e-9)
    assert_array_equal(result.x[4], start[4])


def test_one_point_finds_the_lowest_eigenvector():
    a = np.diag(np.arange(1.0, 9)) + np.eye(8, k=1) + np.eye(8, k=-1)
    problem = Problem.from_function(lambda v: v @ a @ v, directions(8), manifold=Sphere())
    result, values = psjax.minimize(problem, directions(8)), np.linalg.eigvalsh(a)
    assert result.success and result.fun == pytest.approx(values[0], rel=1e-12)
    found = np.linalg.eigvalsh(result.hess_inv.blocks())
    assert_allclose(found[::-1], 1 / (2 * (values[1:] - values[0])), rtol=1e-7)


def test_a_start_at_a_maximum_is_left():
    fields = np.tile([0.0, 0, 1], (6, 1))
    result = psjax.minimize(spins(fields), -fields)
    assert result.success
    assert_allclose(result.x, fields, atol=1e-7)


@pytest.mark.parametrize(
    "options",
    [{}, {"solver": "pcg"}, {"hessian": "bfgs"}, {"hessian": "sr1", "solver": "pcg"}],
    ids=str,
)
def test_constraints_on_directions(options):
    rows = [
        ConstraintGroup(lambda s: s[0] @ s[1], CHAIN, lower=0.2, upper=None),
        ConstraintGroup(lambda s: s[0, 2], SINGLE, rows=0 * EACH, lower=1, upper=1),
    ]
    result = psjax.minimize(spins(constraints=rows), unit(FIELDS), **options)
    expected = psjax.minimize(with_norm_rows(constraints=rows), result.x)
    assert result.success and expected.success
    assert_allclose(result.x, expected.x, atol=1e-5)
    for ours, theirs in zip(result.multipliers, expected.multipliers[1:], strict=True):
        assert_allclose(ours, theirs, atol=1e-4)


@pytest.mark.parametrize("constrained", [False, True])
def test_under_jit_vmap_and_grad(constrained, x64):
    rows = [
        ConstraintGroup(lambda s: s[0, 2], SINGLE, rows=0 * EACH, lower=1, upper=1)
    ] * constrained

    def solution(fields):
        return psjax.minimize(spins(fields, constraints=rows), unit(FIELDS)).x

    change, h = directions(6, 3, seed=3), 1e-5
    up, down = (solution(FIELDS + s * change) for s in (h, -h))
    weights = directions(6, 3, seed=4)
    both = jax.value_and_grad(lambda fields: jnp.vdot(weights, solution(fields)))
    values, gradients = jax.jit(jax.vmap(both))(np.stack([FIELDS, FIELDS + h * change]))
    assert_allclose(values[1], np.vdot(weights, up), atol=1e-8)
    assert_allclose(np.vdot(gradients[0], change), np.vdot(weights, up - down) / (2 * h), rtol=1e-4)


def test_the_derivative_with_respect_to_a_fixed_point(x64):
    def solution(angle):
        start = jnp.asarray(unit(FIELDS)).at[0].set(jnp.array([jnp.cos(angle), jnp.sin(angle), 0]))
        result = psjax.minimize(spins(fixed=EACH[:, None] == 0), start)
        return jnp.append(result.x[:2], result.fun)

    expected = (solution(0.3 + 1e-5) - solution(0.3 - 1e-5)) / 2e-5
    assert_allclose(jax.jacfwd(solution)(0.3), expected, atol=1e-6)


def test_in_single_precision_with_updates():
    solve = jax.jit(lambda start: psjax.minimize(spins(), start, hessian="bfgs"))
    result, expected = solve(unit(FIELDS)), psjax.minimize(with_norm_rows(), unit(FIELDS))
    assert result.success and result.x.dtype == np.float32
    assert_allclose(result.x, expected.x, atol=2e-3)


def test_every_point_that_an_element_sees_is_on_the_sphere_after_thousands_of_steps():
    def height(y):
        """A point off the sphere would be far lower, and so would be taken."""
        return jnp.where(abs(y[0] @ y[0] - 1) < 2e-15, y[0] @ UPHILL, -1e9)

    problem = Problem([ElementGroup(height, [[0]])], (1, 3), manifold=Sphere())
    result = psjax.minimize(
        problem, unit(UPHILL + 0.1)[None], max_step=lambda x, step: 1e-3 / np.linalg.norm(step)
    )
    assert result.success and result.nit > 2000 and result.fun == pytest.approx(-1)


@pytest.mark.parametrize(
    "options", [{}, {"hessian": "sr1"}, {"solver": "pcg", "hessian": "lbfgs"}], ids=str
)
def test_a_resumed_run_has_the_same_iterates(options, compiled, tmp_path):
    start, file = directions(12, 3), tmp_path / "run.npz"
    whole = psjax.minimize(charges(), start, checkpoint=tmp_path / "whole.npz", **options)
    psjax.minimize(charges(), start, checkpoint=file, max_iterations=4, **options)
    resumed = psjax.minimize(charges(), start, checkpoint=file, **options)
    assert resumed.success
    assert_allclose(resumed.history.fun[:10], whole.history.fun[:10], rtol=1e-12)
    with pytest.raises(ValueError, match="another problem"):
        psjax.minimize(Problem(charges().groups, (12, 3)), start, checkpoint=file, **options)


def test_a_resumed_run_under_constraints(compiled, tmp_path):
    rows = [ConstraintGroup(lambda s: s[0] @ s[1], CHAIN, lower=0.2, upper=None)]
    for solver in ("auto", "pcg"):
        options = {"solver": solver, "checkpoint": tmp_path / f"{solver}.npz"}
        whole = psjax.minimize(spins(constraints=rows), unit(FIELDS), solver=solver)
        psjax.minimize(spins(constraints=rows), unit(FIELDS), max_iterations=3, **options)
        resumed = psjax.minimize(spins(constraints=rows), unit(FIELDS), **options)
        assert_allclose(resumed.history.fun, whole.history.fun, rtol=1e-9)


def test_results_and_problems_can_be_pickled_and_studied():
    problem = cloudpickle.loads(cloudpickle.dumps(spins()))
    result = pickle.loads(pickle.dumps(psjax.minimize(problem, unit(FIELDS))))
    assert result.hess_inv.blocks().shape == (6, 2, 2) and problem.manifold == Sphere()
    assert psjax.minimize(problem, result, hessian="bfgs").nit <= 1
    runs = study.run(
        [study.Case.of("spins", problem, unit(FIELDS))], [study.Method("sr1", hessian="sr1")]
    )
    assert runs[0].success and runs[0].fun == pytest.approx(result.fun, rel=1e-9)


def test_rotations_are_averaged_as_scipy_does(jaxlie):
    rotations = Rotation.from_rotvec(0.5 * FIELDS + [0, 0, 3])
    group = ResidualGroup(
        lambda q, matrix: jaxlie.SO3(q[0]).as_matrix() - matrix,
        0 * SINGLE,
        params=rotations.as_matrix(),
    )
    result = psjax.minimize(Problem([group], (1, 4), manifold=LieGroup(jaxlie.SO3)), [[1, 0, 0, 0]])
    assert result.success
    assert (
        Rotation.from_quat(np.roll(result.x[0], -1)).inv() * rotations.mean()
    ).magnitude() < 1e-8


def test_the_covariance_of_a_chain_of_poses_is_carried_by_the_adjoint(jaxlie, x64):
    """Each pose is the last one times a step with noise, so C' = A C Aᵀ + I for A = Ad(step⁻¹)."""
    group, step = jaxlie.SE2, jaxlie.SE2.exp(np.array([1.0, 0.2, 0.9]))
    edges = ResidualGroup(
        lambda y: (step.inverse() @ group(y[0]).inverse() @ group(y[1])).log(), CHAIN
    )
    problem = Problem([edges], (6, 4), manifold=LieGroup(group), fixed=EACH[:, None] == 0)
    result = psjax.minimize(problem, np.tile([1.0, 0, 0, 0], (6, 1)), hessian="gauss-newton")
    adjoint, expected = np.asarray(step.inverse().adjoint()), [np.zeros((3, 3))]
    for _ in CHAIN:
        expected.append(adjoint @ expected[-1] @ adjoint.T + np.eye(3))
    assert result.success
    assert_allclose(result.hess_inv.blocks(), expected, atol=1e-6)


def test_a_start_from_a_text_file_is_put_onto_the_manifold():
    start = directions(12, 3)
    result = psjax.minimize(charges(), start.round(3), max_iterations=0)
    assert_allclose(result.x, unit(start.round(3)), atol=1e-15)


@pytest.mark.parametrize("row", [[0, 0, 2.0], [0, 0, 0]])
def test_a_start_that_is_far_off_is_refused_by_its_row(row, x64):
    start = directions(12, 3)
    start[7] = row
    with pytest.raises(ValueError, match=r"x\[7\] is not on its manifold"):
        psjax.minimize(charges(), start)
    assert (
        jax.jit(lambda x: psjax.minimize(charges(), x))(start).status == psjax.Status.INVALID_START
    )


def test_bounds_and_partly_fixed_rows_are_refused_by_their_row():
    lower, fixed = np.full((12, 3), -np.inf), np.zeros((12, 3), bool)
    lower[3, 2], fixed[5, 0] = 0, True
    with pytest.raises(ValueError, match=r"x\[3\] lies on a manifold, and so cannot have a bound"):
        charges(lower=lower)
    with pytest.raises(ValueError, match=r"x\[5\] lies on a manifold, and so must be fixed whole"):
        charges(fixed=fixed)


class Misshapen(psjax.Manifold):
    dimension = 2

    def retract(self, point, step):
        return point[:2] + step


@pytest.mark.parametrize(
    ("manifold", "error", "words"),
    [
        (Sphere, TypeError, r"write Sphere\("),
        ("sphere", TypeError, "must be psjax.Sphere"),
        ({"x": Sphere()}, TypeError, "one array"),
        (LieGroup(Turn), ValueError, "Turn has 2 coordinates, not 3"),
        (Misshapen(), TypeError, r"into one of shape \(2,\)"),
    ],
)
def test_a_bad_manifold_is_refused(manifold, error, words):
    with pytest.raises(error, match=words):
        Problem(spin_groups(), (6, 3), manifold=manifold)


def test_a_group_that_lacks_a_method_and_a_name_that_is_unknown_are_refused():
    with pytest.raises(TypeError, match="has no tangent_dim"):
        LieGroup(Rotation)
    with pytest.raises(ValueError, match="spinn"):
        Problem(
            [ElementGroup(lambda y: y["spin"][0], {"spin": EACH})],
            {"spin": (6, 3)},
            manifold={"spinn": Sphere()},
        )


@pytest.mark.parametrize("size", [3, 8])
@pytest.mark.parametrize("is_on_sphere", [True, False])
def test_a_rayleigh_quotient_with_an_indefinite_matrix(size, is_on_sphere):
    for seed in range(4):
        a = np.random.default_rng(seed).normal(size=(size, size))
        a, x0 = a + a.T if seed % 2 else -a @ a.T, directions(1, size, seed=seed)
        group = ElementGroup(lambda y, a: y[0] @ a @ y[0], [[0]], args=a)
        problem = Problem([group], x0.shape, manifold=Sphere())
        if not is_on_sphere:
            group = ElementGroup(lambda y, a: (u := unit(y[0])) @ a @ u, [[0]], args=a)
            problem = Problem([group], x0.shape)
        result = psjax.minimize(problem, x0, max_iterations=50)
        assert result.success and result.fun == pytest.approx(np.linalg.eigvalsh(a)[0])


class Probabilities(psjax.Manifold):
    dimension = 2

    def retract(self, point, step):
        weights = abs(point) * jnp.exp(jnp.append(step, 0))
        return weights / weights.sum()


@pytest.mark.parametrize("hessian", ["auto", "exact"])
@pytest.mark.parametrize(
    "start", [[0.001, 0.043, 0.956], [0.98, 0.01, 0.01], [0.395, 0.006, 0.601]]
)
def test_a_step_does_not_land_where_the_retraction_is_flat(start, hessian):
    target = np.array([0.19, 0.69, 0.12])
    group = ResidualGroup(lambda y: y[0] - target, [[0]])
    problem = Problem([group], (1, 3), manifold=Probabilities())
    assert_allclose(psjax.minimize(problem, [start], hessian=hessian).x, [target], atol=1e-7)


class Given(psjax.Manifold):
    function: object
    dimension = 2

    def retract(self, point, step):
        return self.function(point, step)


@pytest.mark.parametrize("length", [1e-14, 1, 1e14])
def test_a_straight_direction_keeps_the_unit_of_its_coordinates(length):
    times = np.linspace(0, 2, 9)
    data = 3 * np.exp(-times) + 0.01 * np.cos(7 * times)
    group = ResidualGroup(lambda y: (u := y[0] / length)[0] * jnp.exp(-u[1] * times) - data, [[0]])
    found, expected = (
        psjax.minimize(Problem([group], (1, 2), manifold=each), length * np.array([[1.0, 2]])).x
        for each in (Given(jnp.add), None)
    )
    assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.parametrize(
    "retract",
    [
        lambda p, s: unit(p + jnp.sinc(jnp.linalg.norm(s)) * jnp.append(s, 0)),
        lambda p, s: unit(p + jnp.append(s * s, 0)),
    ],
)
def test_a_retraction_without_a_derivative_is_named(retract):
    with pytest.raises(ValueError, match=r"at x\[0\], a derivative of the retraction"):
        psjax.minimize(Problem(spin_groups(), (6, 3), manifold=Given(retract)), directions(6, 3))


def test_a_start_is_judged_by_the_size_of_its_manifold():
    small = Given(lambda p, s: 1e-3 * Sphere().retract(p, s))
    with pytest.raises(ValueError, match=r"x\[0\] is not on its manifold"):
        psjax.minimize(Problem(spin_groups(), (6, 3), manifold=small), 1e-2 * directions(6, 3))


def test_ravel_takes_a_tangent_vector():
    problem, step = spins(), directions(6, 2)
    assert_array_equal(problem.unravel(problem.ravel(step)), step)
    with pytest.raises(ValueError, match="shape"):
        problem.value(step)


def test_an_update_satisfies_the_secant_equation_in_the_new_tangent_space():
    group = ElementGroup(lambda y: jnp.sin(y[0] @ UPHILL) + y[0] @ y[1] * y[1, 0], [[0, 1]])
    problem, x, steps = Problem([group], (2, 3), manifold=Sphere()), directions(2, 3), []
    options = {"hessian": "sr1", "max_iterations": 1, "max_step": lambda _, s: steps.append(s) or 1}
    result = psjax.minimize(problem, x, **options)
    with jax.enable_x64(True):
        slopes = jax.jacfwd(jax.vmap(Sphere().retract), 1)
        old, new = slopes(x, steps[-1]), slopes(result.x, 0 * steps[-1])
    transport = np.linalg.lstsq(np.reshape(new, (6, 4)), np.reshape(old, (6, 4)))[0]
    carried = np.linalg.solve(transport.T, problem.value_and_grad(x)[1].ravel())
    assert_allclose(result.hessian @ (transport @ steps[-1].ravel()), result.jac.ravel() - carried)


def test_the_derivative_of_a_gradient_that_a_constraint_balances():
    rows = [ConstraintGroup(lambda s: s[0] @ UPHILL - 0.2, SINGLE[:2])]

    def jac(t):
        problem = spins(FIELDS + t * FIELDS[::-1], constraints=rows)
        return psjax.minimize(problem, unit(FIELDS), gtol=1e-11).jac

    with jax.enable_x64(True):
        found = jax.jvp(jac, (0.0,), (1.0,))[1]
    assert_allclose(found, (jac(1e-4) - jac(-1e-4)) / 2e-4, atol=1e-5)


def test_a_return_to_the_start_follows_the_arcs_that_were_allowed():
    rows = [ConstraintGroup(lambda s: s[0, 2], [[0]], lower=1.5, upper=None)]
    group, arcs, points = ElementGroup(lambda s: s[0] @ FIELDS[0], [[0]]), [], []
    psjax.minimize(
        Problem([group], (1, 3), manifold=Sphere(), constraints=rows),
        directions(1, 3, seed=2),
        solver="pcg",
        max_step=lambda x, step: arcs.append((x[0], unit(step[0]))) or 1,
        callback=lambda snapshot: points.append(snapshot.x[0]),
    )
    starts, ways = map(np.array, zip(*arcs, strict=True))
    with jax.enable_x64(True):
        normals = np.cross(starts, jax.vmap(Sphere().retract)(starts, ways))
    assert abs(normals @ np.transpose(points)).min(axis=0).max() < 1e-9
