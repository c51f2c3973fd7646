"""`read_nl`, against Pyomo's own values and derivatives."""

import itertools
import pickle
import tracemalloc

import jax
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from model_files import as_binary, plant, text_model, written
from numpy.testing import assert_allclose
from pyomo.core.expr.calculus.derivatives import Modes, differentiate

import psjax
from psjax._api.constraints import members_of
from psjax.problems import read_nl


def rows_at(problem, x):
    return np.concatenate([np.zeros(0), *problem.constraint_values(x)])


def jacobian_at(problem, x):
    with jax.enable_x64(True):
        return np.asarray(jax.jacrev(lambda x: problem.constraint_values(x)[0])(x))


def assert_as_in_pyomo(model, path, seed=0, derivatives=True):
    variables, rows = written(model, path)
    case, (objective,) = read_nl(path), model.component_data_objects(pyo.Objective)
    assert_allclose(case.x0, [each.value for each in variables])
    for x in (case.x0, case.x0 + np.random.default_rng(seed).uniform(0, 0.05, len(variables))):
        for variable, value in zip(variables, x, strict=True):
            variable.set_value(value, skip_validation=True)
        value, gradient = case.problem.value_and_grad(x)
        assert_allclose(value, objective.sense * pyo.value(objective), rtol=1e-11, atol=1e-12)
        # The writer moves a row's constant into its limits.
        for constraint in case.problem.constraints:
            slacks = constraint.upper - rows_at(case.problem, x)
            assert_allclose(slacks, [each.uslack() for each in rows], rtol=1e-11, atol=1e-12)
        if derivatives:
            expressions = [objective.sense * objective.expr, *(each.body for each in rows)]
            expected = [
                differentiate(each, wrt_list=variables, mode=Modes.reverse_numeric)
                for each in expressions
            ]
            found = [gradient, *(jacobian_at(case.problem, x) if rows else [])]
            assert_allclose(found, expected, rtol=1e-10, atol=1e-12)
    return case


def test_a_discretized_model_has_the_same_few_groups_at_any_size(tmp_path):
    counts = []
    for steps in (5, 400):
        problem = assert_as_in_pyomo(plant(steps), tmp_path / "m.nl", 0, steps < 9).problem
        counts.append(len(problem.groups) + len(members_of(problem.constraints[0])))
    assert counts[0] == counts[1] <= 6


UNARY = [
    *(getattr(pyo, name) for name in ("sin", "cos", "atan")),
    lambda a: pyo.exp(pyo.sin(a)),
    lambda a: pyo.log(2 + a**2),
    lambda a: pyo.log10(1.5 + pyo.cos(a)),
    lambda a: pyo.sqrt(1 + a * a),
    lambda a: pyo.tan(pyo.sin(a)) + pyo.asin(pyo.sin(a) / 2) * pyo.acos(pyo.cos(a) / 3),
    lambda a: (3 + pyo.sin(a)) ** -1.5 - 2 ** pyo.cos(a) + (2 + pyo.sin(a)) ** -3,
    lambda a: -a / 3 + 1,
]
BINARY = [
    lambda a, b: a + 2 * b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: a / (2 + pyo.sin(b)),
    lambda a, b: (2 + pyo.cos(a)) ** pyo.sin(b),
]
TREES = st.recursive(
    st.integers(0, 4),
    lambda below: (
        st.tuples(st.sampled_from(UNARY), below)
        | st.tuples(st.sampled_from(BINARY), below, below)
        | st.tuples(st.just("named"), below)
    ),
    max_leaves=6,
)


@settings(max_examples=20)
@given(trees=st.lists(TREES, min_size=1, max_size=4), sense=st.sampled_from([1, -1]))
def test_generated_expressions(trees, sense, tmp_path):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(5), initialize=lambda _, j: 0.3 * j - 0.5)
    model.named = pyo.Expression(pyo.Any)

    def built(tree):
        if isinstance(tree, int):
            return model.x[tree]
        if tree[0] != "named":
            return tree[0](*map(built, tree[1:]))
        inner, key = built(tree[1]), len(model.named)
        model.named[key] = inner
        return model.named[key] * model.named[key] + model.named[key]

    first, *others = map(built, trees)
    model.f = pyo.Objective(expr=first + sum(x**2 for x in model.x.values()), sense=sense)
    model.c = pyo.Constraint(range(len(others)), rule=lambda m, i: others[i] + m.x[0] ** 3 <= i)
    assert_as_in_pyomo(model, tmp_path / "m.nl")


