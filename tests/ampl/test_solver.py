"""psjax as a solver for Pyomo, and model files on the command line and in studies."""

from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from model_files import plant, text_model, written
from numpy.testing import assert_allclose
from pyomo.mpec import Complementarity, complements
from pyomo.opt import ReaderFactory, TerminationCondition

import psjax
from psjax import study
from psjax._cli import main


def disc(sense=pyo.minimize):
    """With x + y = ∓√(2r) on the disc x² + y² ≤ r, for r = 2."""
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(initialize=0.3), pyo.Var(initialize=0.1)
    model.f = pyo.Objective(expr=model.x + model.y + 10, sense=sense)
    model.inside = pyo.Constraint(expr=model.x**2 + model.y**2 <= 2)
    model.loose = pyo.Constraint(expr=model.x >= -5)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    return model


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_pyomo_gets_the_point_and_the_duals(sense, on_the_path):
    model, solver = disc(sense), pyo.SolverFactory("psjax")
    assert solver.available() and ".".join(map(str, solver.version()[:3])) == psjax.__version__
    outcome = solver.solve(model, options={"hessian": "exact", "subsolver": "auto"})
    assert pyo.check_optimal_termination(outcome)
    reported = outcome.solver.message.split("Objective ")[1].split()[0]
    assert float(reported) == pytest.approx(10 - 2 * sense)
    found = model.x(), model.y(), model.dual[model.inside], model.dual[model.loose]
    assert_allclose(found, -sense * np.array([1, 1, 0.5, 0]), atol=1e-6)


def test_pyomo_is_told_of_integer_variables(on_the_path):
    model = disc()
    model.y.domain, model.y.value = pyo.Integers, 0
    solver = pyo.SolverFactory("psjax")
    outcome = solver.solve(model, load_solutions=False, symbolic_solver_labels=True)
    assert outcome.solver.termination_condition == TerminationCondition.internalSolverError
    assert outcome.solver.message.endswith("integer variables\\x3a y")


def test_complementarity_conditions(on_the_path):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(4), initialize=0.5)
    x = model.x
    model.f = pyo.Objective(expr=(x[0] - 2) ** 2 + (x[1] + 1) ** 2 + (x[2] - 3) ** 2)
    model.either = Complementarity(expr=complements(x[0] >= 0, x[1] >= 0))
    model.below = Complementarity(expr=complements(x[3] <= 1, x[3] - x[2] <= 0))
    assert pyo.check_optimal_termination(pyo.SolverFactory("psjax").solve(model))
    assert_allclose([each() for each in x.values()], [2, 0, 3, 1], atol=1e-4)


@pytest.mark.parametrize(
    "bounds, target, expected",
    [("0 0 1", 3, 1), ("0 0 1", -2, 0), ("0 0 1", 0.4, 0.4), ("3", 3, 3)],
)
def test_a_complement_of_a_variable_with_two_bounds_or_none(bounds, target, expected, tmp_path):
    """x − target complements x, which makes x the nearest point to the target."""
    text = text_model("n0").decode().replace(" 1 0 1 0 0", " 1 1 1 0 0")
    rest = f"C0\no1\nv0\nn{target}\nr\n5 3 1\nx1\n0 0.5\nb\n{bounds}\n"
    (tmp_path / "m.nl").write_text(text.replace("b\n3\n", rest))
    assert main([str(tmp_path / "m"), "-AMPL"]) == 0
    *_, x, _, _, code = (tmp_path / "m.sol").read_text().split()
    assert code == "0" and float(x) == pytest.approx(expected, abs=1e-5)


def solved(model, folder, *options):
    """As Pyomo reads the answer."""
    written(model, folder / "a.b.nl")
    assert main([str(folder / "a.b"), "-AMPL", *options]) == 0
    return ReaderFactory("sol")(str(folder / "a.b.sol")).solver


def test_the_result_codes(tmp_path):
    assert solved(plant(5), tmp_path).id == 0
    assert solved(plant(5), tmp_path, "max_iterations=1").id == 400
    assert solved(plant(5), tmp_path, "time_limit", "0").id == 401
    model = disc()
    model.loose.set_value(model.x >= 5)
    assert solved(model, tmp_path).termination_condition == TerminationCondition.infeasible
    model.inside.deactivate()
    assert solved(model, tmp_path).termination_condition == TerminationCondition.unbounded
    model.f.set_value(pyo.log(model.y - 1))
    assert solved(model, tmp_path).id == 510


def test_options_come_from_the_environment_and_then_the_command_line(tmp_path, monkeypatch):
    monkeypatch.setenv("psjax_options", 'max_iterations = 1 hessian="sr1" wantsol=1')
    assert solved(plant(5), tmp_path).id == 400
    assert solved(plant(5), tmp_path, "max_iter=1e3", "progress=False").id == 0
    mistakes = {"tol=1": "unknown option 'tol'", "gtol": "needs a value", "gtol=a": "be a number"}
    for option, message in (mistakes | {"hessian=newton": "unknown hessian"}).items():
        outcome = solved(plant(5), tmp_path, option)
        assert outcome.id == 510 and message in outcome.message


