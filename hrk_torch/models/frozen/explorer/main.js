// Reads the model, and keeps the page in step with the present point. `algebra` is generated from algebra.c.
import { addControls, element, firstPoint, keepInAddress, pointInAddress } from "./controls.js";
import { addCurve, addMap, addOutput } from "./outputs.js";
import { Space } from "./space.js";
import { asCsv, readPoints } from "./table.js";

const ROUGH_MAP = 9; // points along each side, while an input moves
const FINE_MAP = 33;
const PAUSE = 250; // milliseconds, after which the map is refined and the address is written

const byId = (id) => document.getElementById(id);

function unpacked(_, value) {
  if (typeof value?.doubles !== "string") return value;
  return new Float64Array(Uint8Array.from(atob(value.doubles), (letter) => letter.charCodeAt(0)).buffer);
}

/** The page's contents, with `predict` for one output and `predictAll`. A point that breaks a constraint gets NaN. */
function emulatorOf(contents) {
  const space = new Space(contents);
  const predictSome = algebra(contents.tables);
  const count = contents.outputs.length;
  const [value, lower, upper] = [0, 1, 2].map(() => new Float64Array(count));
  const some = (point, first, end) => {
    if (space.broken(point).length) [value, lower, upper].forEach((results) => results.fill(NaN));
    else predictSome(Float64Array.from(point), first, end, value, lower, upper);
    return Array.from({ length: end - first }, (_, k) => first + k)
      .map((j) => ({ value: value[j], lower: lower[j], upper: upper[j] }));
  };
  return {
    ...contents,
    space,
    predict: (point, j) => some(point, j, j + 1)[0],
    predictAll: (point) => some(point, 0, count),
  };
}

function warningAt(space, point) {
  const broken = space.broken(point);
  if (broken.length) return `No prediction: this point breaks ${broken.join("; ")}.`;
  const outside = space.outside(point);
  return outside.length ? `Outside the runs in ${outside.join(", ")}: the predictions are guesses.` : "";
}

function predictionsAsCsv(emulator, points) {
  const { space, outputs } = emulator;
  const headings = outputs.flatMap(({ name }) => [name, `${name}_lower`, `${name}_upper`]);
  const rows = points.map((point) => {
    const exists = space.exists(point);
    const inputs = point.map((x, i) => (exists[i] ? space.inputs[i].levels?.[x] ?? x : ""));
    const results = emulator.predictAll(point).flatMap(({ value, lower, upper }) => [value, lower, upper]);
    return [...inputs, ...results, warningAt(space, point)];
  });
  return asCsv([[...space.inputs.map(({ name }) => name), ...headings, "warning"], ...rows]);
}

function addTable(emulator) {
  const { space } = emulator;
  let points = [];
  const read = () => {
    const text = byId("points").value;
    points = [];
    try {
      points = text.trim() ? readPoints(text, space) : [];
      const warned = points.filter((point) => warningAt(space, point)).length;
      const warning = warned ? ` ${warned} will be marked as outside the runs or the constraints.` : "";
      byId("table-status").textContent = points.length ? `${points.length} point(s) read.${warning}` : "";
    } catch (error) {
      byId("table-status").textContent = error.message;
    }
    byId("download").disabled = !points.length;
  };
  byId("points").placeholder = space.inputs.map(({ name }) => name).join(",");
  byId("points").oninput = read;
  byId("file").onchange = async ({ target }) => {
    byId("points").value = await target.files[0]?.text() ?? "";
    read();
  };
  byId("download").onclick = () => {
    const file = new Blob(["\uFEFF", predictionsAsCsv(emulator, points)], { type: "text/csv" });
    element("a", { href: URL.createObjectURL(file), download: "predictions.csv" }).click();
  };
}

function start() {
  const emulator = emulatorOf(JSON.parse(byId("contents").textContent, unpacked));
  const { space } = emulator;
  let point = pointInAddress(space);
  let timer;

  const showControls = addControls(byId("controls"), space, (i, x) => show(space.solved(point.with(i, x)), i));
  const cards = [
    ...emulator.curves.map((curve) => addCurve(byId("outputs"), emulator, curve)),
    ...emulator.shown.map((output) => addOutput(byId("outputs"), emulator, output)),
  ];
  if (emulator.hidden) {
    byId("outputs").append(element("p", {}, `${emulator.hidden} further outputs are in the CSV of predictions.`));
  }
  const showMap = addMap(byId("map"), emulator, () => show(point));

  function show(present, moved) {
    point = present;
    showControls(point);
    byId("notice").textContent = warningAt(space, point);
    byId("notice").hidden = !byId("notice").textContent;
    for (const card of cards) card(point, moved);
    showMap(point, ROUGH_MAP);
    clearTimeout(timer);
    timer = setTimeout(() => {
      keepInAddress(space, point);
      showMap(point, FINE_MAP);
    }, PAUSE);
  }

  byId("inputs").onsubmit = (event) => event.preventDefault();
  byId("reset").onclick = () => show(firstPoint(space));
  addEventListener("hashchange", () => show(pointInAddress(space)));
  addEventListener("resize", () => show(point));
  addTable(emulator);
  show(point);
}

start();
