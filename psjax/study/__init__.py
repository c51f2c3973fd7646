"""Run several methods on several problems, keep the results, and show them."""

from ._cases import Case, cases
from ._contenders import Contender, Limits, Method, methods
from ._html import write_html
from ._lbfgsb import LBFGSB
from ._plots import plot_convergence, plot_fill, plot_profile, plot_scaling
from ._records import Outcome, Run
from ._results import Results
from ._runner import run

__all__ = [
    "LBFGSB",
    "Case",
    "Contender",
    "Limits",
    "Method",
    "Outcome",
    "Results",
    "Run",
    "cases",
    "methods",
    "plot_convergence",
    "plot_fill",
    "plot_profile",
    "plot_scaling",
    "run",
    "write_html",
]
