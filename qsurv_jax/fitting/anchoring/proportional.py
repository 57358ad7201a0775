"""The anchor's proportional part: a penalised Cox model for each cause, with any clear interactions."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Floats, Mask
from qsurv_jax._base.outcome import Outcome
from qsurv_jax.classical.partial_likelihood import PartialLikelihood
from qsurv_jax.classical.penalised_cox import EXPECTED_VARIANCE, fit_penalised, left_out_risks, refitted
from qsurv_jax.classical.terms import Terms
from qsurv_jax.data.encoding.encoder import Encoder
from qsurv_jax.fitting.anchoring.interactions import find_interactions
from qsurv_jax.models.anchor import LARGEST, Anchor

EXPECTED_SHIFT = 0.1
"""Effects are expected to differ between two cohorts by this share of their own variance."""


class ProportionalFit:
    """The fit, and what it would have said of rows that it had not seen.

    Args:
        earlier: An anchor from other rows. Its slopes are then corrected, as far as these rows ask.

    Attributes:
        anchor: With this part alone.
        left_out: For each row, the part had that row been left out, as (rows, causes).
    """

    def __init__(
        self,
        encoder: Encoder,
        x: NDArray[np.float32],
        outcome: Outcome,
        causes: int,
        earlier: Anchor | None = None,
    ) -> None:
        terms = Terms.fit(encoder, x, outcome.weight, splines=earlier is None)
        self._outcome = outcome
        self._offset = np.zeros((len(x), causes)) if earlier is None else earlier.risk(x)
        expected = EXPECTED_VARIANCE * (1 if earlier is None else EXPECTED_SHIFT)
        likelihoods = [_likelihood(outcome, cause, self._offset) for cause in range(causes)]
        self._fit(terms, x, likelihoods, expected)
        products = None
        if earlier is None:
            products = find_interactions(x, encoder.width, terms, outcome.weight, self._z, self._fits)
        if products is not None:
            self._fit(terms.with_products(products), x, likelihoods, expected)
        self.left_out = _bounded([left_out_risks(fit, self._z) for fit in self._fits], self._offset)

        coefficients = np.column_stack([fit.coefficients for fit in self._fits])
        widths = [x.shape[1], *(each.values.shape[1] for each in terms.shapes)]
        slopes, *bends, of_products = np.split(coefficients, np.cumsum(widths))
        shapes = (
            each._replace(values=each.values @ own) for each, own in zip(terms.shapes, bends, strict=True)
        )
        if products is not None:
            products = products._replace(values=products.values @ of_products)
        self.anchor = Anchor.proportional(slopes, -self._centre @ coefficients, tuple(shapes), products)
        if earlier is not None:
            self.anchor = replace(
                earlier, slopes=earlier.slopes + slopes, level=earlier.level + self.anchor.level
            )

    def learnt_from(self, rows: Mask) -> Floats:
        """For every row, the part had it been fitted on these rows alone, by one Newton step."""
        outcome, z, risks = self._outcome[rows], self._z[rows], []
        for cause, fit in enumerate(self._fits):
            coefficients = fit.coefficients
            if np.any(outcome.event == cause + 1):
                point = _likelihood(outcome, cause, self._offset[rows]).at(fit.point.risk[rows])
                coefficients = refitted(fit, z, point)
            risks.append(self._z @ coefficients)
        return _bounded(risks, self._offset)

    def _fit(
        self, terms: Terms, x: NDArray[np.float32], likelihoods: list[PartialLikelihood], expected: Floats
    ) -> None:
        self._z = terms(x)
        self._centre = np.average(self._z, axis=0, weights=self._outcome.weight)
        self._z -= self._centre
        self._fits = [fit_penalised(self._z, terms, likelihood, expected) for likelihood in likelihoods]


def _likelihood(outcome: Outcome, place: int, offset: Floats) -> PartialLikelihood:
    return PartialLikelihood(outcome, outcome.event == place + 1, efron=True, offset=offset[:, place])


def _bounded(risks: list[Floats], offset: Floats) -> Floats:
    return (np.column_stack(risks) + offset).clip(-LARGEST, LARGEST)
