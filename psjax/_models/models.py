"""The kinds of Hessian model, and the kernel that applies one to each group."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._kernels import blocks
from .._kernels.blocks import Matrices, Scalars, Vectors
from .._kernels.flow import xp
from .._kernels.pytrees import Choice, Packed, is_extension, pack, pytree, static
from .._kernels.store import frequent_kernel, kernel
from .._structure.gauss_newton import Jacobians, gauss_newton_matrices
from .._structure.group import Functions, Group, Map
from .._structure.incidence import Incidence
from .._structure.objective import Objective, Point, second_derivatives
from .._structure.operators import Operator
from .._structure.sums import Composed, Composition, Inner
from .differences import difference_matrices

Matrix = Float[Array, "r r"]
Vector = Float[Array, " r"]

_WIDEST_DIFFERENCED = 100
_FIRST_DERIVATIVES_ONLY = (
    "psjax: JAX has found the gradient, but not the second derivatives, as happens with odeint and "
    'with callbacks. hessian="bfgs" and hessian="finite-difference" need only the gradient.'
)


@pytree
class Elements:
    """The elements of one group at an iterate, as a Hessian model sees them.

    Arrays are in internal variables, with the element axis last.
    """

    variables: Vectors
    gradients: Vectors
    _functions: Functions
    _scaled: bool = static()
    _surroundings: tuple[Incidence, Array, Array, Array] | None = None  # U, x and its bounds
    _jacobians: Jacobians | None = None
    _of_lagrangian: bool = static(default=False)

    def hessians(self) -> Matrices:
        """The exact second derivatives. They are traced only if this is called."""
        return second_derivatives(self._functions, self.variables)


class HessianModel(Choice):
    """A rule for the element matrices of one group. Subclass it, or `SecantUpdate`.

    `exact` says that they are the true second derivatives, so that their negative curvature is
    worth following at a stationary point.
    """

    exact: ClassVar[bool] = False
    # Whether it keeps an operator in place of matrices. It is not part of the interface.
    is_limited: ClassVar[bool] = False

    def init(self, elements: Elements, scale: Scalars) -> Matrices:
        """The matrices at the start. `scale` suggests a multiple of the identity for each."""
        return blocks.identity(len(elements.gradients), scale)

    @abc.abstractmethod
    def update(self, matrices: Matrices, elements: Elements, s: Vectors, y: Vectors) -> Matrices:
        """The matrices after an accepted step `s` that changed the element gradients by `y`."""


class Exact(HessianModel):
    """Second derivatives by automatic differentiation."""

    exact: ClassVar[bool] = True

    def init(self, elements: Elements, scale: Scalars) -> Matrices:
        return elements.hessians()

    def update(self, matrices: Matrices, elements: Elements, s: Vectors, y: Vectors) -> Matrices:
        return elements.hessians()


class GaussNewton(HessianModel):
    """ρ′JᵀJ for an element ½ρ(‖r‖²) whose residual r has the Jacobian J.

    An ordinary element has residuals too if its function ends in squares, in rᵀWr, or in a loss of
    those. A group without residuals gets its exact matrices.
    """

    def init(self, elements: Elements, scale: Scalars) -> Matrices:
        return gauss_newton_matrices(elements._functions, elements.variables, elements._jacobians)

    def update(self, matrices: Matrices, elements: Elements, s: Vectors, y: Vectors) -> Matrices:
        return GaussNewton.init(self, elements, s[0])


class Switching(GaussNewton):
    """Gauss-Newton matrices, from which the default method moves to exact ones."""

    exact: ClassVar[bool] = True


class SecantUpdate(HessianModel):
    """A partitioned quasi-Newton update, given by its formula for one element."""

    # Whether the formula needs positive curvature.
    _is_definite: ClassVar[bool] = False

    @abc.abstractmethod
    def correct(self, b: Matrix, s: Vector, y: Vector) -> Matrix:
        """One element's new matrix. Where it is not finite, as for s = 0, the old one is kept."""

    def update(self, matrices: Matrices, elements: Elements, s: Vectors, y: Vectors) -> Matrices:
        # The default method measures each element in its own unit of curvature, which makes
        # thresholds such as the report's 10⁸ relative. The formulas are the same in any unit.
        unit = 1.0
        if elements._scaled:
            unit = blocks.norm(matrices) + jnp.sqrt(blocks.dot(y, y) / blocks.dot(s, s))
        # psjax's own formulas take a whole group as they stand, and large elements are faster so.
        by_group = len(s) > blocks.UNROLL and not is_extension(self)
        correct = self.correct if by_group else jax.vmap(self.correct, -1, -1)
        if elements._scaled and elements._of_lagrangian and self._is_definite:
            # Such an element is seldom convex, so the formula gets it with a convex term added.
            lack = blocks.norm(matrices) * blocks.is_nonconvex(matrices)
            lack = jnp.maximum(lack, blocks.finite(-blocks.dot(y, s) / blocks.dot(s, s)))
            shift = 2 * lack * jnp.ones_like(s)
            corrected = correct(blocks.shifted(matrices, shift) / unit, s, (y + shift * s) / unit)
            corrected = blocks.shifted(unit * corrected, -shift)
        else:
            corrected = unit * correct(matrices / unit, s, y / unit)
        return jnp.where(jnp.isfinite(blocks.norm(corrected)), corrected, matrices)