def test_an_earlier_answer_does_not_outlive_a_failure(tmp_path, capsys):
    solved(disc(), tmp_path)
    (tmp_path / "a.b.nl").write_text("g3 1 1 0\n")
    assert main([str(tmp_path / "a.b.nl"), "-AMPL"]) == 2
    assert "line 2" in capsys.readouterr().err and not (tmp_path / "a.b.sol").exists()


def test_a_tolerance_among_the_options_is_repeated(tmp_path):
    (tmp_path / "m.nl").write_bytes(text_model("o45 v0").replace(b"g3 1 1 0", b"g3 1 3 0 0.25"))
    assert main([str(tmp_path / "m"), "-AMPL"]) == 0
    expected = "Options 5 1 3 0 0 0 1 1 0.25 0.0 objno 0 0"
    assert " ".join((tmp_path / "m.sol").read_text().split()).endswith(expected)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_starting_duals_become_multipliers(sense, tmp_path):
    model = disc(sense)
    model.dual[model.inside] = -sense * 0.5
    written(model, tmp_path / "m.nl")
    case = psjax.problems.read_nl(tmp_path / "m.nl")
    result = psjax.minimize(case.problem, case.x0, multipliers=case.multipliers)
    assert_allclose(result.multipliers, case.multipliers, atol=1e-6)


@pytest.fixture
def folder(tmp_path):
    (models := tmp_path / "models").mkdir()
    written(disc(pyo.maximize), models / "disc.nl")
    written(plant(3), models / "plant.nl")
    (models / "broken.nl").write_text("g3\n")
    return models


def test_solve_reports_in_the_models_own_sense(folder, capsys):
    assert main(["solve", str(folder / "disc.nl")]) == 0
    (line,) = [each for each in capsys.readouterr().out.splitlines() if "(maximized)" in each]
    assert float(line.split()[1]) == pytest.approx(12)
    assert main(["solve", str(folder)]) == 2
    assert (text := capsys.readouterr().out).count("Converged") == 2 and "broken.nl, line" in text
    assert main(["solve", str(folder / "disc.nl"), "-n", "5"]) == 2


def test_compare_and_studies_take_a_folder(folder, tmp_path):
    assert [(each.name, each.n) for each in study.cases([folder / "disc.nl", "cube"], 9)] == [
        ("disc", 2),
        ("cube", 9),
    ]
    flags = ["--hessian", "exact", "--solver", "auto", "-o", str(tmp_path)]
    assert main(["compare", str(folder), *flags]) == 1
    runs = {run.problem: run for run in study.Results.read(next(tmp_path.glob("*.csv")))}
    assert [run.status for run in runs.values()] == ["error", "converged", "converged"]
    assert runs["disc"].fun == pytest.approx(12)
    with pytest.raises(ValueError, match="has no .nl files"):
        study.cases(Path(tmp_path))


def test_a_saved_run_is_not_taken_for_another_file_of_the_same_name(tmp_path):
    for name, least in ("a", 1), ("b", 50):
        (folder := tmp_path / name).mkdir()
        (folder / "m.nl").write_bytes(text_model(f"o0 o77 v0 n{least}"))
        (run,) = study.run(study.cases(folder), study.Method("usual"), path=tmp_path / "runs.csv")
        assert run.fun == pytest.approx(least)
    assert [each.name for each in study.cases([tmp_path / "a", tmp_path / "b"])] == ["a/m", "b/m"]


def test_a_start_on_a_bound_is_moved_if_the_objective_is_not_finite_there(tmp_path):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, None))
    model.f = pyo.Objective(expr=model.x - pyo.log(model.x))
    assert "Objective 1 after" in solved(model, tmp_path).message


@pytest.mark.parametrize("rate, code", [(1.02, 0), (3.7, 500)])
def test_a_long_chain_of_defined_variables_is_confirmed_by_the_model_itself(rate, code, tmp_path):
    """The logistic map is chaotic at the second rate."""
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(initialize=0.3, bounds=(0.01, 0.4)), pyo.Expression(range(100))
    for k in model.y:
        last = model.y[k - 1] if k else model.x
        model.y[k] = rate * last * (1 - last)
    model.f = pyo.Objective(expr=(model.y[99] - 0.5) ** 2)
    outcome = solved(model, tmp_path)
    main(["solve", str(tmp_path / "a.b.nl"), "--save", str(tmp_path / "x.npy")])
    (y,) = np.load(tmp_path / "x.npy")
    assert outcome.id == code
    for _ in range(100 * (code == 0)):
        y = rate * y * (1 - y)
    assert code or f"Objective {(y - 0.5) ** 2:.7f}"[:-1] in outcome.message


def test_the_duals_of_a_complementarity_condition_balance_the_gradient(tmp_path):
    """The least (x − 2)² + y² where the row y − 1 complements x ≥ 0, so that y = 1."""
    text = text_model("o0 o77 o1 v0 n2 o77 v1", 2).decode().replace(" 2 0 1 0 0", " 2 1 1 0 0")
    rest = "C0\no1\nv1\nn1\nr\n5 1 1\nx2\n0 1\n1 2\nb\n2 0\n3\n"
    (tmp_path / "m.nl").write_text(text.replace("b\n3\n3\n", rest))
    assert main([str(tmp_path / "m"), "-AMPL"]) == 0
    assert_allclose(
        np.array((tmp_path / "m.sol").read_text().split()[-6:-3], float), [2, 2, 1], 1e-5
    )
