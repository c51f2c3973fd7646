"""The runner, mostly with contenders that only pretend to solve."""

import csv
import subprocess
import sys

import numpy as np
import pytest
import scipy.optimize

import psjax
from psjax import problems, study


class Scripted(study.Contender):
    """Gives its answers in turn, and raises those that are exceptions."""

    def __init__(self, label, *answers, **options):
        super().__init__(label, **options)
        self.answers, self.calls = answers or [study.Outcome(status="converged")], 0

    def solve(self, problem, x0, limits):
        answer = self.answers[min(self.calls, len(self.answers) - 1)]
        self.calls += 1
        if isinstance(answer, BaseException):
            raise answer
        return answer


CASES = study.cases("cube", [4, 6])


def test_cases_are_a_grid_without_the_starts_that_do_not_exist():
    found = [(c.name, c.n, c.start) for c in study.cases([36, "surface"], 9, starts=[1, 2])]
    assert found == [("cube", 9, 1), ("surface", 9, 1), ("surface", 9, 2)]
    assert {c.name: c.n for c in study.cases(problems.LARGE)} == problems.LARGE


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: study.cases("surface", 10), "try 9 or 16"),
        (lambda: study.cases("cube", 10, starts=2), "only start 1"),
        (lambda: study.cases("cube"), "problems and sizes"),
        (lambda: study.methods("bgfs"), "unknown hessian"),
        (lambda: study.Method("mine", tol=1), "unknown option 'tol'"),
        (lambda: study.Limits(gtol=-1), "gtol must be"),
        (lambda: study.run(CASES, "bfgs"), "not a psjax.study.Contender"),
        (lambda: study.run(CASES, [Scripted("a"), Scripted("a")]), "twice"),
        (lambda: study.run(CASES + CASES, Scripted("a")), "twice"),
    ],
)
def test_mistakes_show_before_anything_runs(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()


def test_a_method_reports_what_minimize_does(compiled):
    case = problems.load("surface", 25)
    direct = psjax.minimize(case.problem, case.x0, solver="cg")
    (run,) = study.run(study.cases("surface", 25), study.methods("exact", "cg"))
    assert (run.method, run.status, run.minimum) == ("exact/cg", "converged", 9)
    assert (run.nit, run.nfev, run.fun) == (direct.nit, direct.nfev, direct.fun)
    assert (run.cg_iterations, run.fill_ratio) == (direct.stats.cg_iterations, None)
    assert [nit for nit, _, _ in run.trace] == list(range(direct.nit + 1))
    assert f"numpy {np.__version__}" in run.versions and run.hardware


def test_lbfgsb_takes_scipys_steps_and_stops_by_our_test():
    case = problems.load("mccormick", 100)
    cases, peer = study.cases("mccormick", 100), study.LBFGSB()
    (short,) = study.run(cases, peer, study.Limits(max_iterations=3))
    theirs = scipy.optimize.minimize(
        case.problem.value_and_grad,
        case.x0,
        jac=True,
        method="L-BFGS-B",
        bounds=[(-1.5, 3)] * 100,
        options={"maxiter": 3},
    )
    assert (short.status, short.nit, short.nfev) == ("iteration_limit", 3, theirs.nfev)
    assert short.fun == pytest.approx(theirs.fun)
    assert short.projected_gradient == pytest.approx(case.problem.projected_gradient(theirs.x))
    (full,) = study.run(cases, peer, study.Limits(gtol=1e-5))
    assert full.success and full.fun == pytest.approx(case.minimum)
    assert study.run(cases, peer, study.Limits(time_limit=0))[0].status == "time_limit"
    assert study.run(cases, peer, study.Limits(gtol=0))[0].status == "stalled"


def test_a_failure_is_recorded_and_the_rest_go_on():
    unbuildable = study.Case("broken", 3, lambda: 1 / 0)
    results = study.run([unbuildable, CASES[0]], [Scripted("a", KeyError("k")), Scripted("b")])
    assert [run.status for run in results] == ["error", "error", "error", "converged"]
    assert results[0].message.startswith("ZeroDivisionError")
    assert "a: KeyError: 'k'" in str(results)


def test_an_interrupted_study_resumes_where_it_stopped(tmp_path):
    path, done = tmp_path / "new" / "runs.csv", study.Outcome(status="converged", nit=5)
    with pytest.raises(KeyboardInterrupt):
        study.run(CASES, Scripted("a", done, KeyboardInterrupt()), path=path)
    assert [row["n"] for row in csv.DictReader(path.read_text().splitlines())] == ["4"]
    again = Scripted("a")
    results = study.run(CASES, again, path=path)
    assert again.calls == 1
    assert [run.nit for run in results] == [5, None]


def test_errors_and_runs_with_other_settings_are_not_reused(tmp_path):
    def calls(method, *limits, **options):
        study.run(CASES[0], method, *limits, path=tmp_path / "runs.csv", **options)
        return method.calls

    assert calls(Scripted("a", RuntimeError())) == 1
    assert calls(Scripted("a")) == 1
    assert calls(Scripted("a")) == 0
    assert calls(Scripted("a"), resume=False) == 1
    assert calls(Scripted("a", memory=3)) == 1
    assert calls(Scripted("a", memory=3), study.Limits(gtol=1)) == 1
    assert len(study.Results.read(tmp_path / "runs.csv")) == 1


def test_repeats_keep_the_fastest_solve_and_the_first_compilation():
    times = [(3, 7), (1, 0), (2, 0)]
    answers = [study.Outcome(status="converged", seconds=s, compile_seconds=c) for s, c in times]
    (run,) = study.run(CASES[0], Scripted("a", *answers), repeats=3)
    assert (run.seconds, run.compile_seconds) == (1, 7)


def test_a_long_trace_is_thinned_and_keeps_its_ends():
    trace = [(i, i / 10, 1 / (i + 1)) for i in range(10_000)]
    (run,) = study.run(CASES[0], Scripted("a", study.Outcome(status="stalled", trace=trace)))
    assert len(run.trace) < 200
    assert (run.trace[0], run.trace[-1]) == (trace[0], trace[-1])


def test_progress_in_a_pipe_is_only_on_request(capsys):
    study.run(CASES, Scripted("a"))
    assert capsys.readouterr() == ("", "")
    study.run(CASES, Scripted("a"), progress=True)
    assert capsys.readouterr().err.splitlines() == ["1/2 cube, n = 4: a", "2/2 cube, n = 6: a"]


def test_importing_loads_no_plotting_library():
    code = "import sys, psjax.study; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
