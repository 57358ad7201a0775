"""Figures, and the HTML page that gathers them."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(
    __name__, submodules=["plots"], submod_attrs={"fitting": ["fit_report"]}
)
