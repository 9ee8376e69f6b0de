// The counterpart of LatentStateDecoder.roll. It gives one output's curves from features and courses.
function rollout({ members, sizes, constants, arrays }) {
  const [states, lower, gates, count, width, products] = sizes;
  const [stepSize, logGain, levelScale, levelCeiling, largestExponent] = constants;
  const w = Object.fromEntries(Object.entries(arrays).map(([name, text]) => [name, floats(text)]));
  const silu = (x) => x / (1 + Math.exp(-x));
  const range = (length, each) => Array.from({ length }, (_, index) => each(index));
  // A member's matrix times a vector, and a vector times a member's matrix.
  const after = (weights, member, rows, x) =>
    range(rows, (row) => x.reduce((sum, each, k) => sum + each * weights[(member * rows + row) * x.length + k], 0));
  const before = (x, weights, member, columns) =>
    range(columns, (at) => x.reduce((sum, each, k) => sum + each * weights[(member * x.length + k) * columns + at], 0));

  function path(member, point, timed, output) {
    const embedding = before([...point.map((x) => 2 * x - 1), 1], w.from_static, member, states + lower + gates + count);
    const [state, bias, gateTimes, offset] = [states, lower, gates, count].map((size) => embedding.splice(0, size));
    return days.map((_, day) => {
      const atOnce = before(timed[day], w.at_once, member, count)[output];
      const linked = logGain * state[output] + w.first_level[output] + offset[output] + atOnce;
      const time = (2 * day) / (days.length - 1) - 1;
      const features = [
        ...gateTimes.map((own, k) => 1 / (1 + Math.exp(-w.sharpness[0] * (time + 1 - (2 * k + 1) / gates - own)))),
        ...timed[(day + 1) % days.length],
        ...state.map((each) => 2 * Math.tanh(each / 2)),
        ...range(count, (k) => {
          const level = Math.exp(Math.min(w.first_level[k] * w.non_negative[k] + logGain * state[k], largestExponent));
          return (levelScale * level) / (1 + level / levelCeiling);
        }),
      ];
      const sums = after(w.first, member, lower, features).map((each, k) => each + bias[k]);
      const upper = after(w.second, member, width, [...sums.slice(0, width).map(silu), 1]).map(silu);
      const units = [1, ...features, ...upper, ...range(products, (k) => sums[width + k] * sums[width + products + k])];
      after(w.last, member, states, units).forEach((change, k) => (state[k] += stepSize * change));
      const scaled = w.non_negative[output] ? Math.exp(Math.min(linked, w.log_ceiling[output])) : linked;
      return scaled * w.unit[output] + w.centre[output];
    });
  }

  return (point, output) => {
    const timed = days.map((_, day) => emulator.inputs.map(({ course, centre, size }) => (course[day] - centre) / size));
    const paths = range(members, (member) => path(member, point, timed, output));
    const mean = days.map((_, day) => {
      const levels = paths.map((each) => each[day]).sort((a, b) => a - b);
      return (levels[(members - 1) >> 1] + levels[members >> 1]) / 2;
    });
    const reach = (widths, sign) =>
      mean.map((level, day) => {
        const step = widths[day * count + output];
        return w.non_negative[output] ? Math.abs(Math.max(Math.sqrt(level) + sign * step, 0) ** 2 - level) : step;
      });
    return [mean, reach(w.below, -1), reach(w.above, 1)];
  };
}

// A small chart of an input by day. Dragging over it draws a new course.
function courseEditor(input) {
  const [wide, tall] = [300, 70];
  const svg = document.createElementNS(chart.namespaceURI, "svg");
  const line = svg.appendChild(document.createElementNS(chart.namespaceURI, "polyline"));
  Object.entries({ viewBox: `0 0 ${wide} ${tall}`, preserveAspectRatio: "none", class: "course" }).forEach((pair) =>
    svg.setAttribute(...pair),
  );
  labelled(input.name, svg).value = `${format(input.low)} to ${format(input.high)}`;
  const span = input.high - input.low || 1;
  const period = (day) => (input.changes.length ? input.changes.filter((each) => each <= days[day]).length : day);
  const show = () =>
    line.setAttribute(
      "points",
      input.course
        .flatMap((level, day) => [day, day + 1].map((at) => [(wide * at) / days.length, 4 + ((tall - 8) * (input.high - level)) / span]))
        .join(" "),
    );
  let last = null;
  function paint(event) {
    const box = svg.getBoundingClientRect();
    const within = (share) => Math.min(Math.max(share, 0), 1);
    const here = period(Math.min(Math.floor(days.length * within((event.clientX - box.left) / box.width)), days.length - 1));
    const level = input.high - span * within((((event.clientY - box.top) / box.height) * tall - 4) / (tall - 8));
    const [from, to] = [here, last ?? here].sort((a, b) => a - b);
    input.course = input.course.map((old, day) => (period(day) >= from && period(day) <= to ? level : old));
    last = here;
    show();
    update();
  }
  svg.addEventListener("pointerdown", (event) => (svg.setPointerCapture(event.pointerId), paint(event)));
  svg.addEventListener("pointermove", (event) => last !== null && paint(event));
  svg.addEventListener("lostpointercapture", () => (last = null));
  show();
}
