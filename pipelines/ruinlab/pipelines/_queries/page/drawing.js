// Curves and heat maps of a slice. Users' text is never handed to the library, which would read some as mathematics.
const COLOURS = ["#0b63a8", "#d1561b", "#178a5c", "#a23b92", "#8a6d00", "#444444"];
const DASHES = ["solid", "dashed", "dotted"];
const MOST_CURVES = 12, DECADES = 12, FAILED_COLOUR = "#c62828", PENDING_COLOUR = "#b8bcc4";

function evenly(count, most) {
  const shown = Math.min(count, most);
  return Array.from({ length: shown }, (_, at) => (shown > 1 ? Math.round((at * (count - 1)) / (shown - 1)) : 0));
}

function extent(slice, rows, log) {
  let low = Infinity, high = -Infinity;
  for (const j of rows) {
    for (let i = 0; i < slice.across.texts.length; i++) {
      const value = slice.value(i, j);
      if (Number.isFinite(value) && (!log || value > 0)) { low = Math.min(low, value); high = Math.max(high, value); }
    }
  }
  if (low > high) return log ? [0.1, 1] : [0, 1];
  if (log) low = Math.max(low, high * 10 ** -DECADES);
  const gap = high > low ? 0 : Math.abs(high) / 10 || 1;
  return [low - gap, high + gap];
}

const amounts = () => new Bokeh.CustomJSTickFormatter({ code: "return brief(tick)" });

function figure(options) {
  const plot = Bokeh.Plotting.figure({
    height: 420, sizing_mode: "stretch_width", tools: "box_zoom,reset,save", toolbar_location: "above", ...options,
  });
  plot.toolbar.logo = null;
  plot.xaxis.formatter = amounts();
  plot.yaxis.formatter = amounts();
  return plot;
}

function labelTicks(drawn, axis, most) {
  const ticks = evenly(axis.texts.length, most);
  const texts = axis.texts.map((text, at) => (Number.isFinite(axis.numbers?.[at]) ? brief(Number(axis.numbers[at].toPrecision(4))) : text));
  drawn.ticker = new Bokeh.FixedTicker({ ticks });
  drawn.formatter = new Bokeh.CustomJSTickFormatter({ args: { texts }, code: "return '\\u200b' + texts[tick].slice(0, 18)" });
}

function nearest(count, distance) {
  let best = 0, least = Infinity;
  for (let at = 0; at < count; at++) if (distance(at) < least) { least = distance(at); best = at; }
  return best;
}

function missingKeys(counts) {
  return [[counts.failed, "failed", FAILED_COLOUR], [counts.pending, "pending", PENDING_COLOUR]]
    .filter(([count]) => count).map(([count, word, colour]) => ({ text: `${readable(count)} ${word}`, line: `8px solid ${colour}` }));
}

// Each drawing gives its plot, its legend, and the cell under a point of the screen.
function curves(slice, log, level, ticks) {
  const { across, second } = slice, rows = evenly(second.texts.length, MOST_CURVES);
  const numeric = across.numbers !== null && across.numbers.every(Number.isFinite);
  const places = numeric ? across.numbers : across.texts.map((_, at) => at);
  let [low, high] = extent(slice, rows, log);
  if (Number.isFinite(level) && (!log || level > 0)) [low, high] = [Math.min(low, level), Math.max(high, level)];
  // The crosses of missing cells get a strip of their own below the curves.
  const height = (share) => (log ? low * (high / low) ** share : low + (high - low) * share);
  const gaps = rows.some((j) => places.some((_, i) => slice.status(i, j) !== DONE));
  const range = [height(gaps ? -0.16 : -0.05), height(1.05)], strip = height(-0.11);
  const plot = figure({ y_range: range, y_axis_type: log ? "log" : "linear", x_axis_type: numeric && across.geometric ? "log" : "linear" });
  if (!numeric) labelTicks(plot.xaxis, across, ticks);
  const counts = { failed: 0, pending: 0 };
  const legend = rows.map((j, at) => {
    const color = COLOURS[at % COLOURS.length], line_dash = DASHES[(at + Math.floor(at / COLOURS.length)) % DASHES.length];
    const y = places.map((_, i) => slice.value(i, j)).map((value) => (Number.isFinite(value) && (!log || value > 0) ? value : NaN));
    if (across.numbers) plot.line(places, y, { color, line_dash, line_width: 2 });
    if (places.length <= 30 || !across.numbers) plot.scatter(places, y, { color, size: 6 });
    for (const [word, colour] of [["pending", PENDING_COLOUR], ["failed", FAILED_COLOUR]]) {
      const x = places.filter((_, i) => slice.status(i, j) !== DONE && (slice.status(i, j) === PENDING) === (word === "pending"));
      if (x.length) plot.scatter(x, x.map(() => strip), { marker: "x", size: 10, line_width: 2, color: colour });
      counts[word] += x.length;
    }
    return { text: second.label ? setting(second, j) : "", line: `3px ${line_dash} ${color}` };
  });
  if (Number.isFinite(level)) plot.add_layout(new Bokeh.Span({ location: level, dimension: "width", line_color: "black", line_dash: "dashed" }));
  if (rows.length < second.texts.length) legend.push({ text: `(${rows.length} of ${second.texts.length} curves)` });
  const locate = (frame, sx, sy) => {
    const i = nearest(places.length, (at) => Math.abs(frame.x_scale.compute(places[at]) - sx));
    return [i, rows[nearest(rows.length, (at) => Math.abs(frame.y_scale.compute(slice.value(i, rows[at])) - sy))]];
  };
  return { plot, locate, legend: [...legend.filter((each) => each.text), ...missingKeys(counts)] };
}