# In prefix order, with NumPy's meaning.
OPERATORS = {
    "o37 v0": np.tanh,
    "o40 v0": np.sinh,
    "o45 v0": np.cosh,
    "o47 v0": np.arctanh,
    "o50 v0": np.arcsinh,
    "o52 o0 v0 n2": lambda a: np.arccosh(a + 2),
    "o48 v0 n-2": lambda a: np.arctan2(a, -2),
    "o15 v0": abs,
    "o6 v0 n0.1": lambda a: max(a - 0.1, 0),
    "o11 3 v0 n0.2 o16 v0": lambda a: min(a, 0.2, -a),
    "o12 5 n-9 v0 n-8 n-7 o2 n2 v0": lambda a: max(a, 2 * a),
    "o77 v0": np.square,
    "o76 o15 v0 n2.5": lambda a: abs(a) ** 2.5,
    "o78 s3 o2 v0 l2": lambda a: 3 ** (2 * a),
    "o3 o43 n2 v0": lambda a: np.log(2) / a,
    "o35 o29 v0 n0 o2 v0 o43 v0 o39 o16 v0": lambda a: a * np.log(a) if a > 0 else (-a) ** 0.5,
    "o35 o21 o23 v0 n1 o34 o22 v0 n0 o35 o30 v0 n7 o39 v0 n0 v0": lambda a: a**0.5 if a > 0 else a,
    "o35 o20 o24 v0 n3 o28 v0 n0 n1 o41 v0": lambda a: 1 if a > 0 else np.sin(a),
}


@pytest.mark.parametrize("prefix", OPERATORS)
def test_the_other_operators_in_text_and_in_binary(prefix, tmp_path):
    f, text = OPERATORS[prefix], text_model(prefix)
    for data in (text, as_binary(text, "<"), as_binary(text, ">")):
        (tmp_path / "m.nl").write_bytes(data)
        problem = read_nl(tmp_path / "m.nl").problem
        for a in (0.4, -0.3):
            value, gradient = problem.value_and_grad([a])
            slope, curvature = np.diff([f(a - 1e-4), f(a), f(a + 1e-4)]) @ [[5e3, -1e8], [5e3, 1e8]]
            assert value == pytest.approx(f(a), rel=1e-13)
            assert gradient[0] == pytest.approx(slope, rel=1e-6)
            assert problem.hessian([a]).diagonal()[0] == pytest.approx(
                curvature, rel=1e-5, abs=1e-6
            )


def test_every_form_of_a_file_reads_the_same(tmp_path):
    written(plant(4), path := tmp_path / "m.nl")
    text, case = path.read_bytes(), read_nl(path)
    x = case.x0 + np.linspace(0, 0.1, len(case.x0))
    forms = text.replace(b"\n", b"\r\n"), b"\xef\xbb\xbf" + text, text + b"\n\n", as_binary(text)
    for data in forms:
        path.write_bytes(data)
        other = pickle.loads(pickle.dumps(read_nl(path)))
        assert other.problem.value(x) == case.problem.value(x)
        assert (rows_at(other.problem, x) == rows_at(case.problem, x)).all()
        assert (other.x0 == case.x0).all() and (other.problem.upper == case.problem.upper).all()


@pytest.mark.parametrize("binary", [False, True])
def test_a_file_that_is_cut_anywhere_is_refused_with_its_place(binary, tmp_path):
    written(plant(2), path := tmp_path / "m.nl")
    data = as_binary(path.read_bytes()) if binary else path.read_bytes()
    for length in range(len(data)):
        path.write_bytes(data[:length])
        with pytest.raises(ValueError, match=r"m\.nl, (line|offset) \d+: "):
            read_nl(path)


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    written(plant(2), path := tmp_path_factory.mktemp("samples") / "m.nl", labels=False)
    return path.read_bytes(), as_binary(path.read_bytes())


PIECES = st.binary(max_size=4) | st.sampled_from(
    [b"-1", b"9", b"99999999999", b"nan", b"inf", b"\n", b"o54\n", b"v", b"o35\n", b"5 1 1\n"]
)


@settings(max_examples=600)
@given(
    form=st.integers(0, 1),
    changes=st.lists(st.tuples(st.floats(0, 1), st.integers(0, 3), PIECES), min_size=1, max_size=2),
)
def test_a_damaged_file_is_read_or_refused_by_name(form, changes, samples, tmp_path):
    data = bytearray(samples[form])
    for share, length, piece in changes:
        start = int(share * 7919 * len(data)) % len(data)
        data[start : start + length] = piece
    (path := tmp_path / "m.nl").write_bytes(data)
    try:
        case = read_nl(path)
    except ValueError as error:
        assert str(error).startswith(str(path))
    else:
        assert case.x0.shape == (case.problem.size,) and not np.isnan(case.x0).any()


