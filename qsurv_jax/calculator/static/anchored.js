// The default model. It mirrors methods/anchored.py, and the files that the comments name.

const MAX_LOG_RISK = 30;
const MAX_LOG_RATIO = 6;
const MAX_LOG_HAZARD = 55;
const MAX_MASS = 1e25;
const MAX_DISTANCE = 4;
const TINY = 1e-18;
const NODE = 1 / Math.sqrt(3); // The two Gauss-Legendre nodes are at minus and plus this, on [-1, 1].
const TERMS = 32;

const ACTIVATIONS = {
  tanh: Math.tanh,
  silu: (x) => x / (1 + Math.exp(-x)),
  gelu: (x) => (x * (1 + Math.tanh(Math.sqrt(2 / Math.PI) * (x + 0.044715 * x ** 3)))) / 2,
  relu: (x) => Math.max(x, 0),
  softplus: (x) => Math.max(x, 0) + Math.log1p(Math.exp(-Math.abs(x))),
};

const cosines = (position) => Float64Array.from(range(TERMS), (term) => Math.cos(Math.PI * term * position));
const dense = ({ kernel, bias }, x) => kernel.map((row, unit) => dot(row, x) + bias[unit]);

/** anchor/cosine_basis.py: the series that has these values at the middles of the span's bins. */
const BINS = range(TERMS).map((bin) => cosines((bin + 0.5) / TERMS));
const INVERSE_BASIS = range(TERMS).map((term) => BINS.map((bin) => (bin[term] * (term ? 2 : 1)) / TERMS));
const toSeries = (values) => INVERSE_BASIS.map((row) => dot(row, values));

/** anchor/model.py: each cause's series. */
function anchorSeries(anchor, x) {
  const nonlinear = anchor.shapes.map((shape) => smoothTerm(shape, x));
  if (anchor.products) nonlinear.push(interactions(anchor.products, x));
  const centred = anchor.changing.map((input, index) =>
    clip(x[input] - anchor.centres[index], -MAX_LOG_RISK, MAX_LOG_RISK),
  );
  return anchor.slopes.map((slopes, cause) => {
    const linear = dot(slopes, x) + anchor.level[cause];
    const risk = clip(linear + sum(nonlinear.map((term) => term[cause])), -MAX_LOG_RISK, MAX_LOG_RISK);
    return anchor.strength[cause].map(
      (value, term) => risk * value + dot(centred, anchor.changes[cause][term]),
    );
  });
}

/** networks/mlp.py: each input, plus a weighted sum of bumps. */
function addBumps(x, coefficients) {
  const bump = (distance) => Math.max(1 - (distance / 2) ** 2, 0) ** 3;
  return x.map((value, input) => {
    const count = coefficients[input].length;
    const spacing = 4 / Math.max(count - 1, 1);
    const centres = range(count).map((index) => index - (count - 1) / 2);
    const bumps = centres.map((centre) => bump(value / spacing - centre) - bump(centre));
    return value + dot(coefficients[input], bumps);
  });
}

/** networks/network.py: each cause's series. Python has reduced the head to one dense layer for each. */
function networkSeries(model, member, inputs) {
  const x = member.bumps ? addBumps(inputs, member.bumps) : inputs;
  const activation = ACTIVATIONS[model.activation];
  const hidden = member.layers.reduce((units, layer) => dense(layer, units).map(activation), x);
  const embedding = model.skip ? [...hidden, ...x] : hidden;
  const bounded = (value) => MAX_LOG_RATIO * Math.tanh(value / MAX_LOG_RATIO);
  return member.heads.map((head) => toSeries(dense(head, embedding).map(bounded)));
}

/** core/piecewise.py: the mass and tilt of each piece, from a function for the log hazard at its nodes. */
function piecesThrough(widths, logHazard) {
  const mass = new Float64Array(widths.length);
  const tilt = new Float64Array(widths.length);
  widths.forEach((width, piece) => {
    const early = logHazard(0, piece);
    const late = logHazard(1, piece);
    mass[piece] = Math.min((width * (Math.exp(early) + Math.exp(late))) / 2, MAX_MASS);
    tilt[piece] = clip(Math.tanh((late - early) / 2) / NODE, -1, 1);
  });
  return { mass, tilt };
}

/** anchor/tail.py: hold each cause's hazard under its ceiling. The pieces are changed in place. */
function levelOff(byCause, { weight, entrants, toEnter, required, frontier }, widths) {
  const ceilings = byCause.map(() => 0);
  let atRisk = 0;
  widths.forEach((width, piece) => {
    atRisk += entrants[piece];
    const shortfall = Math.max(1 - (atRisk + toEnter[piece]) / required, 0);
    byCause.forEach(({ mass, tilt }, cause) => {
      const hazard = mass[piece] / width;
      const reached = frontier[cause][piece];
      const support = Math.max(1 - shortfall ** 2, reached / Math.max(hazard, reached));
      const levelled = (end) => {
        ceilings[cause] = Math.max(ceilings[cause], support * end);
        return (1 - weight[cause]) * end + weight[cause] * Math.min(end, ceilings[cause]);
      };
      const first = levelled(hazard * (1 - tilt[piece]));
      const last = levelled(hazard * (1 + tilt[piece]));
      atRisk *= Math.exp(-mass[piece]);
      mass[piece] = (width * (first + last)) / 2;
      tilt[piece] = (last - first) / Math.max(first + last, TINY);
    });
  });
}

