// A Cox or Fine-Gray model. It mirrors core/step_hazard.py and stats/curve_variance.py.

const MAX_LOG_RISK = 100;

/** stats/terms.py: the row of the design matrix, less its centre. */
function design(model, x) {
  const bases = model.smooths.flatMap((term) => smoothTerm(term, x));
  const products = model.products ? interactions(model.products, x) : [];
  return [...x, ...bases, ...products].map((value, column) => value - model.centre[column]);
}

/** Each cause's cumulative hazard after each step. With a frailty, it is that of a new cluster. */
function cumulativeHazards(model, baseline, relative) {
  return baseline.cumulative.map((byCause) =>
    relative.map((risk, cause) => {
      const variance = model.frailty[cause];
      return variance ? Math.log1p(variance * risk * byCause[cause]) / variance : risk * byCause[cause];
    }),
  );
}

/**
 * One cause's incidence, or with no cause the cumulative hazard of all, after each step.
 * Its derivative there in an earlier step's jump of a cause is that step's `early[cause]`, less its own `late`.
 */
function stepCurve(hazards, cause) {
  let incidence = 0;
  return hazards.map((after, step) => {
    if (cause === undefined) return { value: sum(after), early: after.map(() => 1), late: 0 };
    const before = hazards[Math.max(step - 1, 0)];
    const total = sum(after) - sum(before);
    const own = after[cause] - before[cause];
    const survival = Math.exp(-sum(before));
    const fallPerJump = total > 0 ? -Math.expm1(-total) / total : 1;
    incidence += survival * own * fallPerJump;
    const ofAny = incidence + (total > 0 ? ((survival * own) / total) * (Math.exp(-total) - fallPerJump) : 0);
    const early = after.map((_, each) => ofAny + (each === cause ? survival * fallPerJump : 0));
    return { value: incidence, early, late: incidence };
  });
}

/** The variance of that curve at each of the page's times, by the delta method. */
function curveVariances(model, baseline, curve, row, relative) {
  const variances = baseline.taken.map(() => 0);
  relative.forEach((risk, cause) => {
    const sums = [0, 0, 0];
    const slopes = new Float64Array(row.length);
    const earlySlopes = new Float64Array(row.length);
    let step = 1;
    baseline.taken.forEach((taken, time) => {
      for (; step <= taken; step++) {
        const early = curve[step].early[cause];
        const jump = baseline.cumulative[step][cause] - baseline.cumulative[step - 1][cause];
        const means = baseline.means[step - 1][cause];
        for (const power of [0, 1, 2])
          sums[power] += early ** power * risk ** 2 * baseline.variances[step - 1][cause];
        for (let column = 0; column < row.length; column++) {
          const slope = risk * (jump * row[column] - means[column]);
          slopes[column] += slope;
          earlySlopes[column] += early * slope;
        }
      }
      const late = curve[taken].late;
      const gradient = earlySlopes.map((slope, column) => slope - late * slopes[column]);
      const weighted = model.covariance[cause].map((covariances) => dot(covariances, gradient));
      variances[time] += sums[2] - 2 * late * sums[1] + late ** 2 * sums[0] + dot(gradient, weighted);
    });
  });
  return variances;
}

/** For each outcome and time, the risk, followed by its limits if they are wanted and the model has them. */
function predict(model, inputs, stratum, withLimits) {
  const baseline = model.baselines[stratum];
  const row = design(model, inputs);
  const relative = model.coefficients.map((each) => Math.exp(Math.min(dot(each, row), MAX_LOG_RISK)));
  const hazards = cumulativeHazards(model, baseline, relative);
  const causes = range(relative.length);
  if (model.subdistribution)
    return causes.map((cause) => baseline.taken.map((step) => [toRisk(hazards[step][cause])]));

  return [...(causes.length > 1 ? causes : []), undefined].map((cause) => {
    const curve = stepCurve(hazards, cause);
    const variances =
      withLimits && model.covariance ? curveVariances(model, baseline, curve, row, relative) : null;
    return baseline.taken.map((step, time) => {
      const { value } = curve[step];
      const estimate = cause === undefined ? value : fromRisk(value);
      if (!variances) return [toRisk(estimate)];
      const error = Math.sqrt(Math.max(variances[time], 0)) / (cause === undefined ? 1 : 1 - value);
      // At either end of its scale, an estimate stands for its own limits.
      const factor =
        estimate > 0 && Math.exp(-estimate) > 0 ? Math.exp((model.multiple * error) / estimate) : 1;
      return (
        Number.isNaN(factor) ? [estimate, 0, Infinity] : [estimate, estimate / factor, estimate * factor]
      ).map(toRisk);
    });
  });
}