def test_a_header_that_promises_too_much_takes_no_memory(tmp_path):
    (path := tmp_path / "m.nl").write_bytes(text_model("v0").replace(b" 1 0 1", b" 2000000000 0 1"))
    tracemalloc.start()
    with pytest.raises(ValueError, match="line 10: the header promises 2,000,000,001"):
        read_nl(path)
    assert tracemalloc.get_traced_memory()[1] < 10**6
    tracemalloc.stop()


def test_long_sums_and_deep_nesting(tmp_path):
    n, path = 10**5, tmp_path / "m.nl"
    x, terms = np.linspace(0, 1, n), " ".join(f"o41 v{j}" for j in range(n))
    for prefix in (f"o54 {n} {terms}", "o0 " * (n - 1) + terms):
        path.write_bytes(text_model(prefix, n))
        problem = read_nl(path).problem
        assert list(map(len, problem.groups)) == [n]
        assert problem.value(x) == pytest.approx(np.sin(x).sum(), rel=1e-13)
    path.write_bytes(text_model(f"o43 o54 {n} {terms}", n))
    assert read_nl(path).problem.value(x) == pytest.approx(np.log(np.sin(x).sum()), rel=1e-13)

    path.write_bytes(text_model("o41 " * 1000 + "v0"))
    expected = 0.5
    for _ in range(1000):
        expected = np.sin(expected)
    assert read_nl(path).problem.value([0.5]) == pytest.approx(expected, rel=1e-12)
    path.write_bytes(text_model("o41 " * 10**5 + "v0"))
    with pytest.raises(ValueError, match="line 1012: operations are nested more than 1,000 deep"):
        read_nl(path)


def reads_of(problem):
    groups = [*problem.groups, *(g for each in problem.constraints for g in members_of(each))]
    return sum(group.indices.size for group in groups)


def test_a_defined_variable_that_many_rows_read_is_stored_once(tmp_path):
    n, model = 500, pyo.ConcreteModel()
    model.x = pyo.Var(range(n), initialize=0.5)
    model.mean = pyo.Expression(expr=sum(x**2 for x in model.x.values()) / n)
    model.c = pyo.Constraint(range(n), rule=lambda m, j: m.x[j] * m.mean <= 8)
    model.f = pyo.Objective(expr=sum((x - 3) ** 2 for x in model.x.values()))
    written(model, tmp_path / "m.nl")
    case = read_nl(tmp_path / "m.nl")
    assert reads_of(case.problem) < 6 * n
    assert_allclose(rows_at(case.problem, case.x0), [0.125] * n + [0], atol=1e-14)
    result = psjax.minimize(case.problem, case.x0)
    assert result.success
    assert_allclose(result.x[:n], 2, rtol=1e-5)


def test_a_chain_of_defined_variables_is_stored_once(tmp_path):
    n, model = 200, pyo.ConcreteModel()
    model.rate = pyo.Var(initialize=0.5)
    model.y = pyo.Expression(range(n))
    for k in range(n):
        last = model.y[k - 1] if k else 0.1
        model.y[k] = last + 0.05 * model.rate * pyo.sin(last)

    def path(rate):
        steps = itertools.accumulate(
            range(n), lambda y, _: y + 0.05 * rate * np.sin(y), initial=0.1
        )
        return np.array(list(steps))[1:]

    data = path(0.6).tolist()
    model.f = pyo.Objective(expr=sum((model.y[k] - data[k]) ** 2 for k in range(n)))
    written(model, tmp_path / "m.nl")
    case = read_nl(tmp_path / "m.nl")
    assert reads_of(case.problem) < 10 * n
    assert case.problem.value(case.x0) == pytest.approx(sum((path(0.5) - data) ** 2), rel=1e-12)
    assert psjax.minimize(case.problem, case.x0).x[0] == pytest.approx(0.6, rel=1e-6)


def test_terms_that_stay_whole_are_still_right(tmp_path):
    model, rng = pyo.ConcreteModel(), np.random.default_rng(0)
    model.x = pyo.Var(range(60), initialize=lambda _, j: 0.1 + j / 100)

    def mixed():
        return sum(float(rng.normal()) * pyo.sin(x) for x in model.x.values())

    model.f = pyo.Objective(expr=sum(mixed() ** 2 for _ in range(3)) + model.x[0] ** 4)
    model.c = pyo.Constraint(range(3), rule=lambda m, i: pyo.cos(mixed()) * m.x[i] + m.x[9] <= 1)
    problem = assert_as_in_pyomo(model, tmp_path / "m.nl").problem
    assert "whole" in [group.name for group in members_of(problem.constraints[0])]