// How the values along the first axis are spread, as the refits of a bootstrap.
function histogram(slice, _, level) {
  const rows = evenly(slice.second.texts.length, COLOURS.length), [low, high] = extent(slice, rows, false);
  const bins = Math.min(Math.ceil(1.5 * Math.sqrt(slice.across.texts.length)), 40), width = (high - low) / bins;
  const left = Array.from({ length: bins }, (_, bin) => low + bin * width), right = left.map((each) => each + width);
  const plot = figure({}), counts = { failed: 0, pending: 0 };
  plot.y_range.start = 0;
  const legend = rows.map((j, at) => {
    const cells = slice.across.texts.map((_, i) => i), top = left.map(() => 0);
    const values = cells.map((i) => slice.value(i, j)).filter((each) => !Number.isNaN(each)).sort((a, b) => a - b);
    for (const i of cells) if (slice.status(i, j) !== DONE) counts[slice.status(i, j) === PENDING ? "pending" : "failed"]++;
    for (const each of values.filter(Number.isFinite)) top[Math.min(Math.floor((each - low) / width), bins - 1)]++;
    plot.quad({ left, right, top, bottom: 0, color: COLOURS[at], fill_alpha: 0.5, line_color: "white" });
    const [least, median, most] = [0.05, 0.5, 0.95].map((share) => readable(values[Math.round(share * (values.length - 1))] ?? NaN, 3));
    const endless = values.length - values.filter(Number.isFinite).length;
    const spread = `median ${median}; 90% lie from ${least} to ${most}${endless ? `; ${endless} infinite, and not drawn` : ""}`;
    return { text: (slice.second.label ? `${setting(slice.second, j)}: ` : "") + spread, line: `8px solid ${COLOURS[at]}` };
  });
  if (Number.isFinite(level)) plot.add_layout(new Bokeh.Span({ location: level, dimension: "height", line_dash: "dashed" }));
  return { plot, legend: [...legend, ...missingKeys(counts)] };
}

function heatMap(slice, log, level, ticks) {
  const width = slice.across.texts.length, height = slice.second.texts.length;
  const [low, high] = extent(slice, evenly(height, height), log), counts = { failed: 0, pending: 0 };
  const values = new Float64Array(width * height), missing = new Float32Array(width * height).fill(NaN);
  const edges = { x0: [], y0: [], x1: [], y1: [] };
  const crosses = (one, other) => (one < level && other >= level) || (one >= level && other < level);
  const edge = (...ends) => Object.values(edges).forEach((list, at) => list.push(ends[at]));
  for (let j = 0; j < height; j++) {
    for (let i = 0; i < width; i++) {
      const value = slice.value(i, j), status = slice.status(i, j);
      values[j * width + i] = Math.min(Math.max(value, low), high);
      if (status !== DONE) { missing[j * width + i] = status === PENDING ? 0 : 1; counts[status === PENDING ? "pending" : "failed"]++; }
      if (i && crosses(value, slice.value(i - 1, j))) edge(i - 0.5, j - 0.5, i - 0.5, j + 0.5);
      if (j && crosses(value, slice.value(i, j - 1))) edge(i - 0.5, j - 0.5, i + 0.5, j - 0.5);
    }
  }
  const plot = figure({ x_range: [-0.5, width - 0.5], y_range: [-0.5, height - 0.5] });
  const mapper = new (log ? Bokeh.LogColorMapper : Bokeh.LinearColorMapper)({ palette: cube.palette, low, high, nan_color: "#0000" });
  const marks = new Bokeh.LinearColorMapper({ palette: [PENDING_COLOUR, FAILED_COLOUR], low: 0, high: 1, nan_color: "#0000" });
  const { ndarray } = Bokeh.require("core/util/ndarray");
  for (const [data, dtype, color_mapper] of [[values, "float64", mapper], [missing, "float32", marks]]) {
    const source = new Bokeh.ColumnDataSource({ data: { image: [ndarray(data, { dtype, shape: [height, width] })] } });
    plot.image({ image: { field: "image" }, x: -0.5, y: -0.5, dw: width, dh: height, color_mapper, source });
  }
  if (edges.x0.length) plot.segment({ ...edges, color: "white", line_width: 2 });
  plot.add_layout(new Bokeh.ColorBar({ color_mapper: mapper, width: 12, formatter: amounts() }), "right");
  labelTicks(plot.xaxis, slice.across, ticks);
  labelTicks(plot.yaxis, slice.second, 10);
  const cell = (scale, place, count) => Math.min(Math.max(Math.round(scale.invert(place)), 0), count - 1);
  return { plot, legend: missingKeys(counts), locate: (frame, sx, sy) => [cell(frame.x_scale, sx, width), cell(frame.y_scale, sy, height)] };
}
