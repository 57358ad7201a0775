"""Image files to arrays, and arrays to batches. Needs the `imaging` extra.

The public names are listed in `__init__.pyi` and load on first use.
"""

import lazy_loader

from qsurv_jax.images.extra import require_extra

require_extra()
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
