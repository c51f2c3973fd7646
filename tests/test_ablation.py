"""The edits with which the ablation turns the methods' rules off."""

import re
from pathlib import Path

import pytest
from ablation import METHODS
from support.edits import Edit, reached

import psjax

RULES = [rule for method in METHODS.values() for rule in method.rules]
ROOT = Path(__file__).parent.parent


def test_every_edit_fits_the_source_and_is_undone():
    for _, edit in RULES:
        function, edited = edit.edited
        former = function.__code__
        with edit.made():
            assert function.__code__ is edited and edited != former
        assert function.__code__ is former


def test_the_manual_has_every_rule_and_every_row_that_the_source_cites():
    manual = (ROOT / "experiments" / "results" / "ablation.md").read_text(encoding="utf-8")
    source = "".join(file.read_text(encoding="utf-8") for file in ROOT.glob("psjax/**/*.py"))
    cited = re.findall(r'Ablation "(.+?)"', source)
    assert cited
    assert not [n for n in [rule.name for rule in RULES] + cited if f"| {n} |" not in manual]


def test_an_edit_changes_a_run_that_reaches_its_line():
    case = psjax.problems.load("nondquar", 20)
    edit = next(rule.edit for rule in RULES if rule.name == "the step doubles")
    other = next(rule.edit for rule in RULES if rule.name == "free μ")
    with reached([edit, other]) as lines:
        usual = psjax.minimize(case.problem, case.x0).nit
    assert (edit.file, edit.line) in lines and (other.file, other.line) not in lines
    with edit.made():
        assert psjax.minimize(case.problem, case.x0).nit > usual


def test_an_edit_that_no_longer_fits_says_so():
    with pytest.raises(ValueError, match="0 times"), Edit("_iteration.step", "gone", "").made():
        pass
