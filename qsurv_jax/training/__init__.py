"""The training step, for loops of your own, and the set-up of devices and hosts."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
