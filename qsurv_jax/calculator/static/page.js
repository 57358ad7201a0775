// The form, and the results that follow from it. Nothing is stored or sent.

const MAX_DRIVERS = 6;
const MIN_DRIVER = 0.0005;
const SCENARIOS = ["This patient", "Second scenario"];
const NUMERAL = /^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i;
const PRINTED_HEIGHT = 950; // In CSS pixels. Within its margins, US Letter has 965, and A4 more.

const byId = (id) => document.getElementById(id);
const page = JSON.parse(byId("data").textContent, unpack);
const control = (position, scenario) => byId(`field-${position}-${scenario}`);
const chosenIn = (group) => Number(byId(group).querySelector(":checked").value);
const isComparing = () => document.body.classList.contains("comparing");
let isStarted = page.fields.length === 0;

/** What a field holds: its `value` and `text`, with a `flag` if it needs care or an `error` if it is refused. */
function read(field, input) {
  const typed = input.value.trim();
  if (typed === "" && field.isStratum) return { value: null, isNeeded: true };
  if (
    typed === "" ||
    field.codes.some((code) => code === typed || +code === +typed) ||
    /^unknown$/i.test(typed)
  ) {
    return {
      value: null,
      text: "unknown",
      flag: typed && !/^unknown$/i.test(typed) ? "Read as unknown." : "",
    };
  }
  if (field.options) return { value: Number(typed), text: input.selectedOptions[0].textContent };
  if (/,\d{3}(\D|$)/.test(typed)) return { error: "Write the number without a comma, as in 1200 or 1.2." };
  let numeral = typed.replace(",", ".").replace("\u2212", "-");
  if (field.takesBounds) numeral = numeral.replace(/^[<>\u2264\u2265]=?\s*/, "");
  if (!NUMERAL.test(numeral)) return { error: "Enter a number, or leave it empty if unknown." };
  const value = Number(numeral);
  if (!Number.isFinite(value)) return { error: "This number is too large." };
  const text = `${value} ${field.unit}`.trim();
  if (!field.range) return { value, text };
  const [low, high, floor, ceiling] = field.range;
  if (value < 0 && low >= 0) return { error: `It cannot be negative. The cohort had ${field.span}.` };
  if (value < floor || value > ceiling)
    return { error: `Far outside the cohort's ${field.span}. Check the value and unit.` };
  const isOutside = value < low || value > high;
  return { value, text, isOutside, flag: isOutside ? `Outside the cohort's ${field.span}.` : "" };
}

/** Read one scenario's fields, and put each one's message beside it. */
function readScenario(scenario) {
  return page.fields.map((field, position) => {
    const input = control(position, scenario);
    const entry = read(field, input);
    const message = byId(`message-${position}-${scenario}`);
    const text = entry.error ?? entry.flag ?? "";
    if (message.textContent !== text) message.textContent = text;
    message.className = entry.error ? "message refused" : "message";
    input.setAttribute("aria-invalid", Boolean(entry.error));
    input.classList.toggle("flagged", Boolean(entry.flag));
    input.classList.toggle("changed", input.value !== control(position, 0).value);
    return entry;
  });
}

/** For each outcome and time, the risk and any limits. The stratum, if there is one, is the last value. */
function calculate(values, withLimits = true) {
  const stratum = values[page.columns.length] ?? 0;
  return predict(page.model, encode(page.columns, values), stratum, withLimits);
}

/** Why there is no result yet, or "". */
function obstacle(scenarios) {
  const labels = (test) =>
    page.fields.filter((_, at) => scenarios.some((each) => test(each[at]))).map((f) => f.label);
  const refused = labels((entry) => entry.error);
  const needed = labels((entry) => entry.isNeeded);
  if (!isStarted) return "Enter a patient's values to see their risk.";
  if (refused.length) return `Correct ${refused.join(", ")} to see the risk.`;
  return needed.length ? `Choose ${needed[0]} to see the risk.` : "";
}

/** Sentences on the values that are unknown or out of range, and on a time that is past follow-up. */
function cautions(scenarios, time) {
  const sentence = (start, test, end) => {
    const found = page.fields.filter((field, at) => scenarios.some((each) => test(each[at], field)));
    return found.length ? [`${start}: ${found.map((field) => field.label).join(", ")}. ${end}`] : [];
  };
  const isLate = (entry, field) => field.isStratum && time > page.stratumEnds[entry.value] * (1 + 1e-9);
  return [
    ...sentence("Follow-up ended sooner in this group", isLate, "The risk by this time is too low."),
    ...sentence("Outside the cohort's range", (entry) => entry.isOutside, "The risk is an extrapolation."),
    ...sentence(
      "Unknown",
      (entry, field) => entry.value === null && field.wasMissing,
      "The risk is that of patients in the cohort for whom this was not recorded.",
    ),
    ...sentence(
      "Unknown",
      (entry, field) => entry.value === null && !field.wasMissing,
      "The cohort's average stands in, so the risk is less certain than it looks.",
    ),
  ];
}

