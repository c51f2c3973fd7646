"""Pictures of results. Each function returns a matplotlib `Figure`; call its `savefig`."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from ._records import COSTS, printable
from ._results import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", "--", ":", "-.")
_MARKERS = "os^Dvx+"

# Inches for one panel, and for each line of a legend beside the panels.
_PANEL_WIDTH, _PANEL_HEIGHT = 4.4, 3.4
_LEGEND_WIDTH, _LEGEND_LINE = 2.2, 0.24
_PANELS_ACROSS = 3

# A sparsity picture has at most this many cells a side, so that each is a pixel or more.
_PATTERN_CELLS = 300


def plot_convergence(results: Results) -> "Figure":
    """The projected gradient against iterations and against time, in a row for each case."""
    cases, styles = results.by_case(), _styles(results)
    figure, panels = _figure(len(cases), 2, styles)
    for (case, runs), row in zip(cases.items(), panels, strict=True):
        for run in (run for run in runs if run.trace):
            nit, seconds, norm = np.array(run.trace, float).T
            # Zero has no place on a logarithmic axis: draw it just below the run's other values.
            norm[norm == 0] = norm[norm > 0].min(initial=1) * np.finfo(float).eps
            style = styles[run.method] | {"markevery": [-1]}
            row[0].plot(nit, norm, **style)
            if (timed := seconds > 0).any():
                row[1].plot(seconds[timed], norm[timed], **style)
        row[0].set_xscale("symlog", linthresh=1, linscale=0.3)
        row[0].set(xlabel="iterations", ylabel="projected gradient", xlim=(0, None))
        row[1].set(xlabel="seconds, without compilation", xscale="log")
        # Labels between the powers of ten would overlap, so the axis ends at such powers.
        first, last = np.log10(row[1].get_xlim())
        row[1].set_xlim(10 ** np.floor(first), 10 ** np.ceil(last))
        row[1].tick_params("x", which="minor", labelbottom=False)
        row[1].sharey(row[0])
        row[0].set_yscale("log")
        row[0].set_title(str(case), loc="left", parse_math=False)
    return figure


def plot_profile(results: Results, cost: str = "seconds") -> "Figure":
    """Dolan and Moré's profile: the share of cases solved within a factor of the least cost."""
    styles = _styles(results)
    ratios = results.ratios(cost)
    figure, ((panel,),) = _figure(1, 1, styles, scale=1.4)
    edge = 2 * max(each[np.isfinite(each)].max(initial=1) for each in ratios.values())
    for method, each in ratios.items():
        factors = np.unique([1, *each[np.isfinite(each)], edge])
        shares = (each <= factors[:, None]).mean(axis=1)
        panel.step(factors, shares, where="post", markevery=[0], clip_on=False, **styles[method])
    panel.set_xscale("log", base=2)
    panel.xaxis.set_major_formatter("{x:g}")
    panel.set(xlim=(1, edge), ylim=(-0.02, 1.02), ylabel="share of cases solved")
    panel.set_xlabel(f"{COSTS[cost]}, as a multiple of the best method's")
    return figure


def plot_scaling(results: Results, cost: str = "seconds") -> "Figure":
    """Cost against n for the runs that converged, in a panel for each problem and start."""
    styles = _styles(results)
    series = list(dict.fromkeys((run.problem, run.start) for run in results))
    across = min(len(series), _PANELS_ACROSS)
    figure, panels = _figure(math.ceil(len(series) / across), across, styles)
    for (problem, start), panel in zip(series, panels.flat, strict=False):
        for method, style in styles.items():
            runs = results.where(problem=problem, start=start, method=method)
            if points := sorted((run.n, value) for run in runs if (value := run.cost(cost))):
                panel.plot(*zip(*points, strict=True), **style)
        panel.set(xscale="log", yscale="log", xlabel="variables", ylabel=COSTS.get(cost))
        panel.tick_params(axis="x", which="minor", labelbottom=False)
        title = printable(problem) + (f", start {start}" if start != 1 else "")
        panel.set_title(title, loc="left", parse_math=False)
    for unused in panels.flat[len(series) :]:
        unused.remove()
    return figure


def plot_fill(matrix: Any) -> "Figure":
    """The pattern of a `PartitionedHessian` or symmetric sparse matrix, beside its factor's."""
    from .._ldl import ldl

    factor = ldl(matrix).pattern()
    original = matrix if scipy.sparse.issparse(matrix) else matrix.to_scipy()
    figure, (panels,) = _figure(1, 2, {})
    lower = scipy.sparse.tril(original).nnz
    _draw_pattern(panels[0], original, f"matrix: {lower:,} in the lower triangle")
    _draw_pattern(panels[1], factor, f"L, in pivot order: {factor.nnz:,}")
    return figure


def summaries(results: Results) -> dict[str, "Figure"]:
    """The plots across cases that these results have enough cases for, by name."""
    cases = results.by_case()
    figures = {}
    if len(cases) > 1:
        figures["profile"] = plot_profile(results)
    if len({(case.problem, case.start) for case in cases}) < len(cases):
        figures["scaling"] = plot_scaling(results)
    return figures


def _draw_pattern(panel: "Axes", matrix: Any, title: str) -> None:
    entries, n = matrix.tocoo(), matrix.shape[0]
    cells = min(n, _PATTERN_CELLS)
    filled = np.zeros((cells, cells), bool)
    filled[tuple(np.int64(cells) * index // n for index in entries.coords)] = True
    panel.imshow(filled, cmap="Blues", vmin=0, vmax=1, extent=(0, n, n, 0))
    panel.set_title(title, loc="left", fontsize="medium")
    panel.grid(False)


def _styles(results: Results) -> dict[str, dict[str, Any]]:
    """Labels such as "bfgs/cg" share a colour by their first part and a dash by the rest."""
    if not len(results):
        raise ValueError("there are no runs to plot")
    parts = {method: method.partition("/") for method in results.methods}
    families = list(dict.fromkeys(family for family, _, _ in parts.values()))
    variants = list(dict.fromkeys(variant for _, _, variant in parts.values() if variant))
    styles = {}
    for method, (family, _, variant) in parts.items():
        laps, colour = divmod(families.index(family), len(_COLOURS))
        kind = laps + (variants.index(variant) if variant else 0)
        styles[method] = {
            "color": _COLOURS[colour],
            "linestyle": _DASHES[kind % len(_DASHES)],
            "marker": _MARKERS[kind % len(_MARKERS)],
            "markersize": 4.5,
        }
    return styles


def _figure(
    rows: int, columns: int, styles: dict[str, dict[str, Any]], scale: float = 1
) -> tuple["Figure", Any]:
    """A grid of panels with one legend. Matplotlib is slow to import, so it waits until here."""
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    width = scale * columns * _PANEL_WIDTH + _LEGEND_WIDTH * bool(styles)
    height = max(scale * rows * _PANEL_HEIGHT, _LEGEND_LINE * (len(styles) + 1))
    figure = Figure(figsize=(width, height), dpi=130, layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False)
    for panel in panels.flat:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    if styles:
        lines = [Line2D([], [], **style) for style in styles.values()]
        # The labels are set afterwards: Matplotlib 3.9 drops those that start with an underscore.
        legend = figure.legend(
            lines, ["-"] * len(lines), loc="outside right upper", frameon=False, handlelength=3
        )
        for text, method in zip(legend.get_texts(), styles, strict=True):
            text.set_text(printable(method))
            text.set_parse_math(False)
    return figure, panels
