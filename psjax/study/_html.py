"""Results as one HTML page that needs no other file."""

import base64
import io
import os
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

from . import _plots, _settings, _table
from ._records import Run
from ._results import Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 64rem; margin: 2rem auto; padding: 0 1rem }
img { max-width: 100% }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin-bottom: 1rem }
th, td { padding: .15rem .6rem; text-align: right; border-bottom: 1px solid #ddd }
th:nth-child(-n+2), td:nth-child(-n+2) { text-align: left }
.settings th, .settings td { text-align: left }
.fastest { font-weight: bold; color: #00694d }
.failed { color: #a34700 }
"""


def write_html(results: Results, path: str | os.PathLike[str], title: str = "psjax study") -> None:
    """Save the plots, a table for each case, and the settings and machines that the runs had."""
    converged = len(results.where(success=True))
    parts = [
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n<h1>{escape(title)}</h1>",
        f"<p>{converged} of {len(results)} runs converged.</p>",
        *(_image(name, figure) for name, figure in _plots.summaries(results).items()),
    ]
    for case, runs in results.by_case().items():
        parts += [f"<h2>{escape(str(case))}</h2>", _tabulated(list(runs))]
        parts += [f'<p class="failed">{escape(note)}</p>' for note in _table.notes(list(runs))]
        parts.append(_image(f"convergence on {case}", _plots.plot_convergence(runs)))
    parts += ["<h2>Settings</h2>", _settings_table(results)]
    for field in ("versions", "hardware"):
        values = dict.fromkeys(getattr(run, field) for run in results)
        items = "".join(f"<li>{escape(value)}</li>" for value in values)
        parts.append(f"<h2>{field.capitalize()}</h2>\n<ul>{items}</ul>")
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text("\n".join([*parts, "</html>\n"]), encoding="utf-8")


def _tabulated(runs: Sequence[Run]) -> str:
    best, columns = _table.fastest(runs), _table.columns_for(runs)
    rows = ["<tr>" + "".join(f"<th>{column.heading}</th>" for column in columns) + "</tr>"]
    for run in runs:
        kind = "fastest" if run is best else "converged" if run.success else "failed"
        cells = "".join(f"<td>{escape(column.text(run))}</td>" for column in columns)
        rows.append(f'<tr class="{kind}">{cells}</tr>')
    return "\n".join(["<table>", *rows, "</table>"])


def _settings_table(results: Results) -> str:
    """A row for each method, and a column for each option that any of them sets."""
    pairs = dict.fromkeys((run.method, run.settings) for run in results)
    rows = [{"method": method} | _settings.parsed(text) for method, text in pairs]
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = ["".join(f"<th>{escape(name.replace('_', ' '))}</th>" for name in names)]
    lines += ["".join(f"<td>{escape(row.get(n, '-'))}</td>" for n in names) for row in rows]
    return "\n".join(
        ['<table class="settings">', *(f"<tr>{each}</tr>" for each in lines), "</table>"]
    )


def _image(description: str, figure: "Figure") -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png")
    data = base64.b64encode(png.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'
