"""Results files, before and after what spreadsheets do to them."""

import csv
import dataclasses
import io
import math
from concurrent.futures import ThreadPoolExecutor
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


def test_titles_and_a_repeated_header_are_passed_over_but_never_dropped(path):
    header, row = path.read_text(encoding="utf-8").splitlines()
    path.write_text("\n".join(["My runs; May", "", header, row, header, row]), encoding="utf-8")
    assert list(study.Results.read(path)) == [RUN, RUN]
    with pytest.raises(ValueError, match="would drop row 1"):
        study.run([], [], path=path)


def test_a_row_of_totals_is_named(path):
    path.write_bytes(path.read_bytes() + b"Total,,,,,-91.125")
    with pytest.raises(ValueError, match="row 3: it begins with 'Total' and is not a run"):
        study.Results.read(path)


def test_one_stray_byte_garbles_no_other_accent(path):
    path.write_bytes(path.read_bytes().replace(b"bfgs/cg", b"bfgs\xb5"))
    assert list(study.Results.read(path)) == [dataclasses.replace(RUN, method="bfgsµ")]


@pytest.mark.parametrize(
    ("text", "encoding"), [("метод", "cp1251"), ("方法", "gbk"), ("テスト表示", "cp932")]
)
def test_another_alphabet_in_an_old_encoding_is_refused(path, text, encoding):
    resave(path, encoding=encoding, problem="p", method=text)
    with pytest.raises(ValueError, match="line 2: .*CSV UTF-8"):
        study.Results.read(path)


def test_two_studies_that_share_a_file_lose_no_run(path):
    class Quick(study.Contender):
        def solve(self, problem, x0, limits):
            return study.Outcome(status="converged")

    def run(label):
        study.run(study.cases("diagonal", range(3, 13)), Quick(label), path=path)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, "ab"))
    assert len(study.Results.read(path)) == 21


def test_a_link_stays_and_its_target_keeps_its_mode(path):
    link = path.with_name("link.csv")
    link.symlink_to(path)
    path.chmod(0o640)
    study.Results([RUN, RUN]).write(link)
    assert link.is_symlink() and len(study.Results.read(path)) == 2
    assert path.stat().st_mode & 0o777 == 0o640
