"""The rules of the methods, each with the edit that turns it off. docs/algorithms.md has them."""

from typing import NamedTuple

from .edits import Edit


class Rule(NamedTuple):
    name: str
    edit: Edit


def _in(module: str, *rules: tuple[str, str, str]) -> list[Rule]:
    return [Rule(name, Edit(module, old, new)) for name, old, new in rules]


_NO = "flow.FALSE"

DEFAULT = [
    *_in(
        "_methods.newton.damping",
        ("damping by each element's error", "search.backtracked | is_doubted", _NO),
        (
            "the error at a rejected point counts",
            "xp.maximum(sigma, excess(search.first[i], iterate.hessian.matrices[i]))",
            "sigma",
        ),
        ("damping of the elements that are not convex", "delta = blocks.", "delta = 0 * blocks."),
        ("damping ends after a step as predicted", " & ~(abs(ratio - 1) < _TRUSTED)", ""),
        ("damping falls faster after a cautious step", "DECAY**2, DECAY)", "DECAY, DECAY)"),
    ),
    *_in(
        "_methods.newton.units",
        (
            "damping spares flat directions",
            "_projector(matrices, weights))",
            "xp.eye(len(weights)))",
        ),
    ),
    *_in(
        "_methods.newton.line_search",
        ("the step doubles", "rate > _STILL_FALLING", _NO),
        (
            "a parabola shortens it",
            "xp.maximum(-slope / (2 * (change - slope)), _MOST_SHRINK)",
            "1",
        ),
        (
            "the trapezoid rule within rounding",
            "iterate.point, iterate.control.noise",
            "iterate.point, [0 * each for each in iterate.control.noise]",
        ),
    ),
    *_in(
        "_methods.newton.faces",
        ("soft bounds after a collision", "collides = is_judged", f"collides = {_NO}"),
        ("soft bounds for a release", "xp.where(creeps, 1 / layers**2, HARD)", "0 * layers + HARD"),
        ("several rounds of active sets", "(r.hard_rounds + 1 >= _MOST_HARD_ROUNDS)", "hard"),
    ),
    *_in(
        "_methods.newton.method",
        ("the radius limits the first trial", "control.radius / length)", "xp.inf + length)"),
        ("a small problem is solved in full", "negligible if objective.sizes.is_small else ", ""),
    ),
    *_in(
        "_methods.newton.stopping",
        ("a last step polishes", "step <= _POLISHED * size", "flow.TRUE"),
        ("an error that has ceased to fall suffices", " & ~is_slow", ""),
        ("less patience at a tiny error", "error <= negligible, _BRIEF", f"{_NO}, _BRIEF"),
        ("a fall of f is progress", "(error > 0) & (control.gain", f"{_NO} & (control.gain"),
        ("the probe for saddle points", "is_solution & iterate.models.exact", _NO),
    ),
]

FITS = [
    *_in(
        "_methods.newton.least_squares",
        ("hubs", "_FIRST * (has_hubs &", "0 * (has_hubs &"),
        ("Marquardt's damping", "self.marquardt + rise", "self.marquardt"),
        ("the bend", "bends = self.bending", f"bends = {_NO}"),
        (
            "switching to exact matrices",
            "lambda _: _is_exact_better(iterate, search)",
            "lambda _: _",
        ),
    ),
    *_in(
        "_methods.newton.method",
        ("a shorter radius", "radius = fit.reach *", "radius = units.REACH *"),
        ("the radius limits doubling", "reach if control.fit.is_accurate else ", ""),
        ("weights at most halve", "fit.fall * old.norm", "0 * old.norm"),
        ("accurate solves", "accurate = control.fit.is_accurate and", "accurate = False and"),
    ),
    *_in("_methods.newton.stopping", ("a finer aim", "worst / aim", "worst / negligible")),
    *_in("_methods.newton.units", ("the radius grows slowly", "iterate.control.fit.growth", "4")),
    *_in(
        "_solvers.jacobians",
        ("small steps from J", "hessian.is_pure & (first[0][0] < passable)", _NO),
        ("large steps from J", "is_lost & direction.convex", _NO),
        ("also where CG may miss them", "(direction.counts.cg_iterations > 0)", _NO),
    ),
]