def test_messages_use_the_models_names(tmp_path):
    model = pyo.ConcreteModel()
    model.level = pyo.Var(["low", "high"], bounds=(0, 1), initialize=0.5)
    model.f = pyo.Objective(expr=model.level["low"] ** 2)
    model.demand = pyo.Constraint(expr=model.level["low"] ** 2 + model.level["high"] >= 5)
    written(model, path := tmp_path / "m.nl")
    case = read_nl(path)
    assert "demand, is 3 below its lower" in psjax.minimize(case.problem, case.x0).message
    with pytest.raises(ValueError, match=r"level\[low\] in x0 is nan"):
        psjax.minimize(case.problem, [np.nan, 0])
    model.root = pyo.Constraint(expr=pyo.sqrt(model.level["high"] - 2) <= 1)
    written(model, path)
    with pytest.raises(ValueError, match=r"is nan in .*root, where level\[high\] = 0.5"):
        psjax.minimize(read_nl(path).problem, case.x0)


@pytest.mark.parametrize(
    "data, message",
    [
        (text_model("o13 v0"), "line 12: the operator floor is not smooth"),
        (text_model("o99 v0"), "line 12: there is no operator 99"),
        (text_model("v1"), "line 12: there is no variable 1"),
        (text_model("nnan"), "line 12: expected an operator, a variable or a number"),
        (text_model("o54 999999 v0"), "line 13: a list cannot have 999,999 members"),
        (text_model("v0").replace(b"O0", b"F0 1 -1 erf\nO0"), "imported functions: erf"),
        (text_model("v0").replace(b" 1 0 1 0 0", b" 1 0 1 0 0 1"), "logical constraints: row 0"),
        (text_model("v0") + b"S0 1 sosno\n0 1\n", r"special ordered sets: x\[0\]"),
        (text_model("v0").replace(b"b\n3", b"b\n0 2 1"), r"x\[0\] must be at least 2.0 and at"),
        (b"var x;\n", "this is no .nl file"),
    ],
    ids=range(10),
)
def test_what_is_refused(data, message, tmp_path):
    (tmp_path / "m.nl").write_bytes(data)
    with pytest.raises(ValueError, match=message):
        read_nl(tmp_path / "m.nl")


def test_many_wide_rows_of_a_large_model_stay_elements(tmp_path):
    n, model = 400, pyo.ConcreteModel()
    model.x = pyo.Var(range(n), initialize=lambda _, j: j / n)

    def row(m, i):
        return pyo.log(sum(pyo.exp(m.x[(i + k) % n]) for k in range(50))) <= 5

    model.c, model.f = pyo.Constraint(range(n), rule=row), pyo.Objective(expr=model.x[0])
    problem = assert_as_in_pyomo(model, tmp_path / "m.nl", derivatives=False).problem
    assert [group.indices.shape for group in members_of(problem.constraints[0])] == [(n, 50)]


def test_defined_variables_that_share_earlier_ones_do_not_multiply(tmp_path):
    model, expected = pyo.ConcreteModel(), [np.sin(0.5), np.cos(0.5)]
    model.x, model.e = pyo.Var(range(2), initialize=0.5), pyo.Expression(range(45))
    model.e[0], model.e[1] = pyo.sin(model.x[0]), pyo.cos(model.x[1])
    for k in range(2, 45):
        model.e[k] = 0.6 * model.e[k - 1] + 0.4 * model.e[k - 2]
        expected.append(0.6 * expected[-1] + 0.4 * expected[-2])
    model.row, model.f = pyo.Constraint(expr=model.e[44] <= 1), pyo.Objective(expr=model.x[0] ** 2)
    model.write(str(tmp_path / "m.nl"))
    case = read_nl(tmp_path / "m.nl")
    assert sum(map(len, members_of(case.problem.constraints[0]))) < 1000
    assert_allclose(rows_at(case.problem, case.x0), expected[-1], rtol=1e-13)


@pytest.mark.parametrize(
    "old, new",
    [(b"O0 0", b"O0 7"), (b"b\n3", b"b\n2 1 5"), (b"n3", b"n1_0"), (b"b\n", b"x1\n0 inf\nb\n")],
)
def test_a_record_that_could_be_misread_is_refused(old, new, tmp_path):
    (tmp_path / "m.nl").write_bytes(text_model("o0 v0 n3").replace(old, new))
    with pytest.raises(ValueError, match="m.nl, line 1[1-6]"):
        read_nl(tmp_path / "m.nl")
