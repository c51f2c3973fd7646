"""Test problems at any size: the report's 19, four more on grids, and seven with constraints.

`read_nl` reads others from model files.
"""

from ._catalogue import CONSTRAINED, LARGE, Entry, Instance, catalogue, find, load
from ._model_files import read_nl

__all__ = ["CONSTRAINED", "LARGE", "Entry", "Instance", "catalogue", "find", "load", "read_nl"]
