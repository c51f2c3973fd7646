"""Finding the elements of a plain JAX function.

`flatten` rewrites the function as one list of simple operations, with the help of `loops` and
`sparse`. `interpret` turns that into a `graph` of scalars. `terms` takes the graph's top sum apart,
`formula` finds the terms that share a formula, and `groups` makes element groups of them. `sums`
does the same for the long sums that those terms read. What cannot be split goes to `remainder`, and
`check` compares the outcome with the function. `rows` does all this for a constraint.
"""

from .check import value_and_gradient
from .detect import StructureWarning, detect
from .groups import FoundGroup
from .remainder import whole_group
from .rows import FoundRows, detect_rows, linear_rows
from .sums import FoundSums

__all__ = [
    "FoundGroup",
    "FoundRows",
    "FoundSums",
    "StructureWarning",
    "detect",
    "detect_rows",
    "linear_rows",
    "value_and_gradient",
    "whole_group",
]
