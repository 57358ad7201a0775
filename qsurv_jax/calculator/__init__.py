"""A risk calculator: one page that holds a private model, and the JavaScript to predict from it.

`support` says which models can be served. `export` gives a model's numbers, `form` its fields, `times` its
times and `statements` its sentences, and `page` puts them together with the files in `static/`.
"""

from qsurv_jax.calculator.page import calculator_html
from qsurv_jax.calculator.support import refusal

__all__ = ["calculator_html", "refusal"]
