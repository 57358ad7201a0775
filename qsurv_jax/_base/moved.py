"""The first release's paths of the modules that define public names. Imports from them keep working."""

import importlib
import importlib.abc
import importlib.util
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "errors": "_base.errors",
    "files": "_base.files",
    "outcome": "_base.outcome",
    "likelihood": "functional.likelihood",
    "quadrature": "functional.quadrature",
    "settings": "config.settings",
    "data.simulators": "data.simulation.simulators",
    "data.splits": "data.encoding.splits",
    "data.tables": "data.reading.tables",
    "model": "models.neural",
    "predictor": "models.base",
    "reference": "classical.reference",
    "estimator": "fitting.estimator",
    "search": "fitting.search.tuning",
}


class _Forwarder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        return (
            importlib.util.spec_from_loader(name, self) if package == "qsurv_jax" and old in MOVED else None
        )

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(
            f"qsurv_jax.{MOVED[module.__name__.partition('.')[2]]}"
        )


def forward_moved_modules() -> None:
    sys.meta_path.append(_Forwarder())