class FiniteDifference(HessianModel):
    """Forward differences of the element gradients, at points inside the bounds.

    All elements move their j-th variable at once, so a Hessian costs as many gradients as one
    element has variables, whatever n is.
    """

    def init(self, elements: Elements, scale: Scalars) -> Matrices:
        assert elements._surroundings is not None
        return difference_matrices(elements._functions, elements.gradients, *elements._surroundings)

    def update(self, matrices: Matrices, elements: Elements, s: Vectors, y: Vectors) -> Matrices:
        return FiniteDifference.init(self, elements, s[0])


@pytree
class HessianModels:
    """A Hessian model for each group.

    Attributes:
        scaled: Whether an update measures each element in its own unit of curvature.
        exact: Whether all groups have true second derivatives, or may switch to them.
        linearized: For each group, whether its matrices are those of Gauss and Newton.
        switching: For each group, whether its elements may switch from those to exact ones.
        remember: For each group, whether its matrices depend on more than the present point.
        extra_gradients: How many evaluations of the gradient `init` and `update` each make.
        extended: Whether any of them is a user's.
        of_lagrangian: Whether the groups are those of a Lagrangian.
    """

    packed: Packed[tuple[HessianModel, ...]]
    scaled: bool = static()
    exact: bool = static()
    linearized: tuple[bool, ...] = static()
    switching: tuple[bool, ...] = static()
    remember: tuple[bool, ...] = static()
    extra_gradients: int = static()
    extended: bool = static()
    of_lagrangian: bool = static(default=False)

    @staticmethod
    def of(models: Sequence[HessianModel], objective: Objective, scaled: bool) -> "HessianModels":
        kinds = list(map(type, models))
        linearized = tuple(kind in (GaussNewton, Switching) for kind in kinds)
        switching = tuple(kind is Switching for kind in kinds)
        remember = tuple(
            kind not in (Exact, FiniteDifference, GaussNewton, Switching) for kind in kinds
        )
        pairs = zip(models, objective.groups, strict=True)
        extra = max(_widest(group) * isinstance(model, FiniteDifference) for model, group in pairs)
        exact, extended = all(model.exact for model in models), any(map(is_extension, models))
        return HessianModels(
            pack(tuple(models)), scaled, exact, linearized, switching, remember, extra, extended
        )

    @property
    def are_differentiable(self) -> bool:
        """Whether the matrices are formulas in the point, as exact ones and Gauss-Newton's are."""
        return not (any(self.remember) or self.extra_gradients)

    def as_formulas(self, objective: Objective, x: Array) -> tuple[Matrices, ...]:
        """The final matrices at x, if they `are_differentiable`."""

        def of_group(group: Group, linearized: bool, switching: bool) -> Matrices:
            y = group.incidence.restrict(x)
            if linearized and not switching:
                return gauss_newton_matrices(group.functions, y, None)
            return second_derivatives(group.functions, y)

        found = map(of_group, objective.groups, self.linearized, self.switching)
        return tuple(map(blocks.finite, found))

    def by_differences(self, objective: Objective) -> "HessianModels":
        """With finite differences in place of each update that has no start of its own."""

        def replaced(model: HessianModel, group: Group) -> HessianModel:
            is_plain = isinstance(model, SecantUpdate) and type(model).init is HessianModel.init
            is_plain &= not isinstance(group.functions, Composition)
            return FiniteDifference() if is_plain else model

        models = list(map(replaced, self.packed.unpack(), objective.groups))
        return HessianModels.of(models, objective, self.scaled)

    def init(
        self, objective: Objective, point: Point, scales: Sequence[Vectors | None]
    ) -> tuple[Matrices, ...]:
        given = [scale if kept else None for scale, kept in zip(scales, self.remember, strict=True)]
        try:
            return _matrices(self.packed, self._elements(objective.around(point), point), given)
        except (TypeError, ValueError, NotImplementedError) as error:
            if self.exact or any(self.linearized):
                error.add_note(_FIRST_DERIVATIVES_ONLY)
            raise

    def update(
        self, objective: Objective, old: Point, matrices: Sequence[Matrices], new: Point
    ) -> tuple[Matrices, ...]:
        """The matrices after an accepted step. Without memory it needs no kernel but `init`'s."""
        groups = zip(objective.incidences, matrices, old.gradients, self.remember, strict=True)
        given = [
            _Step(h, u.restrict(new.x - old.x), g) if kept else None for u, h, g, kept in groups
        ]
        objective = objective.around(new, old if any(self.remember) else None)
        return _matrices(self.packed, self._elements(objective, new), given)

    def exact_matrices(
        self, objective: Objective, point: Point, matrices: Sequence[Matrices]
    ) -> tuple[Matrices, ...]:
        """The matrices at a point, with exact ones in the groups that switch."""
        groups = objective.around(point).groups
        groups = zip(groups, point.variables, matrices, self.switching, strict=True)
        return tuple(_exact(each.functions, y) if other else h for each, y, h, other in groups)

    def differenced(
        self, objective: Objective, point: Point, matrices: Sequence[Matrices], start: Array
    ) -> tuple[Matrices, ...]:
        """With differences of gradients for the matrices that only approximate. A variable moves
        in proportion to its value, or to the way that it has come from the start."""
        way = xp.where((point.x != 0) | (start != 0), abs(point.x - start), 1)
        around = point.x, objective.lower, objective.upper, way
        groups = zip(
            objective.groups, point.gradients, matrices, self._differs(objective), strict=True
        )
        return tuple(
            _differences(f, g, u, *around) if other else h for (u, f), g, h, other in groups
        )

    def gradients_for_differences(self, objective: Objective) -> int:
        return max(
            u.elemental * other
            for u, other in zip(objective.incidences, self._differs(objective), strict=True)
        )

    def _differs(self, objective: Objective) -> list[bool]:
        """Wide elements and functions of long sums are too costly for it."""
        groups = zip(objective.groups, self.remember, self.linearized, self.switching, strict=True)
        return [
            (kept or linearized)
            and not (switching or f.products_only or isinstance(f, Composition))
            and u.elemental <= _WIDEST_DIFFERENCED
            for (u, f), kept, linearized, switching in groups
        ]

    def _elements(self, objective: Objective, point: Point) -> list[Elements]:
        around = point.x, objective.lower, objective.upper
        needed = self.extra_gradients or self.extended  # A user's model may call that one.
        needed = needed or (objective.sizes.has_border and any(self.remember))
        groups = zip(point.variables, point.gradients, objective.groups, strict=True)
        return [
            Elements(
                y,
                g,
                f,
                self.scaled,
                (u, *around) if needed else None,
                point.jacobians.get(i),
                self.of_lagrangian,
            )
            for i, (y, g, (u, f)) in enumerate(groups)
        ]


