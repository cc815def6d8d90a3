"""The formulas of mortfast, from NumPy arrays to NumPy arrays.

Anything that `numpy.asarray` takes goes in. Age is the last axis unless a function says otherwise,
the other axes are groups, and they broadcast. Nothing is printed or guessed. Bad input raises
`DataError` or `UsageError`, and a group that fails has NaN and a status.

The public names are those in `__init__.pyi`. The commands call the same code.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
