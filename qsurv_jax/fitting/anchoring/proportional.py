"""The anchor's proportional part: a penalised Cox model for each cause."""

import numpy as np
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Floats, Mask
from qsurv_jax._base.outcome import Outcome
from qsurv_jax.classical.partial_likelihood import PartialLikelihood
from qsurv_jax.classical.penalised_cox import fit_penalised, left_out_risks, refitted
from qsurv_jax.classical.terms import Terms
from qsurv_jax.data.encoding.encoder import Encoder
from qsurv_jax.models.anchor import LARGEST, Anchor


class ProportionalFit:
    """The fit, and what it would have said of rows that it had not seen.

    Attributes:
        anchor: With this part alone.
        left_out: For each row, the part had that row been left out, as (rows, causes).
    """

    def __init__(self, encoder: Encoder, x: NDArray[np.float32], outcome: Outcome, causes: int) -> None:
        terms = Terms.fit(encoder, x, outcome.weight)
        self._outcome, self._z = outcome, terms(x)
        centre = np.average(self._z, axis=0, weights=outcome.weight)
        self._z -= centre
        likelihoods = (_likelihood(outcome, cause) for cause in range(causes))
        self._fits = [fit_penalised(self._z, terms, likelihood) for likelihood in likelihoods]
        self.left_out = _bounded([left_out_risks(fit, self._z) for fit in self._fits])

        coefficients = np.column_stack([fit.coefficients for fit in self._fits])
        widths = [x.shape[1], *(each.values.shape[1] for each in terms.shapes)]
        slopes, *bends = np.split(coefficients, np.cumsum(widths)[:-1])
        shapes = (
            each._replace(values=each.values @ own) for each, own in zip(terms.shapes, bends, strict=True)
        )
        self.anchor = Anchor.proportional(slopes, -centre @ coefficients, tuple(shapes))

    def learnt_from(self, rows: Mask) -> Floats:
        """For every row, the part had it been fitted on these rows alone, by one Newton step."""
        outcome, z, risks = self._outcome[rows], self._z[rows], []
        for cause, fit in enumerate(self._fits):
            coefficients = fit.coefficients
            if np.any(outcome.event == cause + 1):
                point = _likelihood(outcome, cause).at(fit.point.risk[rows])
                coefficients = refitted(fit, z, point)
            risks.append(self._z @ coefficients)
        return _bounded(risks)


def _likelihood(outcome: Outcome, place: int) -> PartialLikelihood:
    return PartialLikelihood(outcome, outcome.event == place + 1, efron=True)


def _bounded(risks: list[Floats]) -> Floats:
    return np.column_stack(risks).clip(-LARGEST, LARGEST)