class _Step(NamedTuple):
    """A group's matrices before a step, the step, and its gradients before it."""

    matrices: Matrices
    s: Vectors
    gradients: Vectors

    def carried(self, steps: Map, gradients: Map) -> "_Step":
        """To the tangent space at the step's end, where a matrix B becomes T⁻ᵀBT⁻¹."""
        if isinstance(old := self.matrices, Operator):
            matrices: Any = old.carried(steps, gradients)
        else:
            matrices = gradients(gradients(old).swapaxes(0, 1))
        return _Step(matrices, steps(self.s), gradients(self.gradients))


@kernel
def _exact(functions: Functions, y: Vectors) -> Matrices:
    return blocks.finite(functions.hessians(y))


@kernel
def _differences(functions: Functions, gradients: Vectors, *surroundings: Any) -> Matrices:
    return blocks.finite(
        functions.only_live(difference_matrices(functions, gradients, *surroundings))
    )


@frequent_kernel
def _matrices(
    models: Packed[tuple[HessianModel, ...]],
    elements: Sequence[Elements],
    given: Sequence[_Step | Vectors | None],
) -> tuple[Matrices, ...]:
    """Each group's `update` after a step, or its `init` from a diagonal or from nothing."""
    return tuple(map(_of_group, models.unpack(), elements, given))


