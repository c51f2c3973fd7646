"""Finding the elements of a plain JAX function.

`flatten` rewrites the function as one list of simple operations. `interpret` turns that into a
`graph` of scalars. `terms` takes the graph's top sum apart, `formula` finds the terms that share a
formula, and `groups` makes element groups of them. What cannot be split goes to `remainder`.
"""

from .detect import StructureWarning, detect
from .groups import FoundGroup

__all__ = ["FoundGroup", "StructureWarning", "detect"]
