"""Test problems at any size: the 19 of the 1988 report, and four more on grids."""

from ._catalogue import LARGE, Entry, Instance, catalogue, find, load

__all__ = ["LARGE", "Entry", "Instance", "catalogue", "find", "load"]
