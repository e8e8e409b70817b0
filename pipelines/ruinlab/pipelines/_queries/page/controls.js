// The menus, the sliders and the table.
const $ = (id) => document.getElementById(id);
const MOST_ROWS = 300, MOST_COLUMNS = 30;
const picks = new Map();
let output, view, drawing, slice, queue = Promise.resolve(), waiting = false;

function element(parent, tag, text = "", fields = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text }, fields));
}

function offer(menu, choices, chosen) {
  menu.replaceChildren();
  for (const [value, text] of choices) element(menu, "option", text, { value, selected: value === chosen });
}

async function chooseOutput() {
  output = cube.outputs[$("output").value];
  await load(output);
  const size = (dim) => cube.axes[dim].texts.length * (cube.axes[dim].numbers ? 1e9 : 1);
  const [x = "", y = ""] = output.dims.filter((dim) => cube.axes[dim].texts.length > 1).sort((a, b) => size(b) - size(a));
  $("log").checked = output.is_probability;
  $("kind").value = y && cube.axes[y].texts.length > MOST_CURVES ? "map" : "curves";
  if (x && cube.axes[x].is_sample) $("kind").value = "histogram";
  $("method").textContent = output.method;
  chooseAxes(x, y);
}

function chooseAxes(x, y) {
  const named = output.dims.map((dim) => [dim, cube.axes[dim].label]);
  offer($("x"), x ? named : [["", "none"], ...named], x);
  offer($("y"), [["", "none"], ...named.filter(([dim]) => dim !== x)], y);
  $("sliders").replaceChildren();
  for (const dim of output.dims.filter((each) => each !== x && each !== $("y").value)) {
    const axis = cube.axes[dim], label = element($("sliders"), "label"), caption = element(label, "span");
    const control = axis.numbers ? element(label, "input", "", { type: "range", min: 0, max: axis.texts.length - 1 }) : element(label, "select");
    if (!axis.numbers) offer(control, axis.texts.map((text, at) => [at, text]));
    control.name = dim;
    control.value = picks.get(dim) ?? 0;
    const tell = () => (caption.textContent = axis.numbers ? `${axis.label}: ${axis.texts[control.value]}` : axis.label);
    control.oninput = () => { picks.set(dim, Number(control.value)); tell(); redraw(); };
    tell();
  }
}

function fillTable() {
  const { across, second } = slice, rows = evenly(across.texts.length, MOST_ROWS), columns = evenly(second.texts.length, MOST_COLUMNS);
  $("table").replaceChildren();
  const head = element(element($("table"), "thead"), "tr"), body = element($("table"), "tbody");
  for (const text of [across.label, ...columns.map((j) => (second.label ? setting(second, j) : output.label))]) element(head, "th", text);
  for (const i of rows) {
    const row = element(body, "tr");
    element(row, "th", across.texts[i]);
    for (const j of columns) element(row, "td", cellText(slice, i, j, 6), { className: slice.status(i, j) === DONE ? "" : "missing" });
  }
  const cells = across.texts.length * second.texts.length, shown = rows.length * columns.length;
  $("shown").textContent = shown < cells ? `The table shows ${readable(shown)} of ${readable(cells, 9)} cells, evenly spread. The CSV has all.` : "";
}

async function draw() {
  slice = sliceOf(output, $("x").value, $("y").value, picks);
  const typed = $("level").value.trim(), level = typed ? Number(typed.replace(/%$/, "")) / (typed.endsWith("%") ? 100 : 1) : NaN;
  $("level").setCustomValidity(typed && Number.isNaN(level) ? "Give a number, such as 0.005 or 0.5%" : "");
  $("level").reportValidity();
  const asMap = $("kind").value === "map" && $("y").value, asHistogram = $("kind").value === "histogram";
  const picture = asHistogram ? histogram : asMap ? heatMap : curves;
  drawing = picture(slice, $("log").checked, level, Math.max(3, Math.floor($("plot").clientWidth / 100)));
  $("up").textContent = asMap ? `${output.label}, over ${slice.second.label} (up)` : output.label;
  $("across").textContent = slice.across.label;
  if (asHistogram) [$("up").textContent, $("across").textContent] = [`count, over ${slice.across.label}`, output.label];
  $("legend").replaceChildren();
  for (const { text, line } of drawing.legend) {
    const key = element($("legend"), "span");
    if (line) element(key, "i").style.borderTop = line;
    key.append(text);
  }
  fillTable();
  view?.remove();
  Bokeh.documents.splice(0).forEach((each) => each.clear());
  $("plot").replaceChildren();
  view = await Bokeh.Plotting.show(drawing.plot, $("plot"));
}

function note(text) {
  element($("warnings"), "li", text);
  const count = $("warnings").children.length;
  $("alert").firstChild.textContent = `${count} ${count > 1 ? "notes" : "note"} on these results`;
  $("alert").hidden = false;
}

// One step at a time, and only the last of the drawings that pile up.
function later(step) {
  queue = queue.then(step).catch((error) => note(`This could not be drawn: ${error}`));
}

function redraw() {
  if (!waiting) later(() => { waiting = false; return draw(); });
  waiting = true;
}

$("frame").onpointermove = (event) => {
  if (!view || !drawing.locate) return;
  const box = view.el.getBoundingClientRect(), [sx, sy] = [event.clientX - box.left, event.clientY - box.top];
  if (($("hover").hidden = !view.frame.bbox.contains(sx, sy))) return;
  const [i, j] = drawing.locate(view.frame, sx, sy), error = slice.error(i, j);
  const place = [[slice.across, i], [slice.second, j]].filter(([axis]) => axis.label).map(([axis, at]) => setting(axis, at));
  $("hover").textContent = [...place, `${output.label}: ${cellText(slice, i, j, 9)}${error > 0 ? ` ± ${readable(error, 2)}` : ""}`].join("\n");
  $("hover").style.left = `${Math.max(0, sx > box.width / 2 ? sx - $("hover").offsetWidth - 12 : sx + 12)}px`;
  $("hover").style.top = `${sy + 12}px`;
};
$("frame").onpointerleave = () => ($("hover").hidden = true);
$("output").onchange = () => later(() => chooseOutput().then(draw));
$("x").onchange = $("y").onchange = () => { chooseAxes($("x").value, $("y").value); redraw(); };
$("kind").onchange = $("log").onchange = $("level").onchange = redraw;
$("csv").onclick = () => {
  const file = new Blob([csvOf(output, $("x").value, $("y").value, picks)], { type: "text/csv;charset=utf-8" });
  Object.assign(document.createElement("a"), { href: URL.createObjectURL(file), download: `${output.name}.csv` }).click();
};

for (const axis of Object.values(cube.axes)) {
  axis.numbers &&= axis.numbers.map(Number);
  axis.raw = axis.numbers ?? axis.texts;
}
for (const id of ["title", "model", "study"]) $(id).textContent = cube[id];
cube.warnings.forEach(note);
offer($("output"), cube.outputs.map((each, at) => [at, each.label]), 0);
$("output").onchange();
