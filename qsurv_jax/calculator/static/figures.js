// The curve and the hundred figures. Text reaches the page only as text nodes, and never as markup.

const SVG_TAGS = ["svg", "g", "path", "line", "circle", "text", "use"];

function element(tag, attributes = {}, ...children) {
  const made = SVG_TAGS.includes(tag)
    ? document.createElementNS(document.querySelector("svg").namespaceURI, tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

/** A risk as a percentage: with one decimal under 10%, and never as if it were certain. */
function percent(risk) {
  if (risk < 0.0005) return "<0.1%";
  if (risk >= 0.995) return ">99%";
  return `${(100 * risk).toFixed(risk < 0.0995 ? 1 : 0)}%`;
}

/** A hundred figures, of which so many have the outcome and so many another cause first. */
function hundredFigures(shaded, others, description) {
  const figures = range(100).map((index) =>
    element("use", {
      href: "#person",
      x: 12 * (index % 20),
      y: 21 * Math.floor(index / 20),
      class: index < shaded ? "shaded" : index < shaded + others ? "other" : "free",
    }),
  );
  return element("svg", { viewBox: "0 0 238 103", role: "img", "aria-label": description }, ...figures);
}

/** Each scenario's curve, with its limits, and a mark at the chosen time. */
function riskChart(curves, { times, ticks, axis }, chosen, width, description) {
  const height = clip(0.62 * width, 200, 270);
  const [left, right, top, bottom] = [42, width - 14, 10, height - 42];
  const highest = Math.max(...curves.flat(2));
  const step = [0.002, 0.005, 0.01, 0.02, 0.05, 0.1].find((each) => highest <= 5 * each) ?? 0.2;
  const lines = Math.max(Math.ceil(highest / step), 1);
  const x = (time) => left + ((right - left) * time) / times.at(-1);
  const y = (risk) => bottom - ((bottom - top) * risk) / (lines * step);
  const points = (curve, part) =>
    curve.map((risk, at) => `${x(times[at]).toFixed(1)},${y(risk[part]).toFixed(1)}`);

  const grid = range(lines + 1).flatMap((line) => [
    element("line", {
      class: line ? "rule" : "axis",
      x1: left,
      x2: right,
      y1: y(line * step),
      y2: y(line * step),
    }),
    element(
      "text",
      { class: "risk", x: left - 7, y: y(line * step) + 4 },
      `${+(100 * line * step).toFixed(1)}%`,
    ),
  ]);
  const labels = ticks.map(([time, label]) => element("text", { x: x(time), y: bottom + 17 }, label));
  const at = x(times[chosen]);
  const drawn = curves.map((curve, scenario) => {
    const outline = curve[0].length > 1 ? [...points(curve, 1), ...points(curve, 2).reverse()] : ["0,0"];
    return element(
      "g",
      { class: `scenario-${scenario}` },
      element("path", { class: "limits", d: `M${outline.join("L")}Z` }),
      element("path", { class: "curve", d: `M${points(curve, 0).join("L")}` }),
      element("circle", { cx: at, cy: y(curve[chosen][0]), r: 4.5 }),
    );
  });
  return element(
    "svg",
    { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": description },
    ...grid,
    ...labels,
    element("text", { x: (left + right) / 2, y: height - 5 }, axis),
    element("line", { class: "chosen", x1: at, x2: at, y1: top, y2: bottom }),
    ...drawn,
  );
}
