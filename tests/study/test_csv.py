"""Results files, before and after what spreadsheets do to them."""

import csv
import dataclasses
import io
import math
from pathlib import Path

import pytest

from psjax import study

RUN = study.Run(
    problem="café, au; lait",
    n=100_000,
    start=1,
    method="bfgs/cg",
    status="converged",
    fun=-91.125,
    projected_gradient=1e-7,
    nit=12,
    seconds=0.25,
    trace=((0, 0.0, 3.5), (12, 0.25, 1e-7)),
)


@pytest.fixture
def path(tmp_path):
    study.Results([RUN]).write(tmp_path / "runs.csv")
    return tmp_path / "runs.csv"


def first_row(path):
    with path.open(encoding="utf-8", newline="") as file:
        return next(csv.DictReader(file))


def resave(path, delimiter=",", encoding="utf-8", preamble="", **changes):
    """Change some cells, reverse the columns and add an empty row."""
    row, text = first_row(path) | changes, io.StringIO()
    writer = csv.DictWriter(text, list(reversed(row)), delimiter=delimiter)
    writer.writeheader()
    writer.writerows([row, {}])
    path.write_bytes((preamble + text.getvalue()).encode(encoding))


@pytest.mark.parametrize(
    "treatment",
    [
        {},
        {"encoding": "utf-8-sig", "projected_gradient": "1.00E-07", "n": "1E+05", "nit": "12.0"},
        {"encoding": "cp1252", "delimiter": ";", "fun": "-91,125", "seconds": "0,25"},
        {"encoding": "utf-16", "delimiter": "\t"},
        {"delimiter": ";", "preamble": "sep=;\r\n"},
        {"notes": "a column of the user's"},
    ],
)
def test_a_file_reopens_after_a_spreadsheet(path, treatment):
    resave(path, **treatment)
    assert list(study.Results.read(path)) == [RUN]


@pytest.mark.parametrize(
    ("treatment", "message"),
    [
        ({"seconds": "25-Jan"}, "row 2: seconds is '25-Jan'"),
        ({"n": "100,000"}, "row 2: n is"),
        ({"n": "100.000", "delimiter": ";"}, "row 2: n is"),
        ({"method": ""}, "row 2: method is empty"),
        ({"format": "psjax-study-2"}, "this version of psjax reads 'psjax-study-1'"),
    ],
)
def test_or_says_why_not(path, treatment, message):
    resave(path, **treatment)
    with pytest.raises(ValueError, match=message):
        study.Results.read(path)


@pytest.mark.parametrize("content", [b"", b"a,b\n1,2\n", b"PK\x03\x04rest"])
def test_resuming_leaves_a_foreign_file_alone(path, content):
    path.write_bytes(content)
    with pytest.raises(ValueError, match="not a psjax results file|save it as CSV"):
        study.run([], [], path=path)
    assert path.read_bytes() == content


def test_resuming_drops_no_column_of_the_users(path):
    resave(path, notes="mine")
    with pytest.raises(ValueError, match="would drop the column 'notes'"):
        study.run([], [], path=path)


@pytest.mark.parametrize(
    "name", ["=1+1", "+a", "-a", "@SUM(A1)", " =1", "\t1", "'=1", "'a", "a\nb"]
)
def test_names_are_never_formulas_and_come_back_as_they_were(path, name):
    run = dataclasses.replace(RUN, problem=name, method=name, message=name, fun=-math.inf)
    study.Results([run]).write(path)
    assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in first_row(path).values())
    assert list(study.Results.read(path)) == [run]


def test_format_1_still_opens():
    runs = study.Results.read(Path(__file__).parents[1] / "samples" / "study-1.csv")
    assert [(run.problem, run.method, run.nit) for run in runs] == [
        ("tridiagonal", "exact/cg/sbmin", 8),
        ("tridiagonal", "exact/pcg/sbmin", 7),
        ("tridiagonal", "exact/multifrontal/sbmin", 1),
    ]
    assert runs[2].fill_ratio == 1 and runs[0].fill_ratio is None
    assert len(runs[0].trace) == 9 and "jax 0.10.2" in runs[0].versions


def test_headers_may_be_retyped_as_words(path):
    header, rest = path.read_text(encoding="utf-8").split("\n", 1)
    expected = list(study.Results.read(path))
    path.write_text(header.title().replace("_", " ") + "\n" + rest, encoding="utf-8")
    assert list(study.Results.read(path)) == expected
