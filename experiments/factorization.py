"""Is psjax.ldl as fast as MKL Pardiso and CHOLMOD, and how does it scale?"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from support.harness import (
    fastest,
    figure,
    geometric_mean,
    in_new_process,
    machine,
    peak_gigabytes,
    publish,
    table,
)

FIRSTS, NUMERICS = 3, 7


def laplacian(*sides: int) -> sp.csr_array:
    matrix = sp.csr_array((1, 1))
    for side in sides:
        matrix = sp.kronsum(
            matrix, sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
        )
    return sp.csr_array(matrix)


def elasticity(side: int) -> sp.csr_array:
    """Bilinear plane-strain elements with λ = μ = 1, clamped all round."""
    line = {"offsets": [-1, 0, 1], "shape": (side, side)}
    stiff, mass = (
        sp.diags_array([-1.0, 2, -1], **line),
        sp.diags_array([1 / 6, 4 / 6, 1 / 6], **line),
    )
    slope = sp.diags_array([-0.5, 0, 0.5], **line)
    blocks = [
        (sp.kron(stiff, mass), [[3, 0], [0, 1]]),
        (sp.kron(mass, stiff), [[1, 0], [0, 3]]),
        (sp.kron(slope, slope), [[0, -2], [-2, 0]]),
    ]
    terms = [sp.kron(nodes, np.array(components), "coo") for nodes, components in blocks]
    # Stored zeros fill each 2×2 block, as assembly from elements does.
    terms.append(0 * sp.kron(sp.kron(mass, mass, "csr"), np.ones((2, 2)), "coo"))
    data, rows, columns = (
        np.concatenate([getattr(t, key) for t in terms]) for key in ("data", "row", "col")
    )
    return sp.coo_array((data, (rows, columns))).tocsr()


def band_and_row(n: int) -> sp.csr_array:
    """The pattern of problem 61."""
    band = sp.diags_array([1.0, 1, 1, 8, 1, 1, 1], offsets=range(-3, 4), shape=(n - 1, n - 1))
    row = sp.csr_array(np.ones((1, n - 1)))
    return sp.csr_array(sp.block_array([[band, row.T], [row, sp.csr_array([[float(n)]])]]))


def constrained(side: int) -> sp.csr_array:
    """A Laplacian, and a constraint on each three consecutive variables."""
    m = side**2 // 3
    rows = sp.csr_array(
        (np.tile([1.0, -2, 1.5], m), np.arange(3 * m), 3 * np.arange(m + 1)), shape=(m, side**2)
    )
    return sp.csr_array(sp.block_array([[laplacian(side, side), rows.T], [rows, None]]))


def badly_scaled(matrix: sp.csr_array) -> sp.csr_array:
    units = sp.diags_array(10 ** np.random.default_rng(0).uniform(-6, 6, matrix.shape[0]))
    return sp.csr_array(units @ matrix @ units)


def below(shift: float, side: int) -> int:
    line = 2 - 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    return int((line[:, None] + line < shift).sum())


# Each matrix, with its number of negative eigenvalues.
MATRICES: dict[str, tuple[Callable[[], sp.csr_array], int]] = {
    "Laplacian 500²": (lambda: laplacian(500, 500), 0),
    "Laplacian 36³": (lambda: laplacian(36, 36, 36), 0),
    "Elasticity 200²": (lambda: elasticity(200), 0),
    "Band and a dense row": (lambda: band_and_row(200_000), 0),
    "Laplacian 300² − 0.731 I": (
        lambda: laplacian(300, 300) - 0.731 * sp.eye_array(300**2),
        below(0.731, 300),
    ),
    "Laplacian 250², constrained": (lambda: constrained(250), 250**2 // 3),
}
OTHERS: dict[str, tuple[Callable[[], sp.csr_array], int]] = {
    "Laplacian 1000²": (lambda: laplacian(1000, 1000), 0),
    "Band and a dense row, 10⁵": (lambda: band_and_row(10**5), 0),
    "Band and a dense row, 10⁶": (lambda: band_and_row(10**6), 0),
    "Elasticity, scaled by 10^±6": (lambda: badly_scaled(elasticity(200)), 0),
    "Constrained, scaled by 10^±6": (lambda: badly_scaled(constrained(250)), 250**2 // 3),
}


def by_psjax(name: str) -> dict[str, Any]:
    import psjax

    build, negative = (MATRICES | OTHERS)[name]
    matrix = build()
    first = fastest(lambda: psjax.ldl(matrix), FIRSTS)
    factor = psjax.ldl(matrix)
    peak = peak_gigabytes()
    numeric = fastest(lambda: factor.refactor(matrix), NUMERICS)
    b = np.random.default_rng(0).normal(size=matrix.shape[0])
    x = factor.solve(b)
    error = abs(matrix @ x - b).max() / (
        abs(matrix).sum(axis=1).max() * abs(x).max() + abs(b).max()
    )
    records = factor._ldl.storage.records
    stored = (records["pivots"] * (2 * records["height"] - records["pivots"] + 1) // 2).sum()
    exact = factor.inertia == (len(b) - negative, negative, 0)
    return {
        "n": len(b),
        "first": first,
        "numeric": numeric,
        "entries": factor.nnz,
        "stored": stored,
        "error": error,
        "inertia": "exact" if exact else "wrong",
        "ordering": factor.analysis.ordering,
        "peak": peak,
    }


def by_pardiso(name: str) -> dict[str, Any]:
    """Symmetric indefinite, with its defaults, and without the wrapper's copying and hashing."""
    from pypardiso import PyPardisoSolver

    matrix = sp.triu(MATRICES[name][0](), format="coo")
    diagonal = np.arange(matrix.shape[0])  # It needs every diagonal entry stored.
    upper = sp.csr_matrix(
        (
            np.r_[matrix.data, 0 * diagonal],
            (np.r_[matrix.row, diagonal], np.r_[matrix.col, diagonal]),
        )
    )
    b = np.zeros((upper.shape[0], 1))

    def run(solver: Any, phase: int) -> Any:
        solver.set_phase(phase)
        solver._call_pardiso(upper, b)
        return solver

    solvers = [PyPardisoSolver(mtype=-2) for _ in range(FIRSTS + 1)]
    first = fastest(lambda: run(solvers.pop(), 12), FIRSTS)
    solver = run(solvers.pop(), 12)
    return {
        "first": first,
        "numeric": fastest(lambda: run(solver, 22), NUMERICS),
        "entries": solver.get_iparm(18),
    }


