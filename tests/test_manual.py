"""Every Python block of the manual runs, and so does every example."""

import re
import runpy
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest

import psjax

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_the_blocks_of_a_page_run_in_order(page, tmp_path, monkeypatch, on_the_path, request):
    request.addfinalizer(partial(jax.config.update, "jax_enable_x64", jax.config.jax_enable_x64))
    monkeypatch.chdir(tmp_path)
    script = tmp_path / "page.py"
    script.write_text("\n".join(blocks(page)), encoding="utf-8")
    assert "psjax" in script.read_text(encoding="utf-8")
    runpy.run_path(str(script), run_name="__main__")


@pytest.mark.parametrize("library", ["optimistix", "gtsam", "casadi"])
def test_the_other_tools_find_what_psjax_finds(library):
    pytest.importorskip(library)
    page = ROOT / "docs" / "other-tools.md"
    theirs = re.findall(r"^```py\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)
    (block,) = [each for each in theirs if f"import {library}" in each]
    exec(blocks(page)[0] + block, {})


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target, heading in re.findall(
        r"\]\(([^)#:]+)(?:#([^)]+))?\)", page.read_text(encoding="utf-8")
    ):
        assert (page.parent / target).exists()
        if heading:
            titles = re.findall(
                r"^#+ (.*)", (page.parent / target).read_text(encoding="utf-8"), re.M
            )
            assert heading in [
                re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles
            ]


def example(name, size):
    result, figure = runpy.run_path(str(ROOT / "docs" / "examples" / f"{name}.py"))["run"](size)
    assert figure.axes
    return result


def test_the_film_rests_on_top_of_the_ball():
    result = example("soap_film", 6)
    assert result.success and result.x[0] == pytest.approx(0.45)


def test_the_flattened_bump_is_wider_than_its_shadow():
    result = example("flattening", 8)
    assert result.success and np.ptp(result.x, axis=0).min() > 2.2


def test_denoising_finds_the_disc_and_the_background():
    result = example("denoising", 30)
    assert result.success and result.x[10:15, 10:15].min() > 0.8 and result.x[25:, :5].max() < 0.2


def test_the_net_reaches_the_floor():
    result = example("hanging_net", 60)
    assert result.success and result.x[:, 2].min() == -0.55


def test_the_pendulum_swings_back_before_it_comes_up():
    result = example("pendulum", 60)
    assert result.success and result.x["state"][:, 0].min() < -0.5
    assert abs(result.x["torque"]).max() <= 0.4


def test_predictive_control_rights_the_pendulum_in_few_iterations_a_solve():
    first, *warm = example("predictive_control", 40)
    assert first.success and all(each.success for each in warm)
    assert abs(warm[-1].x["state"][0, 0]) < first.x["state"][0, 0] / 5
    assert max(each.nit for each in warm) <= first.nit / 2


def test_the_bar_yields_at_its_sides_and_not_at_its_centre():
    result = example("twisted_bar", 12)
    multipliers = result.multipliers[0].reshape(11, 11, 2)
    assert result.success and multipliers[0, 5].min() > 1e-3 and multipliers[5, 5].max() < 1e-6


def test_the_pose_graph_fits_as_well_as_its_noise_explains(jaxlie):
    result = example("pose_graph", 3)
    degrees_of_freedom = 6 * 80  # The measurements from the lap below are the surplus.
    assert result.success and 2 * result.fun == pytest.approx(degrees_of_freedom, rel=0.2)


def test_the_magnet_holds_a_whole_number_of_skyrmions():
    result = example("spin_texture", 16)
    s = result.x.reshape(16, 16, 3)
    angles = 0
    for shift in (1, -1):  # Each spin is the corner of two triangles, which cover the lattice.
        a, b = np.roll(s, shift, 0), np.roll(s, shift, 1)
        angles += 2 * np.arctan2((s * np.cross(a, b)).sum(2), 1 + (s * a + a * b + b * s).sum(2))
    charge = angles.sum() / (4 * np.pi)
    assert result.success and charge < -0.5 and charge == pytest.approx(round(charge))


def test_the_load_is_recovered_through_the_contact():
    fit = example("inverse_load", 13)
    assert fit.contact > 0 and fit.error < 1e-3


def test_every_public_name_exists_and_is_in_the_reference():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    for name in psjax.__all__:
        assert getattr(psjax, name).__doc__
        assert re.search(rf"`(psjax\.)?{name}\b", reference), name


def test_importing_loads_nothing_heavy_and_solving_no_plotting_library():
    code = """if True:
        import sys, psjax
        assert not {"jax", "numba", "scipy"} & set(sys.modules)
        psjax.minimize, psjax.study, psjax.problems
        assert not {"matplotlib", "numba"} & set(sys.modules)
    """
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_plain_functions_of_the_manual_still_work_for_their_user_after_all_are_solved():
    pages = {"plain-functions": {}, "other-tools": {}}
    for name, names in pages.items():
        exec("\n".join(blocks(ROOT / "docs" / f"{name}.md")), names)
    plain, other = pages.values()
    assert plain["f"](plain["x0"], 50.0)[0] == pytest.approx(np.sum(plain["data"] ** 2), rel=1e-5)
    assert plain["misfit"](plain["result"].x) < 1e-10
    assert other["f"](other["x0"]) == 9.5 and other["residuals"](np.ones(2)).tolist() == [0, 0]
    for array in (plain["data"], plain["t"]):
        assert plain["jnp"].sin(array).dtype == np.float32