/** Anchored.hazard: one member's pieces, for each cause. */
function memberHazard(model, fit, member, anchor, x, stratum) {
  const byCause = networkSeries(model, member, x).map((network, cause) => {
    const centre = member.centre[stratum][cause];
    const series = anchor[cause].map(
      (value, term) => value + fit.weight[cause][term] * (network[term] - centre[term] - value),
    );
    const baseline = fit.logBaseline[stratum];
    return piecesThrough(
      fit.widths,
      (node, piece) => baseline[node][cause][piece] + dot(series, fit.basis[node][piece]),
    );
  });
  if (fit.tail) levelOff(byCause, fit.tail, fit.widths);
  return byCause;
}

/** core/fitted.py and core/recalibration.py: the pieces of the members' mean hazard, for each cause. */
function meanHazard(model, fit, inputs, stratum) {
  fit.widths ??= fit.knots.slice(1).map((knot, piece) => knot - fit.knots[piece]);
  fit.basis ??= fit.positions.map((positions) => Array.from(positions, cosines));
  const anchor = anchorSeries(fit.anchor, inputs);
  const x = [...inputs, ...model.indicators[stratum]];
  const members = fit.members.map((member) => memberHazard(model, fit, member, anchor, x, stratum));
  return anchor.map((_, cause) => {
    const mass = new Float64Array(fit.widths.length);
    const tilted = new Float64Array(fit.widths.length);
    for (const own of members.map((member) => member[cause])) {
      own.mass.forEach((value, piece) => {
        mass[piece] += value / members.length;
        tilted[piece] += (value * own.tilt[piece]) / members.length;
      });
    }
    const tilt = tilted.map((value, piece) => value / Math.max(mass[piece], TINY));
    if (!fit.recalibration) return { mass, tilt };
    const { slope, logFactor } = fit.recalibration;
    return piecesThrough(fit.widths, (node, piece) => {
      const hazard = (mass[piece] / fit.widths[piece]) * (1 + tilt[piece] * (node ? NODE : -NODE));
      const changed = logFactor[node][cause][piece] + slope[cause] * Math.log(Math.max(hazard, TINY));
      return Math.min(changed, MAX_LOG_HAZARD);
    });
  });
}

/** core/piecewise.py: the curve of each outcome. With several causes, the last outcome is any of them. */
function fitCurves(model, fit, inputs, stratum) {
  const byCause = meanHazard(model, fit, inputs, stratum);
  const incidence = byCause.map(() => 0);
  const curves = byCause.map(() => []);
  const any = [];
  let piece = 0;
  let before = 0;
  const shares = (gained) => {
    const total = sum(byCause.map(({ mass }) => mass[piece]));
    const fall = Math.exp(-before) * -Math.expm1(-gained);
    return byCause.map(({ mass }) => (fall * mass[piece]) / Math.max(total, TINY));
  };
  for (const time of model.scaledTimes) {
    for (; piece < fit.widths.length - 1 && fit.knots[piece + 1] < time; piece++) {
      const gained = sum(byCause.map(({ mass }) => mass[piece]));
      shares(gained).forEach((share, cause) => (incidence[cause] += share));
      before += gained;
    }
    const part = clip((time - fit.knots[piece]) / fit.widths[piece], 0, 1);
    const gained = sum(byCause.map(({ mass, tilt }) => mass[piece] * part * (1 + tilt[piece] * (part - 1))));
    shares(gained).forEach((share, cause) => curves[cause].push(fromRisk(incidence[cause] + share)));
    any.push(-Math.log(Math.exp(-before - gained)));
  }
  return byCause.length > 1 ? [...curves, any] : [any];
}

/** stats/half_samples.py: the limits of one estimate, given those of the half-samples. */
function halfSampleLimits(estimate, halves, multiple) {
  if (estimate === 0 || estimate === Infinity)
    return [Math.min(estimate, ...halves), Math.max(estimate, ...halves)];
  const distances = halves.map((half) => clip(Math.log(half / estimate), -MAX_DISTANCE, MAX_DISTANCE));
  const margin = multiple * Math.sqrt(dot(distances, distances) / halves.length);
  return [estimate * Math.exp(-margin), estimate * Math.exp(margin)];
}

/** For each outcome and time, the risk, followed by its limits if they are wanted and the model has them. */
function predict(model, inputs, stratum, withLimits) {
  const halves = withLimits ? model.halves.map((half) => fitCurves(model, half, inputs, stratum)) : [];
  return fitCurves(model, model.fit, inputs, stratum).map((curve, outcome) =>
    curve.map((estimate, time) => {
      const others = halves.map((half) => half[outcome][time]);
      return [estimate, ...(halves.length ? halfSampleLimits(estimate, others, model.multiple) : [])].map(
        toRisk,
      );
    }),
  );
}
