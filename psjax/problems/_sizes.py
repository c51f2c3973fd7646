"""The numbers of variables that a problem can have."""

import dataclasses
import math


@dataclasses.dataclass(frozen=True)
class Sizes:
    """n = `fields`·pᵈ for p = `least`, `least` + `step`, …, where d is `dimensions`."""

    least: int
    step: int = 1
    dimensions: int = 1
    fields: int = 1

    def around(self, n: int) -> list[int]:
        """n if it is valid, else its valid neighbours, the nearer first."""
        root = (max(n, 0) / self.fields) ** (1 / self.dimensions)
        position = math.floor((root - self.least) / self.step)
        # The root may have been rounded either way, so look one further on each side.
        sizes = [self._size(max(position + shift, 0)) for shift in (-1, 0, 1, 2)]
        if n in sizes:
            return [n]
        below, above = [s for s in sizes if s < n], [s for s in sizes if s > n]
        return sorted(below[-1:] + above[:1], key=lambda size: abs(size - n))

    def __str__(self) -> str:
        if self.dimensions > 1:
            factor = str(self.fields) * (self.fields > 1)
            return f"{factor}p{'²³'[self.dimensions - 2]}, p ≥ {self.least}"
        if rest := self.least % self.step:
            return f"{self.step}k + {rest} ≥ {self.least}"
        return f"≥ {self.least}" if self.step == 1 else f"{self.step}k ≥ {self.least}"

    def _size(self, position: int) -> int:
        return self.fields * (self.least + position * self.step) ** self.dimensions
