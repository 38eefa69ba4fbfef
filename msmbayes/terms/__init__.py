"""From keys and formulas to design matrices, parameters and grids."""

import pkgutil
from importlib import import_module

# So that a file which registers a term needs no other to name it.
for _module in pkgutil.iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")
