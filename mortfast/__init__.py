"""Fast, checked measurement of mortality at old ages.

The public names are those in `__init__.pyi`, and of the modules below only `arrays`. They are
imported on first use, so that `mortfast --help` loads neither Numba nor pandas.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