INTERIOR = [
    *_in(
        "_methods.interior.method",
        ("free μ", "start, is_free=flow.TRUE", f"start, is_free={_NO}"),
        ("a second attempt after a failure", "(status == INFEASIBLE) | (status == STALLED)", _NO),
        (
            "a second attempt from a saddle point",
            "may_be = (status == CONVERGED)",
            f"may_be = {_NO}",
        ),
    ),
    *_in(
        "_methods.interior.schedule",
        ("μ is held while δ > 0", " & (control.corrections.shift == 0)", ""),
        ("μ follows the error", "_SHARE_OF_ERROR * sum(", "0 * sum("),
        ("Mehrotra's correction", ", dgaps * dz", ", 0 * dz"),
        ("rounding does not hold a restoration's μ", "where(restores &", f"where({_NO} &"),
    ),
    *_in(
        "_methods.interior.control",
        ("first multipliers", "multipliers=flow.TRUE if", f"multipliers={_NO} if"),
        ("a far bound starts with a small z", "xp.maximum(box.units, PUSH * gaps)", "box.units"),
    ),
    *_in(
        "_methods.interior.equations",
        ("yielding rows", "corrections.yielding * usual", "(corrections.yielding - 1) * usual"),
        ("they yield at a tiny μ too", "0.25, _LEAST_YIELD)", "0.25, 0)"),
        ("they yield less in single precision", ", _MOST_YIELD)", ", 1)"),
        ("the restoration keeps near its start", "restores * _PROXIMITY", "0"),
        ("a raised diagonal", "rounding * abs(of_w)", "rounding * 0 * of_w"),
        ("a far slack follows its row", "xp.where(is_far,", f"xp.where({_NO},"),
        ("fading curvature", "1 / (1 + corrections.shift / LARGE_SHIFT)", "1.0"),
        ("δ is relative to large variables", "abs(xp.append(x, control.slacks))", "0"),
    ),
    *_in(
        "_methods.interior.line_search",
        ("multipliers without δ", "sizes[0] > _SOARING * sizes[1]", _NO),
        ("Armijo's rule near feasibility", " | (promises & (theta <= _SMALL_THETA))", ""),
        ("a ceiling on θ", " & (trial.infeasibility <= ceiling)", ""),
        ("rounding errors of φ are excused", " - noise * (last.evaluations == 0)", ""),
    ),
    *_in(
        "_methods.interior.barrier",
        ("a gap outlives rounding", "xp.where(is_clear, gaps, expected)", "gaps"),
        ("a charge on the distance from one bound", "_DAMPING / units", "0 / units"),
    ),
    *_in(
        "_methods.interior.restoration",
        (
            "the restoration",
            "return progress.rows_of(",
            f"return {_NO} and progress.rows_of(",
        ),
        ("it begins when the steps jam", "(length < _SHORT)", _NO),
        ("a jam needs exact rows", "exact = is_jammed |", "exact ="),
        ("μ rises after it", "xp.maximum(control.mu, largest)", "control.mu"),
        ("a feasible restoration ends soon", "is_feasible, _RESTORED,", f"{_NO}, _RESTORED,"),
        ("rows move within the tolerance", "(is_spent & is_feasible,", f"({_NO},"),
    ),
    *_in(
        "_iteration.duals",
        (
            "a common unit for the variables",
            "xp.where(most > 0, xp.clip(",
            "xp.where(False, xp.clip(",
        ),
        ("far linear rows raise the unit", "farthest / _MODERATE**0.5", "0 * farthest"),
        ("a stiff variable has its own unit", "xp.minimum(units, by_curvature)", "units"),
        ("so has a steep one", "xp.fmin(own, by_slope)", "own"),
        ("small gradients are scaled up", "xp.minimum(size, 1), 1)", "1 + 0 * size, 1)"),
    ),
]

UPDATES = [
    *_in(
        "_api.choices",
        ("a convex term in the update", "=method.factors_lagrangian)", "=False)"),
    ),
    *_in(
        "_methods.interior.matrices",
        ("a start from differences", "models.by_differences(lagrangian)", "models"),
        ("matrices follow their multipliers", "xp.where(xp.isfinite(factor), factor, 1)", "1"),
    ),
    *_in(
        "_methods.interior.method",
        ("differences before the end", "again = (state.status != RUNNING) |", "again ="),
        ("differences at a large δ", " | (control.corrections.shift > LARGE_SHIFT)", ""),
    ),
]

