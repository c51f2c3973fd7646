"""Minimize large partially separable functions, f(x) = Σ fᵢ(Uᵢx), under bounds and constraints.

`__init__.pyi` lists the public names, for type checkers and for `__all__`. Each is imported on
first use, so that `import psjax` is instant and `psjax.ldl` works without loading JAX.
"""

# SciPy needs this module, which a thread cannot import once the main thread has ended.
import concurrent.futures.thread as _thread  # noqa: F401

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
