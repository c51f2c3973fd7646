"""Test problems at any size: the report's 19, four more on grids, and seven with constraints."""

from ._catalogue import CONSTRAINED, LARGE, Entry, Instance, catalogue, find, load

__all__ = ["CONSTRAINED", "LARGE", "Entry", "Instance", "catalogue", "find", "load"]
