// From a patient's values to a model's inputs, and the terms that both kinds of model share.
// It mirrors io/encoding/ and stats/terms.py.

const MAX_DEVIATIONS = 1e4;
const SOFT_LIMIT = 5;
const MAX_FACTOR = 3;

const clip = (value, low, high) => Math.min(Math.max(value, low), high);
const sum = (values) => values.reduce((total, value) => total + value, 0);
const range = (length) => Array.from({ length }, (_, index) => index);

function dot(first, second) {
  let total = 0;
  for (let index = 0; index < first.length; index++) total += first[index] * second[index];
  return total;
}

/** For JSON.parse: an array that Python packed in base 64 becomes nested rows of numbers. */
function unpack(_, value) {
  if (typeof value?.packed !== "string") return value;
  const bytes = Uint8Array.from(atob(value.packed), (letter) => letter.charCodeAt(0));
  const flat = Float64Array.from(new (value.bits === 32 ? Float32Array : Float64Array)(bytes.buffer));
  const nested = (numbers, [rows, ...rest]) => {
    if (!rest.length) return numbers;
    const size = numbers.length / rows;
    return range(rows).map((row) => nested(numbers.subarray(row * size, (row + 1) * size), rest));
  };
  return nested(flat, value.shape);
}

function standardise(value, centre, scale) {
  return clip((value - centre) / scale, -MAX_DEVIATIONS, MAX_DEVIATIONS);
}

function yeoJohnson(value, exponent) {
  const power = (value >= 0 ? exponent : 2 - exponent) || 1e-100;
  return (Math.sign(value) * Math.expm1(power * Math.log1p(Math.abs(value)))) / power;
}

function scaled({ raw, power, centre, scale }, value) {
  if (raw) return value ?? centre;
  if (value === null) return 0;
  if (!power) return standardise(value, centre, scale);
  const [median, spread, exponent] = power;
  const score = standardise(yeoJohnson(standardise(value, median, spread), exponent), centre, scale);
  return score / Math.sqrt(1 + (score / SOFT_LIMIT) ** 2);
}

/** The inputs. Each value is a number, or a category's position, or null if it is unknown. */
function encode(columns, values) {
  return columns.flatMap((column, position) => {
    const value = values[position];
    if (column.unknown) {
      return value === null ? column.unknown : column.unknown.map((_, level) => Number(level === value));
    }
    return column.missing ? [scaled(column, value), Number(value === null)] : [scaled(column, value)];
  });
}

/** A SmoothTerm's functions: linear between the points of its grid, and constant beyond it. */
function smoothTerm({ input, grid, values }, x) {
  let below = 0;
  while (below < grid.length - 2 && grid[below + 1] <= x[input]) below++;
  const fraction = clip((x[input] - grid[below]) / (grid[below + 1] - grid[below]), 0, 1);
  return Array.from(values[below], (value, index) => value + fraction * (values[below + 1][index] - value));
}

/** The functions of some Interactions. */
function interactions({ inputs, centres, absolute, values }, x) {
  const factor = (pair, side) => {
    const centred = clip(x[inputs[pair][side]] - centres[pair][side], -MAX_FACTOR, MAX_FACTOR);
    return absolute[pair][side] ? (Math.abs(centred) - 0.8) / 0.6 : centred;
  };
  const products = inputs.map((_, pair) => factor(pair, 0) * factor(pair, 1));
  return values.map((coefficients) => dot(coefficients, products));
}

// A risk p is carried as -log(1 - p), which keeps its digits near one. Limits are set on the log of that.
const fromRisk = (risk) => -Math.log1p(-clip(risk, 0, 1));
const toRisk = (value) => -Math.expm1(-value);
