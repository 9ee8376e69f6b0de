// Draws the frames of place_maps.py: counties by their shapes, a grid as images, or else a ranked chart.
(() => {
  const data = JSON.parse(document.getElementById("place-maps").textContent);
  const [form, holder, reading] = ["map-controls", "map-panels", "map-reading"].map((id) => document.getElementById(id));
  const controls = form.elements;
  const unpack = (text) => new Float32Array(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer);
  const predicted = unpack(data.predicted), run = unpack(data.run);
  const layers = [predicted, run, predicted.map((value, at) => value - run[at])];
  const count = run.length / data.scenarios.length / data.days.length / data.fields.length;
  const TITLES = ["Prediction", "Simulated run", "Error (prediction minus run)"];
  const LEVELS = [[255, 255, 229], [161, 218, 180], [65, 182, 196], [34, 94, 168], [8, 29, 88]];
  const ERRORS = [[33, 102, 172], [146, 197, 222], [247, 247, 247], [244, 165, 130], [178, 24, 43]];
  const SVG = new DOMParser().parseFromString("<svg></svg>", "text/html").body.firstChild.namespaceURI;
  const GAP = [190, 190, 190], MOST_RANKED = 25;
  // Beside other states, these are moved under the West: the scale, and then hundredths of a degree east and south.
  const INSETS = { "02": [0.35, -6600, -500], 15: [1, 4150, -500], 72: [1, -1900, -750] };

  const number = (value) => (Number.isNaN(value) ? "no value" : Number(value.toPrecision(3)).toLocaleString("en", { maximumSignificantDigits: 3, notation: value && Math.abs(value) < 1e-4 ? "scientific" : "standard" }));
  const css = (colour) => `rgb(${colour})`;
  const frame = (layer, day) => {
    const at = ((controls.scenario.selectedIndex * data.days.length + day) * data.fields.length + controls.field.selectedIndex) * count;
    return layers[layer].subarray(at, at + count);
  };
  const add = (parent, name, attributes = {}, text = "") => {
    const isDrawn = name === "svg" || parent instanceof SVGElement;
    const made = isDrawn ? document.createElementNS(SVG, name) : document.createElement(name);
    for (const [key, value] of Object.entries(attributes)) made.setAttribute(key, value);
    made.textContent = text;
    return parent.appendChild(made);
  };

  // One scale serves all days, so that moving the slider shows change. Counties differ so much that they get roots.
  function scales() {
    const power = data.kind === "counties" ? 3 : 1, root = (value) => Math.sign(value) * Math.abs(value) ** (1 / power);
    const extent = (chosen) => {
      let low = Infinity, high = -Infinity;
      for (const layer of chosen) for (const day of data.days.keys()) for (const value of frame(layer, day)) {
        if (value < low) low = value;
        if (value > high) high = value;
      }
      return low <= high ? [low, high] : [0, 0];
    };
    const scale = ([low, high], ramp) => {
      const from = root(low), span = root(high) - from;
      const colour = (value) => {
        if (Number.isNaN(value)) return GAP;
        const place = (span ? (root(value) - from) / span : 0.5) * (ramp.length - 1), below = Math.max(0, Math.min(Math.floor(place), ramp.length - 2));
        return ramp[below].map((part, at) => Math.round(part + (place - below) * (ramp[below + 1][at] - part)));
      };
      return { low, high, ramp, colour, ticks: [0, 0.25, 0.5, 0.75, 1].map((share) => (from + share * span) ** power) };
    };
    const levels = scale(extent([0, 1]), LEVELS), reach = Math.max(...extent([2]).map(Math.abs));
    return [levels, levels, scale([-reach, reach], ERRORS)];
  }

  function describe(name, place) {
    const [ours, theirs, error] = layers.map((_, layer) => number(frame(layer, +controls.day.value)[place]));
    reading.textContent = `${name}: predicted ${ours}, simulated ${theirs}, error ${error}.`;
  }

  function counties(figure) {
    const svg = add(figure, "svg", { role: "img" }), whole = add(svg, "g"), known = data.shapes.filter(Boolean);
    const state = (shape) => shape.fips.slice(0, 2), hasMainland = known.some((shape) => !INSETS[state(shape)]);
    const paths = data.shapes.map((shape, place) => {
      if (!shape) return null;
      const [size, east, south] = (hasMainland && INSETS[state(shape)]) || [1, 0, 0];
      const narrowing = state(shape) === "02" ? 0.5 : 0.8; // a degree of longitude, over one of latitude
      const path = add(whole, "path", { d: shape.outline, transform: `translate(${east} ${south}) scale(${size * narrowing} ${size})` });
      path.onpointerenter = () => describe(`${shape.name} (${shape.fips})`, place);
      return path;
    });
    const box = whole.getBBox();
    svg.setAttribute("viewBox", `${box.x} ${box.y} ${box.width} ${box.height}`);
    figure.classList.toggle("wide", box.width > 1.4 * box.height);
    return (values, scale) => paths.forEach((path, place) => path?.setAttribute("fill", css(scale.colour(values[place]))));
  }

  function grid(figure) {
    const [rows, columns] = data.ticks, canvas = add(figure, "canvas", { width: columns.length, height: rows.length });
    const context = canvas.getContext("2d"), image = context.createImageData(columns.length, rows.length);
    canvas.onpointermove = (event) => {
      const row = Math.floor((event.offsetY / canvas.clientHeight) * rows.length);
      const column = Math.floor((event.offsetX / canvas.clientWidth) * columns.length);
      const place = data.cells.findIndex((cell) => cell[0] === row && cell[1] === column);
      if (place >= 0) describe(`Row ${rows[row]}, column ${columns[column]}`, place);
    };
    return (values, scale) => {
      data.cells.forEach(([row, column], place) => image.data.set([...scale.colour(values[place]), 255], 4 * (row * columns.length + column)));
      context.putImageData(image, 0, 0);
    };
  }

  function panels() {
    const made = TITLES.map((title) => {
      const figure = add(holder, "figure");
      add(figure, "figcaption", {}, title);
      const paint = (data.kind === "grid" ? grid : counties)(figure);
      return { paint, ramp: add(figure, "div", { class: "ramp" }), ticks: add(figure, "div", { class: "ticks" }) };
    });
    return (day, byLayer) => made.forEach(({ paint, ramp, ticks }, layer) => {
      paint(frame(layer, day), byLayer[layer]);
      ramp.style.background = `linear-gradient(to right, ${byLayer[layer].ramp.map(css)})`;
      ticks.replaceChildren();
      for (const tick of byLayer[layer].ticks) add(ticks, "span", {}, number(tick));
    });
  }

  function ranking() {
    const shown = Math.min(count, MOST_RANKED), svg = add(holder, "svg", { viewBox: `0 0 960 ${30 + 20 * shown}`, role: "img" });
    return (day, [levels, , errors]) => {
      const [ours, theirs, error] = layers.map((_, layer) => frame(layer, day)), low = Math.min(levels.low, 0);
      const x = (value) => 170 + (420 * (value - low)) / (Math.max(levels.high, 0) - low || 1);
      const bar = (from, to, y, fill) => Number.isNaN(to) || add(svg, "rect", { x: Math.min(from, to), width: Math.abs(to - from), y: y - 11, height: 13, fill });
      const label = (at, y, text, anchor = "end") => add(svg, "text", { x: at, y, "text-anchor": anchor }, text);
      svg.replaceChildren();
      [[170, "prediction (bar) and simulated run (dot)", "start"], [680, "prediction"], [760, "run"], [870, "error", "middle"]].forEach(([at, text, anchor]) => label(at, 14, text, anchor));
      [...ours.keys()].sort((a, b) => ours[b] - ours[a]).slice(0, shown).forEach((place, rank) => {
        const y = 38 + 20 * rank;
        label(160, y, data.names[place].slice(0, 22));
        bar(x(0), x(ours[place]), y, "#8fc1e0");
        if (!Number.isNaN(theirs[place])) add(svg, "circle", { cx: x(theirs[place]), cy: y - 4.5, r: 4, fill: "#d55e00" });
        label(680, y, number(ours[place]));
        label(760, y, number(theirs[place]));
        bar(870, 870 + (80 * error[place]) / (errors.high || 1), y, css(ERRORS[error[place] < 0 ? 0 : 4]));
      });
    };
  }

  const draw = data.kind === "ranking" ? ranking() : panels();
  let current = scales();
  function update(event) {
    if (event && event.target !== controls.day) current = scales();
    const day = +controls.day.value, total = (layer) => number(frame(layer, day).reduce((sum, value) => sum + value));
    controls.shown.value = data.days[day];
    reading.textContent = `Over all ${count.toLocaleString("en")} places, the medians add up to ${total(0)} and the run to ${total(1)}.`;
    draw(day, current);
  }
  form.oninput = update;
  update();
})();
