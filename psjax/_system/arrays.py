"""What NumPy's conversion of an array would drop without a word."""

import numpy as np


def refuse_masked(data: object, what: str) -> None:
    """`np.asarray` reads the numbers under a mask, such as the −999 that stands for a gap."""
    rows = data if isinstance(data, list | tuple) else [data]
    if not any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, rows))):
        return
    if count := sum(np.ma.count_masked(row) for row in rows):
        raise ValueError(
            f"{what} is a masked array, with {count:,} of its entries masked, and psjax cannot "
            "know what they should mean. Leave them out, with the elements that read them, as "
            "in data[~data.mask]; or give them values with data.filled(value)."
        )