const limitsText = ([, lower, upper]) => `${percent(lower).replace("%", "")} to ${percent(upper)}`;
const exactly = ([risk, lower, upper]) =>
  lower === undefined
    ? { "data-risk": risk }
    : { "data-risk": risk, "data-lower": lower, "data-upper": upper };

/** One scenario's risk, as a number and as a hundred figures. */
function card(result, scenario, outcome, { index, label }) {
  const risk = result[outcome][index];
  const shaded = Math.round(100 * risk[0]);
  const isCause = outcome < page.outcomes.length - 1 && page.hasAny;
  const others = isCause ? Math.round(100 * result.at(-1)[index][0]) - shaded : 0;
  const count = shaded === 0 ? "fewer than 1" : shaded === 100 ? "nearly all" : `about ${shaded}`;
  let words = `Of 100 such patients, ${count} would have ${page.outcomes[outcome].phrase} by ${label}.`;
  if (others > 0) words += ` About ${others} (outlined) would have another event first.`;
  return element(
    "div",
    { class: `card scenario-${scenario}` },
    element("h3", {}, SCENARIOS[scenario]),
    element(
      "p",
      { class: "headline" },
      element("strong", exactly(risk), percent(risk[0])),
      risk.length > 1 ? element("span", {}, ` ${limitsText(risk)} with 95% confidence`) : "",
    ),
    hundredFigures(shaded, others, `100 figures, ${shaded} of them shaded`),
    element("p", { class: "words" }, words),
  );
}

/** The risks of every outcome and scenario, with times across or, if there are many, down the side. */
function riskTable(results, times, { timesDown }) {
  const series = page.outcomes.flatMap(({ label }, outcome) =>
    results.map((result, scenario) => {
      const names = [
        page.outcomes.length > 1 || results.length === 1 ? label : "",
        results.length > 1 ? SCENARIOS[scenario] : "",
      ];
      return { label: names.filter(Boolean).join(" \u00b7 "), curve: result[outcome], outcome, scenario };
    }),
  );
  const cell = ({ curve, outcome, scenario }, { index }) =>
    element(
      "td",
      {
        ...exactly(curve[index]),
        "data-time": page.times[index],
        "data-outcome": outcome,
        "data-scenario": scenario,
      },
      percent(curve[index][0]),
      curve[index].length > 1 ? element("small", {}, ` (${limitsText(curve[index])})`) : "",
    );
  const [rows, columns] = timesDown ? [times, series] : [series, times];
  const head = columns.map(({ label }) => element("th", { scope: "col" }, label));
  const body = rows.map((row) =>
    element(
      "tr",
      {},
      element("th", { scope: "row" }, row.label),
      ...columns.map((column) => (timesDown ? cell(column, row) : cell(row, column))),
    ),
  );
  const corner = element("th", { scope: "col" }, timesDown ? "Time" : "Risk by");
  return [element("thead", {}, element("tr", {}, corner, ...head)), element("tbody", {}, ...body)];
}

/** How far each value moves the risk from where a typical value in its place would put it. */
function drivers(entries, risk, outcome, index) {
  const values = entries.map((entry) => entry.value);
  const changes = page.fields.map((field, position) => {
    const isAveraged = values[position] === null && !field.wasMissing;
    if (field.isStratum || isAveraged || values[position] === field.typical.value) return { change: 0 };
    const changed = values.map((value, at) => (at === position ? field.typical.value : value));
    return {
      field,
      text: entries[position].text,
      change: risk - calculate(changed, false)[outcome][index][0],
    };
  });
  const shown = changes.filter(({ change }) => Math.abs(change) >= MIN_DRIVER);
  shown.sort((first, second) => Math.abs(second.change) - Math.abs(first.change));
  if (!shown.length)
    return [element("li", { class: "none" }, "No value moves this risk from that of a typical patient.")];
  const longest = Math.max(Math.abs(shown[0].change), risk / 4);
  return shown.slice(0, MAX_DRIVERS).map(({ field, text, change }) => {
    const bar = element("span", { class: change > 0 ? "raises" : "lowers" });
    bar.style.width = `${(50 * Math.abs(change)) / longest}%`;
    const points = `${change > 0 ? "+" : "\u2212"}${Math.abs(100 * change).toFixed(1)}`;
    return element(
      "li",
      { "data-change": change },
      element(
        "span",
        {},
        element("bdi", {}, `${field.label}: ${text}`),
        element("small", {}, ` against ${field.typical.text}`),
      ),
      element("span", { class: "bar", "aria-hidden": true }, bar),
      element("b", {}, points, element("span", { class: "unseen" }, " percentage points")),
    );
  });
}