AUGMENTED = _in(
    "_methods.augmented.method",
    ("rough minimizations", "left <= _ROUGH * added", "left <= 0"),
    ("ρ stays while λ settles", "~(change <= _SETTLING * old.change)", "flow.TRUE"),
    ("a warm start has a larger ρ", "else _RISE**3", "else _RISE"),
    ("a return from infinity", "is_lost = (inner.status == UNBOUNDED)", f"is_lost = {_NO}"),
    ("a return when first stuck", "is_stuck & old.was_stuck", "is_stuck"),
    ("a look back when stuck again", "(share > passable) * share", "0 * share"),
)

AUTO = [
    *_in(
        "_solvers.auto",
        ("CG before any analysis", "unknown, least + allowance,", "unknown, 0,"),
        ("CG waits after it has lost", "first = model.wait == 0,", "first = flow.TRUE,"),
        ("then it must solve to more digits", "model.patience > 1,", "False,"),
        ("a long solve by multigrid checks the survey", "min(steps, _TRUSTED_CYCLES)", "steps"),
    ),
    *_in(
        "_solvers.costs",
        ("multigrid", "whole if whole < factor else np.nan", "np.nan"),
        (
            "delayed pivots raise the price",
            "xp.maximum(prices.factor, real)",
            "prices.factor",
        ),
    ),
]

# For the rules that are there for a hard case, its test. It is also run without the rule.
HARD_CASES = {
    "the error at a rejected point counts": "test_ripples_on_a_parabola_do_not_hold_a_run_back",
    "the trapezoid rule within rounding": "test_a_huge_constant_does_not_change_the_solution",
    "soft bounds after a collision": "test_it_reaches_the_factorizations_minimum_in_few_steps",
    "a last step polishes": "test_a_fit_that_converges_slowly_still_has_seven_digits",
    "less patience at a tiny error": "test_the_built_in_problems_in_other_units",
    "the probe for saddle points": "test_exact_hessians_leave_a_saddle",
    "damping ends after a step as predicted": "test_a_huge_trial_value_does_not_freeze_an_element",
    "a finer aim": "test_a_fit_that_converges_slowly_still_has_seven_digits",
    "small steps from J": "test_a_polynomial_in_dates",
    "large steps from J": "test_a_trend_in_dates_among_many_other_parameters",
    "also where CG may miss them": "test_a_trend_in_dates_among_many_other_parameters",
    "a second attempt from a saddle point": "test_a_saddle_point_with_a_row_is_left",
    "they yield at a tiny μ too": "test_transport_in_huge_units_is_solved",
    "they yield less in single precision": "test_a_long_chain_of_rows_in_single_precision",
    "a jam needs exact rows": "test_rows_that_conflict_by_less_than_the_tolerance",
    "a feasible restoration ends soon": "test_inequalities_that_conflict_beside_an_equality",
    "rounding does not hold a restoration's μ": "test_a_plain_conflict_is_found_soon",
    "fading curvature": "test_a_huge_shift_does_not_lead_the_chain_off_its_length",
    "a far slack follows its row": "test_wrong_multipliers_on_rows_far_from_their_limits",
    "Armijo's rule near feasibility": "test_a_step_that_keeps_linear_rows_must_lower_f",
    "rounding errors of φ are excused": "test_a_huge_constant_with_a_row",
    "rows move within the tolerance": "test_rows_that_conflict_by_less_than_the_tolerance",
    "far linear rows raise the unit": "test_transport_takes_about_as_many_iterations_in_any_unit",
    "a stiff variable has its own unit": "test_variables_whose_units_differ_by_eighteen_orders",
    "so has a steep one": "test_ohms_and_farads_with_a_linear_cost",
    "small gradients are scaled up": "test_the_answer_does_not_depend_on_the_units",
    "multipliers without δ": "test_a_huge_shift_does_not_lead_the_chain_off_its_length",
    "differences before the end": "test_an_update_alone_does_not_end_a_run_in_a_valley",
    "CG before any analysis": "test_auto_does_not_analyse_while_a_few_cg_steps_suffice",
    "then it must solve to more digits": (
        "test_a_later_try_of_cg_on_a_noisy_gradient_does_not_end_a_run"
    ),
    "a long solve by multigrid checks the survey": "test_auto_finds_that_a_tree_is_cheap_to_factor",
    "delayed pivots raise the price": "test_auto_learns_what_a_factorization_really_costs",
    "a warm start has a larger ρ": (
        "test_a_warm_start_stays_at_a_minimum_where_the_lagrangian_is_not_convex"
    ),
    "a look back when stuck again": "test_a_product_that_has_fallen_to_zero_is_not_infeasible",
}
