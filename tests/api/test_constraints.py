import cloudpickle
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint

import psjax
from psjax import ConstraintGroup, ElementGroup, Problem, study
from psjax._cli import main

PAIRS = np.c_[:3, 1:4]
ENERGY = ElementGroup(lambda y: y @ y, PAIRS, name="energy")


def gap(y):
    return y[1] - y[0]


def solve(group, **options):
    return psjax.minimize(Problem([ENERGY], 4, constraints=[group]), np.zeros(4), **options)


@pytest.mark.parametrize(
    ("fn", "arguments", "message"),
    [
        (gap, {"lower": 1}, "'gap': the limits leave no value: lower is 1.0.* 0 by default"),
        (gap, {"lower": [0, 2, 0], "upper": 1}, "'gap': the limits leave no value for row 1"),
        (gap, {"upper": np.nan}, "'gap': the limits leave no value"),
        (gap, {"upper": [1, 2]}, r"'gap': .* do not broadcast to the shape of the rows, \(3,\)"),
        (gap, {"rows": [0, 1]}, r"'gap': rows must have shape \(3,\)"),
        (gap, {"rows": [0, -1, 1]}, r"'gap': rows\[1\] is -1"),
        (gap, {"rows": [0, 0.5, 1]}, r"'gap': rows\[1\] is 0.5"),
        (gap, {"rows": [True, False, True]}, "'gap': rows must be integers"),
        (lambda y: y[0] < 1, {"name": "below"}, "'below': the function returns True or False"),
        (
            lambda y: jnp.log(y - 1),
            {"name": "log"},
            r"value is \[nan nan\] in constraint 'log', el",
        ),
        (
            lambda y: jnp.sqrt(y @ y),
            {"name": "norm"},
            "gradient is .* in constraint 'norm', element",
        ),
    ],
)
def test_bad_input_names_the_group(fn, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(ConstraintGroup(fn, PAIRS, **arguments))


def test_what_cannot_serve_constraints_is_refused():
    steps = ConstraintGroup(gap, PAIRS, lower=1, upper=1)
    with pytest.raises(ValueError, match="1988 report handles bounds but no other constraints"):
        solve(steps, preset="sbmin")
    with pytest.raises(TypeError, match=r"pass it in constraints=\["):
        Problem([ENERGY, steps], 4)
    with pytest.raises(TypeError, match="not available for a problem with constraints"):
        solve(steps).hess_inv  # noqa: B018


def test_a_feasible_point_needs_no_objective_and_an_empty_group_no_rows():
    groups = (
        ConstraintGroup(gap, PAIRS, lower=1, upper=1),
        ConstraintGroup(gap, np.zeros((0, 2), int)),
        ConstraintGroup(jnp.square, np.zeros((0, 2), int), upper=[1, 2]),
    )
    result = psjax.minimize(Problem([], 4, constraints=groups), np.zeros(4))
    assert result.success and [each.shape for each in result.multipliers[1:]] == [(0,), (0, 2)]
    assert_allclose(np.diff(result.x), 1)


def test_named_variables_with_several_rows_to_an_element():
    points = np.array([[1.0, 0], [-1, 0], [0, 0.5]])
    covers = ConstraintGroup(
        lambda y, p: jnp.stack([y["half"] - (p - y["centre"]), y["half"] + (p - y["centre"])]),
        {"centre": 0, "half": np.zeros(3, int)},
        params=points,
        upper=None,
    )
    size = ElementGroup(lambda y: y["half"], {"half": 0})
    problem = Problem([size], {"centre": (1, 2), "half": 1}, constraints=[covers])
    result = psjax.minimize(
        cloudpickle.loads(cloudpickle.dumps(problem)), {"centre": [[3, 3]], "half": [0]}
    )
    assert result.success and result.multipliers[0].shape == (3, 2, 2)
    assert_allclose([result.fun, result.x["centre"][0, 0]], [1, 0], atol=1e-7)
    assert_allclose(result.multipliers[0][:2, :, 0], -np.eye(2) / 2, atol=1e-6)
    assert "subject to <lambda>: 12 rows, 0 of them equalities" in repr(problem)


def test_the_data_of_a_constraint_can_be_replaced_in_its_problem():
    steps = ConstraintGroup(lambda y, rise: gap(y) - rise, PAIRS, params=np.ones(3))
    problem = Problem([ENERGY], 4, constraints=[steps])
    other = eqx.tree_at(lambda p: p.constraints[0].params, problem, np.arange(3.0))
    assert_allclose(np.diff(psjax.minimize(other, np.zeros(4)).x), [0, 1, 2], atol=1e-9)


def test_scipys_dicts_on_problem_71_of_hock_and_schittkowski():
    result = scipy.optimize.minimize(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [1, 5, 5, 1],
        method=psjax.scipy_method,
        bounds=[(1, 5)] * 4,
        constraints=[
            {"type": "ineq", "fun": lambda x, least: x.prod() - least, "args": (25,)},
            {"type": "eq", "fun": lambda x: x @ x - 40},
        ],
    )
    assert result.success and result.constraint_violation < 1e-7
    assert_allclose(result.x, [1, 4.7429996, 3.8211500, 1.3794083], atol=1e-6)
    assert_allclose(np.hstack(result.multipliers), [-0.55229366, 0.16146856], atol=1e-6)


@pytest.mark.parametrize("solver", ["auto", "pcg"])
def test_scipys_objects_have_their_structure_detected(solver):
    n, target = 30, np.sin(np.arange(30))

    def f(x):
        return ((x - target) ** 2).sum()

    def rows(x):
        return jnp.r_[x[1:] ** 2 + jnp.exp(x[:-1]) - 0.1 * x[1:] + 1, jnp.sum(x**4)]

    matrix, upper = scipy.sparse.eye_array(2, n, k=3), np.r_[np.full(n - 1, 3), 4]
    constraints = [NonlinearConstraint(rows, -np.inf, upper), LinearConstraint(matrix, 0.1, 0.1)]
    problem = Problem.from_function(f, np.zeros(n), constraints=constraints)
    result = psjax.minimize(problem, np.zeros(n), solver=solver)
    with jax.enable_x64():
        expected = scipy.optimize.minimize(
            f, np.zeros(n), method="SLSQP", constraints=constraints, tol=1e-13
        )
        assert_allclose(problem.constraint_values(result.x)[0], rows(result.x))
    assert "elements of up to 1 variables" in repr(problem).splitlines()[-2]
    assert result.success
    assert_allclose(result.x, expected.x, atol=1e-5)


def test_rows_that_cannot_be_split_stay_whole_and_right():
    def rows(x):
        return jnp.r_[x[:3] ** 2, jnp.sort(x[5:])[-1] + x[5:].sum()]

    start = np.linspace(1, 2, 40)
    with pytest.warns(psjax.StructureWarning, match="1 rows of a constraint stay whole"):
        problem = Problem.from_function(
            lambda x: x @ x, start, constraints=NonlinearConstraint(rows, 1, np.inf)
        )
    with jax.enable_x64():
        assert_allclose(problem.constraint_values(start[::-1])[0], rows(start[::-1]))


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        ({"type": "less", "fun": gap}, r'constraints\[0\] must be .* "eq" or "ineq"'),
        (LinearConstraint(np.ones(3), 0, 1), "a column for each of the 2 variables"),
        (NonlinearConstraint(gap, 0, 1, keep_feasible=True), "only bounds on the variables hold"),
        (
            NonlinearConstraint(np.linalg.norm, 0, 1),
            r"constraints\[0\]: .* Write it with jax.numpy",
        ),
    ],
)
def test_bad_scipy_constraints(constraint, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Problem.from_function(lambda x: x @ x, np.ones(2), constraints=constraint)


def test_a_study_records_the_violation_and_lbfgsb_does_not_ignore_the_rows(tmp_path):
    methods = study.Method("default"), study.LBFGSB()
    study.run(study.cases("chain", 21), methods, path=tmp_path / "runs.csv")
    ours, theirs = study.Results.read(tmp_path / "runs.csv")
    assert ours.success and ours.constraint_violation < 1e-8
    assert theirs.status == "error" and "other constraints" in theirs.message


def test_a_model_file_with_constraints(tmp_path, capsys):
    (file := tmp_path / "model.py").write_text(
        "x0 = [3.0, 1.0]\n"
        "def f(x): return x @ x\n"
        "constraints = {'type': 'eq', 'fun': lambda x: x.sum() - 2}\n"
    )
    assert main(["solve", str(file), "--save", str(tmp_path / "x.npy")]) == 0
    assert_allclose(np.load(tmp_path / "x.npy"), 1)
    assert "violation" in capsys.readouterr().out


def balances(**limits):
    """Three rows of two entries, from parts of which one is empty and one lacks the last row."""
    parts = [
        ConstraintGroup(lambda y: y**2, PAIRS, name="squares"),
        ConstraintGroup(jnp.sin, np.zeros((0, 2), int), rows=[]),
        ConstraintGroup(lambda y, k: k * y[::-1], PAIRS, params=[1.0, 2, 3], rows=[1, 0, 1]),
    ]
    return ConstraintGroup.sum([ConstraintGroup.sum(parts[:2]), parts[2]], **limits)


def balances_by_hand(x):
    y = x[PAIRS]
    return y**2 + jnp.stack([2 * y[1, ::-1], y[0, ::-1] + 3 * y[2, ::-1], jnp.zeros(2)])


@pytest.mark.parametrize("options", [{}, {"solver": "pcg"}, {"hessian": "sr1"}], ids=str)
def test_a_sum_of_groups_is_the_sum_of_their_rows(options, x64):
    lower, x0 = np.array([[1.0], [2], [0.5]]), np.array([1.0, 2, 3, 4])
    problem = Problem([ENERGY], 4, constraints=balances(lower=lower, upper=None, name="total"))
    assert_allclose(problem.constraint_values(x0)[0], balances_by_hand(x0))
    rows = {"type": "ineq", "fun": lambda x: np.ravel(balances_by_hand(x) - lower)}
    expected = scipy.optimize.minimize(
        lambda x: (x[PAIRS] ** 2).sum(), x0, constraints=rows, tol=1e-12
    )
    result = psjax.minimize(problem, x0, **options)
    assert result.success and result.multipliers[0].shape == (3, 2)
    assert_allclose(result.x, expected.x, atol=1e-5)


def test_the_limits_of_a_sum_can_be_differentiated(x64):
    def least(limit):
        problem = Problem([ENERGY], 4, constraints=balances(lower=limit, upper=None))
        result = psjax.minimize(problem, jnp.ones(4))
        return result.fun, result.multipliers[0]

    slope, multipliers = jax.grad(least, has_aux=True)(2.0)
    assert float(slope) == pytest.approx(-float(multipliers.sum()), rel=1e-5) and slope > 0


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([], "one or more ConstraintGroup"),
        ([ENERGY], "one or more ConstraintGroup"),
        ([ConstraintGroup(gap, PAIRS, upper=None)], "its part 'gap' has limits of its own"),
        ([ConstraintGroup(gap, PAIRS), ConstraintGroup(jnp.sin, PAIRS)], "return the same shape"),
        ([ConstraintGroup(gap, PAIRS), ConstraintGroup(gap, PAIRS[:2])], "must say to which"),
    ],
)
def test_bad_sums(parts, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(ConstraintGroup.sum(parts))


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, scipy.sparse.coo_matrix])
def test_a_problem_takes_a_linear_constraint(form):
    a, b = np.array([[1, 1, 0, 0], [0, 2, 0, -1]]), np.array([1.0, 3])
    group = ElementGroup(lambda y: jnp.sum(y**2) / 2, [[0], [1]])
    problem = Problem([group], (2, 2), constraints=[LinearConstraint(form(a), b, b)])
    result = psjax.minimize(problem, np.zeros((2, 2)))
    assert_allclose(result.x.ravel(), np.linalg.pinv(a) @ b, atol=1e-8)
    assert_allclose(result.multipliers[0], -np.linalg.solve(a @ a.T, b), atol=1e-7)
    with pytest.raises(TypeError, match="use Problem.from_function"):
        Problem([group], (2, 2), constraints=NonlinearConstraint(jnp.sum, 0, 1))