def by_cholmod(name: str) -> dict[str, Any]:
    """The faster of its supernodal and its automatic mode."""
    import kvxopt
    from kvxopt import cholmod

    lower = sp.tril(MATRICES[name][0](), format="coo")
    matrix = kvxopt.spmatrix(lower.data, lower.row.astype(int), lower.col.astype(int))
    runs = []
    for cholmod.options["supernodal"] in (1, 2):
        first = fastest(lambda: cholmod.numeric(matrix, cholmod.symbolic(matrix)), FIRSTS)
        factor = cholmod.symbolic(matrix)
        numeric = fastest(lambda factor=factor: cholmod.numeric(matrix, factor), NUMERICS)
        runs.append(
            {
                "first": first,
                "numeric": numeric,
                "entries": np.count_nonzero(cholmod.getfactor(factor).V),
            }
        )
    return {key: min(run[key] for run in runs) for key in runs[0]}


def main() -> None:
    ours = {name: in_new_process(by_psjax, name) for name in MATRICES | OTHERS}
    pardiso = {name: in_new_process(by_pardiso, name) for name in MATRICES}
    cholmod = {
        name: in_new_process(by_cholmod, name)
        for name, (_, negative) in MATRICES.items()
        if not negative
    }

    def times(run: dict[str, Any] | None) -> str:
        return "–" if run is None else f"{figure(run['first'])} / {figure(run['numeric'])}"

    def mean(peer: dict[str, Any], key: str) -> str:
        ratios = [ours[name][key] / run[key] for name, run in peer.items()]
        return f"{geometric_mean(ratios):.2f} (at most {max(ratios):.2f})"

    rows = []
    for name in MATRICES:
        run, least = (
            ours[name],
            min(peer[name]["entries"] for peer in (pardiso, cholmod) if name in peer),
        )
        fill = f"{run['entries'] / least:.2f} ({run['stored'] / least:.2f})"
        rows.append(
            [
                name,
                run["n"],
                times(run),
                times(pardiso[name]),
                times(cholmod.get(name)),
                run["ordering"],
                fill,
                f"{run['error']:.0e}",
                run["inertia"],
            ]
        )
    others = [
        [
            name,
            ours[name]["n"],
            times(ours[name]),
            ours[name]["peak"],
            f"{ours[name]['error']:.0e}",
            ours[name]["inertia"],
        ]
        for name in OTHERS
    ]
    publish(
        "factorization",
        table(
            [
                "matrix",
                "n",
                "psjax",
                "Pardiso",
                "CHOLMOD",
                "ordering",
                "entries",
                "error",
                "inertia",
            ],
            rows,
        ),
        table(
            ["psjax's time over", "first", "numeric"],
            [
                [label, mean(peer, "first"), mean(peer, "numeric")]
                for label, peer in [
                    ("Pardiso's, all six", pardiso),
                    ("CHOLMOD's, the definite four", cholmod),
                ]
            ],
        ),
        table(["matrix", "n", "psjax", "peak GB", "error", "inertia"], others),
        machine("mkl", "kvxopt"),
    )


if __name__ == "__main__":
    main()