/** The values as text, which stands in for the form on paper. */
function printedValues(scenarios) {
  return page.fields.map(({ label }, position) => {
    const [first, second] = scenarios.map((entries) => entries[position].text ?? "no valid value");
    const change =
      second !== undefined && second !== first ? element("span", {}, ` (second scenario: ${second})`) : "";
    return element("li", {}, `${label}: `, element("b", {}, first), change);
  });
}

function update() {
  const scenarios = range(isComparing() ? 2 : 1).map(readScenario);
  const waiting = obstacle(scenarios);
  byId("values").replaceChildren(...printedValues(scenarios));
  byId("answer").hidden = Boolean(waiting);
  byId("waiting").textContent = waiting;
  if (waiting) {
    for (const id of ["cards", "chart", "drivers", "risks", "all-risks"]) byId(id).replaceChildren();
    announce(isStarted ? waiting : "");
    return;
  }
  const results = scenarios.map((entries) => calculate(entries.map((entry) => entry.value)));
  const outcome = chosenIn("outcome");
  const time = page.shownTimes[chosenIn("time")];
  const risks = results.map((result) => result[outcome][time.index][0]);
  const heading = `Risk of ${page.outcomes[outcome].phrase} by ${time.label}`;
  const summary = `${heading}: ${risks.map(percent).join("; second scenario: ")}.`;
  const warnings = cautions(scenarios, page.times[time.index]);
  const curves = results.map((result) => result[outcome]);

  byId("heading").textContent = heading;
  byId("cautions").replaceChildren(...warnings.map((text) => element("li", {}, text)));
  byId("cards").replaceChildren(...results.map((result, scenario) => card(result, scenario, outcome, time)));
  const description = `The risk over time, whose numbers are in the tables below. ${summary}`;
  byId("chart").replaceChildren(riskChart(curves, page, time.index, byId("chart").clientWidth, description));
  byId("drivers").replaceChildren(...drivers(scenarios[0], risks[0], outcome, time.index));
  byId("risks").replaceChildren(...riskTable(results, page.shownTimes, { timesDown: false }));
  if (byId("all").open)
    byId("all-risks").replaceChildren(...riskTable(results, page.allTimes, { timesDown: true }));
  announce(summary);
}

/** Tell a screen reader, and the strip at the foot of a phone. The same words are not said twice. */
function announce(text) {
  if (byId("status").textContent !== text) byId("status").textContent = text;
}

function setComparing(isOn) {
  document.body.classList.toggle("comparing", isOn);
  byId("compare").textContent = isOn ? "Remove the second scenario" : "Add a second scenario";
  page.fields.forEach((_, position) => (control(position, 1).value = control(position, 0).value));
  update();
}

/** Lay the page out as for paper, and shrink it if it would run over one sheet. */
function fitToSheet() {
  byId("print-style").media = "all";
  update();
  const main = document.querySelector("main");
  for (let zoom = 1; zoom > 0.3 && main.getBoundingClientRect().height > PRINTED_HEIGHT; zoom -= 0.04) {
    main.style.zoom = zoom;
    update();
  }
  byId("print-style").media = "print";
}

page.fields.forEach((_, position) => {
  const [first, second] = [control(position, 0), control(position, 1)];
  first.addEventListener("input", () => {
    // The second scenario follows the first, in every value that it has not been given of its own.
    if (!second.classList.contains("changed")) second.value = first.value;
  });
});
byId("patient").addEventListener("input", () => {
  isStarted = true;
  update();
});
byId("patient").addEventListener("submit", (event) => event.preventDefault());
byId("choices").addEventListener("change", update);
byId("all").addEventListener("toggle", update);
byId("compare").addEventListener("click", () => setComparing(!isComparing()));
byId("print").addEventListener("click", () => print());
byId("clear").addEventListener("click", () => {
  byId("patient").reset();
  isStarted = page.fields.length === 0;
  setComparing(false);
});
addEventListener("resize", update);
addEventListener("beforeprint", fitToSheet);
addEventListener("afterprint", () => {
  document.querySelector("main").style.zoom = "";
  update();
});
update();
