"""The operators of an `.nl` file, by their numbers there."""

import dataclasses
from typing import Any

import numpy as np

PLUS, MINUS, TIMES, DIVIDE, POWER, EXCESS, MAXIMUM, NEGATIVE = 0, 1, 2, 3, 5, 6, 12, 16
AND, NOT, IF, SUM, SQUARE = 21, 34, 35, 54, 77


@dataclasses.dataclass(frozen=True)
class Operator:
    """A function that NumPy and JAX have under one name. A truth value is 0 or 1.

    Attributes:
        exponent: Of a power, if it is a whole number and so belongs to the formula.
    """

    name: str
    arity: int = 1
    exponent: int | None = None

    @property
    def dtypes(self) -> tuple[np.dtype, ...]:
        return (np.dtype(float),) * self.arity

    def apply(self, *operands: Any) -> Any:
        if self.exponent is not None:
            return operands[0] ** self.exponent
        library = operands[-1].__array_namespace__()
        return getattr(library, self.name)(*operands)


def _operators(arity: int, **numbers: int) -> dict[int, Operator]:
    return {number: Operator(name, arity) for name, number in numbers.items()}


# These take a list, and are applied to its members in pairs.
OF_LISTS = _operators(2, minimum=11, maximum=MAXIMUM, logical_and=70, logical_or=71)
OPERATORS = (
    _operators(1, abs=15, logical_not=NOT, sqrt=39, log10=42, log=43, exp=44)
    | _operators(1, sin=41, cos=46, tan=38, asin=51, acos=53, atan=49)
    | _operators(1, sinh=40, cosh=45, tanh=37, asinh=50, acosh=52, atanh=47)
    | _operators(2, multiply=TIMES, divide=DIVIDE, pow=POWER, atan2=48)
    | _operators(2, less=22, less_equal=23, equal=24, greater_equal=28, greater=29, not_equal=30)
    | _operators(2, logical_or=20, logical_and=AND)
    | _operators(3, where=IF)
    | OF_LISTS
    | {SQUARE: Operator("pow", exponent=2)}
)
# Powers with a constant exponent, and with a constant base, have numbers of their own.
SYNONYMS = {76: POWER, 78: POWER}

# As AMPL spells them.
REFUSED = {4: "mod", 13: "floor", 14: "ceil", 55: "div", 56: "precision", 57: "round", 58: "trunc"}
REFUSED |= {59: "count", 60: "numberof", 61: "numberof", 62: "atleast", 63: "atmost", 64: "<< >>"}
REFUSED |= {65: "if with strings", 66: "exactly", 67: "!atleast", 68: "!atmost", 69: "!exactly"}
REFUSED |= {72: "==>", 73: "<==>", 74: "alldiff", 75: "!alldiff"}
