"""The catalogue against the problems' formulas, written again as plain loops and slices."""

import dataclasses

import numpy as np
import pytest

from psjax import problems

SQUARE, CUBE = 36, 64


def windows(x, width, stride=1):
    return [x[i : len(x) - width + i + 1 : stride] for i in range(width)]


def chained(formula, width, stride=1):
    return lambda x: formula(*windows(x, width, stride)).sum()


def wood(a, b, c, d):
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    return valleys + 10 * (b + d - 2) ** 2 + 0.1 * (b - d) ** 2


def boundary_value(x):
    t, h = np.linspace(0, 1, len(x), retstep=True)
    return ((-np.diff(x, 2) + h**2 / 2 * (x + t + 1)[1:-1] ** 3) ** 2).sum()


def scattered(x):
    n, state, total = len(x), 1, 0.0
    for i in [*range(n), *range(n)]:
        j = i
        while j == i:
            state = 16807 * state % (2**31 - 1)
            j = n * state // (2**31 - 1)
        total += x[i] ** 2 * np.exp(-x[j])
    return total


def surface(x):
    v = x.reshape(6, 6)
    a, b = v[1:, 1:] - v[:-1, :-1], v[1:, :-1] - v[:-1, 1:]
    return np.sqrt(1 + 25 / 2 * (a**2 + b**2)).sum() / 25


def over_triangles(x, term):
    """`term` gets the differences along the legs, and s at the three corners."""
    v, total = x.reshape(6, 6), 0.0
    for i, j in np.ndindex(5, 5):
        for (p, q), d in (((i, j), 1), ((i + 1, j + 1), -1)):
            s = np.array([p, p + d, p]) / 5
            total += term(v[p + d, q] - v[p, q], v[p, q + d] - v[p, q], s)
    return total


def torsion(x):
    return (
        over_triangles(x, lambda a, b, s: (a**2 + b**2) / 4) - x.reshape(6, 6)[1:5, 1:5].sum() / 5
    )


def bearing(x):
    hx, hy = 2 * np.pi / 5, 4

    def film(a, b, s):
        w = np.mean((1 + 0.1 * np.cos(2 * np.pi * s)) ** 3)
        return hx * hy * w / 4 * ((a / hx) ** 2 + (b / hy) ** 2)

    load = np.sin(hx * np.arange(1, 5)) @ x.reshape(6, 6)[1:5, 1:5].sum(axis=1)
    return over_triangles(x, film) - 0.1 * hx * hy * load


def phase3d(x):
    edges = sum((np.diff(x.reshape(4, 4, 4), axis=axis) ** 2).sum() for axis in range(3))
    return edges / 6 + 100 / 27 * ((1 - x**2) ** 2).sum()


def bdqrtic(x):
    a, b, c, d = windows(x[:-1], 4)
    return ((a**2 + 2 * b**2 + 3 * c**2 + 4 * d**2 + 5 * x[-1] ** 2) ** 2 - 4 * a + 3).sum()