def _of_group(model: HessianModel, new: Elements, known: _Step | Vectors | None) -> Matrices:
    functions = new._functions
    if isinstance(functions, Composition) and type(model) is not Exact and not model.is_limited:
        return cast(Matrices, _under_sums(model, new, functions, known))
    if isinstance(known, _Step):
        if isinstance(functions, Functions) and (maps := functions.transport()):
            known = known.carried(*maps)
        matrices = model.update(known.matrices, new, known.s, new.gradients - known.gradients)
    elif known is not None and model.is_limited:
        matrices = model.init(new, known if functions.live is None else known * functions.live)
    elif known is not None and type(model).init is HessianModel.init:
        matrices = blocks.identity(len(known), known)
    else:
        scale = jnp.ones_like(new.gradients[0]) if known is None else known.max(axis=0)
        matrices = model.init(new, scale)
    return (
        matrices if isinstance(matrices, Operator) else blocks.finite(functions.only_live(matrices))
    )


def _under_sums(
    model: HessianModel, outer: Elements, composition: Composition, known: _Step | Vectors | None
) -> Composed:
    """The model serves each element of the sums, and each function of them."""
    assert outer._surroundings is not None
    chain, (_, _, z, inner) = composition.chain, composition.linearized(outer.variables)
    _, _, lower, upper = outer._surroundings
    unbounded = jnp.full(chain.sums, jnp.inf, z.dtype)
    box = (
        chain.embed(b[chain.nodes, None], sign * unbounded) for sign, b in ((-1, lower), (1, upper))
    )
    lower, upper = box

    def of_link(i: int, new: Inner) -> Matrices:
        surroundings = chain.links[i].incidence, z, lower, upper
        elements = Elements(
            *new[:2],
            composition.members[i],
            outer._scaled,
            surroundings,
            None,
            outer._of_lagrangian,
        )
        if isinstance(known, _Step):
            old = cast(Composed, known.matrices).inner[i]
            step = _Step(old.matrices, new.variables - old.variables, old.gradients)
            return _of_group(model, elements, step)
        scale = jnp.ones_like(new.gradients)
        if known is not None and outer._scaled:
            curvatures = _of_group(FiniteDifference(), elements, None)
            scale *= blocks.norm(curvatures) / len(curvatures) ** 0.5
        return _of_group(model, elements, None if known is None else scale)

    return Composed.of(chain, inner, [of_link(i, each) for i, each in enumerate(inner)])


def _widest(group: Group) -> int:
    """The most variables that one of its elements reads, or one of those under its sums."""
    if isinstance(group.functions, Composition):
        return max(link.incidence.elemental for link in group.functions.chain.links)
    return group.incidence.elemental