def test_multipliers_can_be_given_as_a_result_gives_them():
    problem = Problem([ENERGY], 4, constraints=balances(lower=2, upper=None))
    first = psjax.minimize(problem, np.ones(4))
    given = psjax.minimize(problem, first.x, multipliers=first.multipliers)
    assert_allclose(given.history.fun, psjax.minimize(problem, first).history.fun, rtol=1e-9)
    for bad, message in [
        ([np.zeros(6)], r"\[\(3, 2\)\], not"),
        (np.full((3, 2), np.nan), "finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            psjax.minimize(problem, first.x, multipliers=bad)
    with pytest.raises(TypeError, match="Give its `.multipliers`"):
        psjax.minimize(problem, first.x, multipliers=first)
    with pytest.raises(ValueError, match="has no constraints"):
        psjax.minimize(Problem([ENERGY], 4), first.x, multipliers=first.multipliers)


def test_multipliers_shorten_a_solve_under_jit_too(x64):
    problem = Problem([ENERGY], 4, constraints=balances(lower=2, upper=None))
    first = psjax.minimize(problem, np.ones(4))
    warm = jax.jit(lambda x, m: psjax.minimize(problem, x, multipliers=m))
    result = warm(first.x + 1e-3, first.multipliers)
    assert result.success and result.nit < psjax.minimize(problem, first.x + 1e-3).nit
    assert_allclose(result.x, first.x, atol=1e-6)


@pytest.mark.parametrize("product", [lambda a, x: a @ x, lambda a, x: x @ a, lambda a, x: a.dot(x)])
@pytest.mark.parametrize("form", [scipy.sparse.csr_array, scipy.sparse.dia_matrix])
def test_the_error_for_a_scipy_matrix_in_a_function_shows_what_to_write(product, form):
    matrix = form(np.eye(30) + np.eye(30, k=1) / 2)
    with pytest.raises(TypeError, match=r"BCOO.from_scipy_sparse\(A\)"):
        Problem.from_function(lambda x: jnp.sum(product(matrix, x) ** 2), np.ones(30))


def test_what_that_error_shows_works():
    a = BCOO.from_scipy_sparse(scipy.sparse.csr_array(np.eye(30) + np.eye(30, k=1) / 2))
    problem = Problem.from_function(lambda x: jnp.sum((a @ x - 1) ** 2), np.ones(30))
    assert_allclose(a.todense() @ psjax.minimize(problem, np.ones(30)).x, 1, rtol=1e-6)
