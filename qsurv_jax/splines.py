"""Spline bases. SciPy's would slow every import."""

import numpy as np

from qsurv_jax.arrays import Floats


def natural_spline(values: Floats, knots: Floats) -> Floats:
    """The cubic splines that are straight beyond the outer knots, lines aside, as (values, inner knots).

    Each one's curvature is a peak at its knot, scaled so that the sum of squared coefficients is about the
    integral of the squared curvature.
    """
    past = np.maximum(values[:, None] - knots, 0)
    gaps = np.diff(knots)
    slopes = np.diff(past * past * past, axis=1) / gaps
    return np.diff(slopes, axis=1) / np.sqrt(18 * (gaps[:-1] + gaps[1:]))
