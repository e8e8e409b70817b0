// The cube's data, and the slice that the controls ask for.
"use strict";
const cube = JSON.parse(document.getElementById("cube").textContent);
const PENDING = 0, DONE = 1;

async function unpack(text, Type) {
  if (text === null) return null;
  const letters = atob(text), bytes = new Uint8Array(letters.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = letters.charCodeAt(at);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Type(await new Response(stream).arrayBuffer());
}

async function load(output) {
  output.data ??= {
    values: await unpack(output.values, Float64Array),
    errors: await unpack(output.errors, Float32Array),
    status: await unpack(output.status, Uint8Array),
  };
}

function readable(value, digits = 6) {
  if (!Number.isFinite(value)) return Number.isNaN(value) ? "" : value > 0 ? "infinite" : "-infinite";
  const size = Math.abs(value);
  if (size !== 0 && (size < 1e-5 || size >= 1e15)) return Number(value.toPrecision(digits)).toExponential();
  return value.toLocaleString("en-US", size >= 10 ** digits ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: digits });
}

function brief(value) {
  const [unit, letter] = [[1e9, "bn"], [1e6, "m"], [1e4, "k"]].find(([least]) => Math.abs(value) >= least) ?? [1, ""];
  return readable(value / (letter === "k" ? 1e3 : unit), 5) + letter;
}

// An axis of one unnamed point stands for one that is not drawn.
const NO_AXIS = { label: "", texts: [""], numbers: null, raw: [""] };

function sliceOf(output, x, y, picks) {
  const strides = {};
  let stride = 1, first = 0;
  for (const dim of [...output.dims].reverse()) {
    strides[dim] = stride;
    if (dim !== x && dim !== y) first += stride * (picks.get(dim) ?? 0);
    stride *= cube.axes[dim].texts.length;
  }
  const { values, errors, status } = output.data;
  const at = (i, j) => first + i * (x ? strides[x] : 0) + j * (y ? strides[y] : 0);
  return {
    across: x ? cube.axes[x] : NO_AXIS,
    second: y ? cube.axes[y] : NO_AXIS,
    value: (i, j) => values[at(i, j)],
    error: (i, j) => (errors ? errors[at(i, j)] : NaN),
    status: (i, j) => status[at(i, j)],
  };
}

function setting(axis, at) {
  return `${axis.is_named ? axis.label : axis.name} = ${axis.texts[at]}`;
}

function cellText(slice, i, j, digits) {
  return slice.status(i, j) === DONE ? readable(slice.value(i, j), digits) : cube.statuses[slice.status(i, j)];
}

function csvOf(output, x, y, picks) {
  // A spreadsheet would run some labels as formulas.
  const quoted = (text) => `"${(/^\s*[=+\-@]|^[\t\r]/.test(text) ? "'" + text : text).replaceAll('"', '""')}"`;
  const cell = (value) => (typeof value === "string" ? quoted(value) : Number.isNaN(value) ? "" : String(value).replace("Infinity", "inf"));
  const slice = sliceOf(output, x, y, picks);
  const lines = [[...output.dims, output.name, `${output.name}_error`, `${output.name}_status`].map(cell).join()];
  slice.across.texts.forEach((_, i) => slice.second.texts.forEach((_, j) => {
    const place = output.dims.map((dim) => cube.axes[dim].raw[dim === x ? i : dim === y ? j : picks.get(dim) ?? 0]);
    const error = Number(slice.error(i, j).toPrecision(3));
    lines.push([...place, slice.value(i, j), error, cube.statuses[slice.status(i, j)]].map(cell).join());
  }));
  return lines.join("\n") + "\n";
}
