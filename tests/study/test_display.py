"""Tables, plots and the HTML page, from made-up runs."""

import dataclasses
import io
import json
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
from rich.console import Console

import psjax
from psjax import problems, study


def made_up(n, method, seconds, status="converged"):
    trace = ((0, 0.0, 1.0), (3, seconds, 0.0))
    return study.Run(
        problem="p", n=n, start=1, method=method, status=status, seconds=seconds, nit=3, trace=trace
    )


RESULTS = study.Results(
    [
        made_up(10, "a", 1.0),
        made_up(10, "b", 4.0),
        made_up(20, "a", 6.0),
        made_up(20, "b", 2.0),
        made_up(30, "a", 0.1, "stalled"),
        made_up(30, "b", 5.0),
        made_up(40, "a", 1.0, "stalled"),
    ]
)
AWKWARD = "_[/bold] :smile: $\\nothing{$ <script>&"
AWKWARD_RESULTS = study.Results(
    dataclasses.replace(run, problem=AWKWARD, method=AWKWARD + "\x1b[2J")
    for run in RESULTS.where(method="b", success=True)
)


def test_performance_ratios():
    ratios = RESULTS.ratios()
    np.testing.assert_equal(ratios, {"a": [1, 3, np.inf, np.inf], "b": [4, 1, 1, np.inf]})
    with pytest.raises(ValueError, match="unknown cost 'time'"):
        RESULTS.ratios("time")


def test_the_profile_counts_cases_within_each_factor():
    a, b = study.plot_profile(RESULTS).axes[0].lines
    np.testing.assert_equal(a.get_xydata(), [[1, 0.25], [3, 0.5], [8, 0.5]])
    np.testing.assert_equal(b.get_xydata(), [[1, 0.5], [4, 0.75], [8, 0.75]])


def test_scaling_shows_converged_runs_only():
    a, _ = study.plot_scaling(RESULTS).axes[0].lines
    np.testing.assert_equal(a.get_xydata(), [[10, 1], [20, 6]])


@pytest.mark.parametrize("plot", [study.plot_convergence, study.plot_profile, study.plot_scaling])
def test_plots_survive_a_study_in_which_everything_failed(plot):
    failed = study.Run(problem="p", n=1, start=1, method="a", status="error")
    plot(study.Results([failed])).savefig(io.BytesIO())
    with pytest.raises(ValueError, match="no runs"):
        plot(study.Results([]))


def test_the_fill_picture_shows_the_matrix_and_a_triangle():
    case = problems.load("surface", 25)
    hessian = case.problem.hessian(np.random.default_rng(0).normal(size=25))
    matrix, factor = (np.asarray(p.images[0].get_array()) for p in study.plot_fill(hessian).axes)
    np.testing.assert_array_equal(matrix, hessian.to_scipy().toarray() != 0)
    assert factor.sum() == psjax.ldl(hessian).pattern().nnz
    assert not np.triu(factor, 1).any()


def test_names_stay_plain_in_tables():
    text = str(AWKWARD_RESULTS)
    assert f"{AWKWARD}, n = 10" in text
    assert f"{AWKWARD}\\x1b[2J" in text and "\x1b" not in text


def test_a_narrow_terminal_loses_whole_columns():
    console = Console(file=io.StringIO(), width=50)
    console.print(RESULTS)
    text = console.file.getvalue()
    assert "evals" in text and "gradient" not in text and "…" not in text


def test_the_page_is_self_contained_and_names_stay_plain(tmp_path):
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    study.write_html(AWKWARD_RESULTS, tmp_path / "page.html", title=AWKWARD)
    parser.feed((tmp_path / "page.html").read_text(encoding="utf-8"))
    assert not {"script", "link"} & {tag for tag, _ in tags}
    sources = [attributes["src"] for _, attributes in tags if "src" in attributes]
    assert len(sources) == 2 + 3
    assert all(source.startswith("data:image/png;base64,") for source in sources)
    assert f"{AWKWARD}, n = 20" in texts


def test_a_legend_keeps_a_label_that_starts_with_an_underscore():
    results = study.Results([made_up(10, "_a", 1.0), made_up(10, "b", 2.0)])
    (legend,) = study.plot_profile(results).legends
    assert [text.get_text() for text in legend.get_texts()] == ["_a", "b"]


def report_of_real_runs(path):
    methods = [
        study.Method("<b>limited", hessian=psjax.LBFGS(3), gtol=1e-3, callback=lambda _: False),
        study.LBFGSB(maxcor=4),
    ]
    results = study.run(study.cases("diagonal", 5), methods, study.Limits(time_limit=9))
    study.write_html(results, path)


def test_the_settings_are_a_table(tmp_path):
    report_of_real_runs(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    rows = re.findall("<tr>(.*)</tr>", page.partition('class="settings"')[2])
    names, *cells = (re.findall("<t[hd]>(.*?)</t", row) for row in rows)
    ours, theirs = (dict(zip(names, row, strict=True)) for row in cells)
    assert ours.items() >= {"hessian": "LBFGS(memory=3)", "gtol": "0.001", "maxcor": "-"}.items()
    assert theirs.items() >= {"run by": "LBFGSB", "maxcor": "4", "time limit": "9"}.items()
    assert "Limits(" not in page


BROWSER = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)


@pytest.mark.skipif(BROWSER is None, reason="no Chromium is installed")
def test_a_browser_shows_the_pictures_and_the_tables(tmp_path):
    report_of_real_runs(page := tmp_path / "report.html")
    probe = """<script>onload = () => { document.title = JSON.stringify({
        pictures: [...document.images].map(picture => picture.naturalWidth > 0),
        rows: [...document.querySelectorAll("table")].map(table => table.rows.length),
        markup: document.querySelectorAll("b").length,
        overflow: document.documentElement.scrollWidth > innerWidth,
    }) }</script>"""
    page.write_text(page.read_text(encoding="utf-8") + probe, encoding="utf-8")
    flags = (
        "--headless --no-sandbox --disable-background-networking --window-size=1400,900 --dump-dom"
    )
    command = [BROWSER, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", page.as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    found = json.loads(re.search("<title>(.*)</title>", shown)[1])
    assert found == {"pictures": [True], "rows": [3, 3], "markup": 0, "overflow": False}
