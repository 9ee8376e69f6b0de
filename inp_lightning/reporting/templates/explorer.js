"use strict";
const emulator = JSON.parse(document.getElementById("emulator").textContent);
const { parameters, days, outputs } = emulator;
const form = document.getElementById("controls");
const chart = document.getElementById("chart");
const PLOT = { left: 70, right: 625, top: 15, bottom: 315 };

const floats = (text) => new Float32Array(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
const format = (value) => value.toLocaleString("en", { maximumSignificantDigits: 3 });

// The counterpart of Interpolant in emulator.py.
function interpolant(encoded) {
  const { centres, weights, components, offset, rooted } = Object.fromEntries(
    Object.entries(encoded).map(([name, text]) => [name, floats(text)]),
  );
  const count = components.length / offset.length;
  return (point, output) => {
    const terms = [];
    for (let start = 0; start < centres.length; start += point.length) {
      terms.push(Math.hypot(...point.map((x, index) => x - centres[start + index])) ** 3);
    }
    terms.push(1, ...point);
    const scores = Array.from({ length: count }, (_, component) =>
      terms.reduce((sum, term, row) => sum + term * weights[row * count + component], 0),
    );
    return days.map((_, day) => {
      const cell = day * outputs.length + output;
      const level = scores.reduce((sum, score, k) => sum + score * components[k * offset.length + cell], offset[cell]);
      return rooted[output] ? Math.max(level, 0) ** 2 : level;
    });
  };
}
function interpolants({ mean, below, above }) {
  const curves = [mean, below, above].map(interpolant);
  return (point, output) => curves.map((curve) => curve(point, output));
}
const predict = emulator.rollout ? rollout(emulator.rollout) : interpolants(emulator.curves);

// Each control is a function that shows its value and returns its features.
function labelled(name, input) {
  const label = form.appendChild(document.createElement("label"));
  const shown = document.createElement("output");
  input.setAttribute("aria-label", name);
  label.append(name, shown, input);
  return shown;
}

function menu(name, choices) {
  const select = document.createElement("select");
  select.append(...choices.map((choice) => new Option(String(choice))));
  labelled(name, select);
  return select;
}

function control({ name, kind, low, high, choices, hidden }) {
  if (hidden) {
    return () => (kind === "categorical" ? choices.map(() => 0.5) : [0.5]);
  }
  if (kind === "categorical") {
    const select = menu(name, choices);
    return () => choices.map((_, index) => Number(index === select.selectedIndex));
  }
  const whole = kind === "integer";
  const steps = whole ? high - low : 200;
  const slider = Object.assign(document.createElement("input"), { type: "range", max: steps, disabled: low === high });
  slider.value = Math.round(steps / 2);
  const shown = labelled(name, slider);
  return () => {
    const step = slider.valueAsNumber;
    const unit = whole ? (step + 0.5) / (steps + 1) : step / steps;
    const value = whole ? low + step : kind === "log" ? low * (high / low) ** unit : low + unit * (high - low);
    shown.value = whole ? value : Number(value.toPrecision(4));
    return [unit];
  };
}

function draw(tag, attributes, text = "") {
  const element = chart.appendChild(document.createElementNS(chart.namespaceURI, tag));
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, value));
  element.textContent = text;
}

function ticks(low, high, leastStep = 0) {
  const power = 10 ** Math.floor(Math.log10((high - low) / 6));
  const step = Math.max(leastStep, [1, 2, 5, 10].find((m) => (high - low) / (m * power) <= 6) * power);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => (first + index) * step + 0);
}

function drawChart(mean, low, high, bottom, top) {
  const single = days.length === 1;
  const places = single ? [0.4, 0.6] : days.map((day) => (day - days[0]) / (days.at(-1) - days[0]));
  const x = (place) => PLOT.left + place * (PLOT.right - PLOT.left);
  const y = (value) => PLOT.bottom - ((value - bottom) / (top - bottom)) * (PLOT.bottom - PLOT.top);
  const points = (curve) => places.map((place, day) => `${x(place)},${y(curve[single ? 0 : day])}`);
  chart.replaceChildren();
  for (const tick of ticks(bottom, top)) {
    draw("line", { x1: PLOT.left, x2: PLOT.right, y1: y(tick), y2: y(tick), stroke: "#dde3e9" });
    const text = tick.toLocaleString("en", { maximumSignificantDigits: 6, notation: tick >= 1e6 ? "compact" : "standard" });
    draw("text", { x: PLOT.left - 8, y: y(tick) + 4, "text-anchor": "end" }, text);
  }
  if (!single) {
    for (const tick of ticks(days[0], days.at(-1), Number(days.every(Number.isInteger)))) {
      const place = (tick - days[0]) / (days.at(-1) - days[0]);
      draw("text", { x: x(place), y: PLOT.bottom + 20, "text-anchor": "middle" }, Number(tick.toPrecision(8)));
    }
    draw("text", { x: x(0.5), y: PLOT.bottom + 40, "text-anchor": "middle" }, "day");
  }
  draw("polygon", { points: [...points(high), ...points(low).reverse()].join(" "), fill: "#0072b2", opacity: 0.22 });
  draw("polyline", { id: "curve", points: points(mean).join(" "), fill: "none", stroke: "#0072b2", "stroke-width": 2.5 });
}

const outputMenu = outputs.length > 1 ? menu("output", outputs.map(({ name }) => name)) : { selectedIndex: 0 };
const controls = parameters.map(control);
emulator.inputs?.forEach((input) => courseEditor(input));

function update() {
  const index = outputMenu.selectedIndex;
  const output = outputs[index];
  const point = controls.flatMap((read) => read());
  const [mean, below, above] = predict(point, index);
  const low = mean.map((level, day) => Math.max(level - below[day], output.non_negative ? 0 : -Infinity));
  const high = mean.map((level, day) => level + above[day]);
  // The axis spans all scenarios, so that it holds still while a slider moves.
  const bottom = Math.min(output.low, ...low);
  const top = Math.max(output.high, ...high);
  drawChart(mean, low, high, bottom, Math.max(top, bottom + (Math.abs(bottom) * 1e-3 || (top ? 0 : 1))));

  const peak = mean.indexOf(Math.max(...mean));
  const level = `${format(mean[peak])} (90% interval ${format(low[peak])} to ${format(high[peak])})`;
  document.getElementById("reading").textContent =
    days.length > 1 ? `${output.name} peaks on day ${days[peak]} at ${level}.` : `${output.name} is ${level}.`;
  const share = output.size ? output.error / output.size : 0;
  const approximation = document.getElementById("approximation");
  approximation.textContent =
    `The line differs from the surrogate's own by ${format(output.error)} on average, ` +
    `${(100 * share).toFixed(1)}% of its mean level.${share > 0.1 ? " That is coarse: read it as a sketch." : ""}`;
  approximation.classList.toggle("caution", share > 0.1);
}
form.addEventListener("input", update);
form.addEventListener("change", update);
update();
