"""`result.history`: a record array that prints as a table."""

import numpy as np

# A longer history shows this many rows from each end.
_MOST_ROWS, _EDGE = 60, 15
_FORMATS = {"fun": ".10g", "seconds": ".3f", "ratio": ".3g"}


class History(np.recarray):  # pyright: ignore[reportIncompatibleVariableOverride]
    """A NumPy record array with a row for each iteration. It prints as a table."""

    def __str__(self) -> str:
        names = self.dtype.names
        if names is None or self.ndim != 1:
            return str(self.view(np.ndarray))
        is_long, rows = len(self) > _MOST_ROWS, self.view(np.ndarray)
        rows = np.concatenate([rows[:_EDGE], rows[-_EDGE:]]) if is_long else rows
        columns = []
        for name in names:
            style = _FORMATS.get(name, ".2e") if rows.dtype[name].kind == "f" else ""
            cells = [format(value, style) for value in rows[name].tolist()]
            cells = [name, *cells[:_EDGE], *["…"] * is_long, *cells[_EDGE:]]
            columns.append([cell.rjust(max(map(len, cells))) for cell in cells])
        return "\n".join(map("  ".join, zip(*columns, strict=True)))

    __repr__ = __str__