FORMULAS = {
    "tridiagonal": lambda x: (x[0] - 1) ** 2 + np.arange(2, len(x) + 1) @ (2 * x[1:] - x[:-1]) ** 2,
    "rosenbrock": chained(lambda a, b: 100 * (b - a**2) ** 2 + (b - 1) ** 2, 2),
    "surface": surface,
    "boundary_value": boundary_value,
    "broyden": chained(lambda a, b, c: ((3 - 2 * b) * b - a - 2 * c + 1) ** 2, 3),
    "powell": chained(
        lambda a, b, c, d: (
            (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4
        ),
        4,
        2,
    ),
    "wood": chained(wood, 4, 4),
    "diagonal": chained(lambda a, b, c: a**2 + 100 * (b**2 + c**2), 3),
    "wood_bounded": chained(wood, 4, 2),
    "mccormick": chained(lambda a, b: -1.5 * a + 2.5 * b + 1 + (a - b) ** 2 + np.sin(a + b), 2),
    "engvall": chained(lambda a, b: (a**2 + b**2) ** 2 - 4 * a + 3, 2),
    "freudenstein": chained(
        lambda a, b: (a - 13 + 5 * b**2 - b**3 - 2 * b) ** 2 + (a - 29 + b**3 + b**2 - 14 * b) ** 2,
        2,
    ),
    "cube": chained(lambda a, b: 100 * (b - a**3) ** 2 + (1 - a) ** 2, 2),
    "pspdoc": chained(lambda a, b, c: np.sqrt(1 + a**2 + (b - c) ** 2), 3),
    "arwhead": lambda x: ((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3).sum(),
    "bdexp": chained(lambda a, b, c: (a + b) * np.exp(-c * (a + b)), 3),
    "nondquar": lambda x: (
        ((x[:-2] + x[1:-1] + x[-1]) ** 4).sum() + (x[0] - x[1]) ** 2 + (x[-2] - x[-1]) ** 2
    ),
    "scattered": scattered,
    "bdqrtic": bdqrtic,
    "torsion": torsion,
    "bearing": bearing,
    "obstacle": lambda x: over_triangles(x, lambda a, b, s: np.sqrt(1 + 25 * (a**2 + b**2)) / 50),
    "phase3d": phase3d,
}


@pytest.mark.parametrize("entry", problems.catalogue(), ids=lambda entry: entry.name)
def test_value_matches_the_formula(entry):
    n = CUBE if entry.name == "phase3d" else SQUARE
    case = problems.load(entry.name, n, start=entry.starts)
    x = np.random.default_rng(0).normal(size=n)
    assert case.problem.value(x) == pytest.approx(FORMULAS[entry.name](x), rel=1e-12)
    assert case.x0.shape == (n,)
    assert np.all((case.problem.lower <= case.x0) & (case.x0 <= case.problem.upper))


@pytest.mark.parametrize("entry", problems.catalogue(), ids=lambda entry: entry.name)
def test_smallest_size_loads(entry):
    (n,) = entry.sizes.around(0)
    assert problems.load(entry.name, n).problem.size == n


@pytest.mark.parametrize("n", [2, 3, 7, 100])
def test_scattered_passes_over_an_elements_own_variable(n):
    case = problems.load(59, n)
    x = np.random.default_rng(n).normal(size=n)
    assert case.problem.value(x) == pytest.approx(scattered(x))


def test_the_surface_is_least_on_the_plane_through_its_rim():
    case = problems.load(11, SQUARE, start=2)
    plane = (1 + np.add.outer(np.linspace(0, 8, 6), np.linspace(0, 4, 6))).ravel()
    fixed = case.problem.lower == case.problem.upper
    assert fixed.sum() == 20
    np.testing.assert_allclose(case.x0, np.where(fixed, plane, 1))
    assert case.problem.value(plane) == pytest.approx(case.minimum)


def test_numbers_and_names_find_the_same_problem():
    assert problems.find(61) is problems.find("61") is problems.find("BDQRTIC")
    assert sum(entry.number is not None for entry in problems.catalogue()) == 19


def test_minimum_is_none_where_it_is_not_on_record():
    assert problems.load(31, 100).minimum == 109.0881361
    assert problems.load(31, 101).minimum is None


def test_large_problems_have_valid_sizes_and_minima():
    assert len(problems.LARGE) == 9
    assert all(problems.load(*pair).minimum is not None for pair in problems.LARGE.items())


def test_an_instance_is_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        problems.load(8, 10).minimum = 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("surface", 1000), "try 961 or 1024"),
        (("phase3d", 999), "try 729 or 1000"),
        (("wood", 10), "try 8 or 12"),
        (("bdqrtic", -3), "try 5$"),
        (("cube", 10, 2), "only start 1"),
        (("surface", 9, 0), "starts 1 and 2"),
        (("surfase", 100), "did you mean 'surface'"),
        ((12, 100), r"choose from tridiagonal \(8\)"),
        ((None, 100), "unknown problem"),
        (("cube", 10**12), "more variables than the limit"),
    ],
)
def test_mistakes_are_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        problems.load(*arguments)


def test_size_must_be_an_integer():
    with pytest.raises(TypeError, match="n must be an integer"):
        problems.load("cube", 1e3)
