"""The survey's workers, its halves and its check."""

import os

import numpy as np
from support import ipopt
from support.public_sets import Reference, family
from support.survey import Survey, run_all

TOYS = """
import os

def instances():
    return {"one": lambda: 1, "two": lambda: 2}

def examine(instance, task, tell):
    tell({"process": os.getpid()})
    if task == "die" and instance == 1:
        os._exit(1)
    tell({"value": instance / len(task.strip("0"))})
"""


def test_a_lost_worker_costs_one_task_and_a_second_run_does_only_what_is_new(tmp_path, monkeypatch):
    (tmp_path / "survey_toys.py").write_text(TOYS)
    monkeypatch.syspath_prepend(tmp_path)
    core = min(os.sched_getaffinity(0))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: [core])
    import survey_toys as toys

    tasks = {"first": "die", "second": "0", "third": "ab"}
    survey = Survey(toys.instances, toys.examine, tasks, 60, tmp_path / "runs.json")
    runs = run_all(survey)
    assert runs["one"]["first"]["error"] == "out of time or memory"
    assert runs["one"]["second"]["error"].startswith("ZeroDivisionError")
    assert [run["third"]["value"] for run in runs.values()] == [0.5, 1]
    again = run_all(survey._replace(tasks=tasks | {"third": "abcd"}))
    assert again["two"]["first"] == runs["two"]["first"] and again["two"]["third"]["value"] == 0.5


def test_a_family_has_one_name():
    for names in (
        "hs004 hs100lnp HS21",
        "dixmaana DIXMAANL",
        "ex8_3_4 ex8_1_7",
        "ex5_2_2_case1 ex5_4",
    ):
        assert len(set(map(family, names.split()))) == 1
    grids = ("pglib_opf_case14_ieee", "pglib_opf_case14_ieee__api", "pglib_opf_case1354_pegase")
    assert list(map(family, grids)) == ["case14", "case14", "case1354"]


def test_the_check_passes_a_solution_and_nothing_near_it():
    """The least x² + y² with x + y ≥ 2 and y ≤ ½."""
    limits = ipopt.Limits(*map(np.array, ([-np.inf] * 2, [np.inf, 0.5], [2.0], [np.inf])))

    def solved(x, multiplier):
        reference = Reference(x, limits, lambda x, y: (x @ x, 2 * x, [x.sum()], y.repeat(2)), None)
        return reference.judged(np.array(x), np.array([multiplier]))["solved"]

    assert solved([1.5, 0.5], -3)
    assert not any(solved(*each) for each in [([1.5, 0.5], 3), ([1, 1], -2), ([1.6, 0.5], -3.2)])
    assert not solved([1.6, 0.4], -3.2) and not solved([np.nan, 0.5], -3)
