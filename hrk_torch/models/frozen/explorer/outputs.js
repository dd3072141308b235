// The cards that show each output, each curve, and the map.
import { drawMap, drawSlice } from "./charts.js";
import { element } from "./controls.js";
import { digitsFor, scaleOf, withUnit, written } from "./numbers.js";

const SLICE_POINTS = 21;
const EXTREME = 0.02; // the share of the runs at each end that may lie off a slice, so that they do not flatten it
const FADING = 0.35; // the distance in the other inputs, in their ranges, at which a run has mostly faded

function axisOf(space, i) {
  const input = space.inputs[i];
  return { scale: space.scales[i], title: withUnit(input), levels: input.levels };
}

function scaleAround(values, isLog) {
  const finite = values.filter((value) => Number.isFinite(value) && (!isLog || value > 0));
  const tight = scaleOf(Math.min(...finite), Math.max(...finite), isLog);
  return scaleOf(tight.value(-0.04), tight.value(1.04), isLog);
}

/** How strongly to draw each run in a view along some inputs. */
function opacities({ space, runs }, point, viewed) {
  const others = space.free.filter((i) => !viewed.includes(i));
  return Array.from(runs[0], (_, r) => {
    let squares = 0;
    for (const i of others) {
      const { share } = space.scales[i];
      squares += space.inputs[i].levels ? Number(runs[i][r] !== point[i]) : (share(runs[i][r]) - share(point[i])) ** 2;
    }
    return 0.05 + 0.8 * Math.exp(-squares / FADING ** 2 / Math.sqrt(others.length || 1));
  });
}

function headingOf(name, { grade, verdict }, ...more) {
  const badge = element("span", { className: `verdict ${grade}` }, `${verdict}.`);
  return element("div", { className: "heading" }, element("h2", {}, name), ...more, badge);
}

function inWords({ value, lower, upper }, { unit, is_chance: isChance }) {
  const digits = Math.min(digitsFor(value, upper - lower), 6);
  const text = (x) => (isChance && Number.isFinite(x) ? `${(100 * x).toFixed(1)}%` : written(x, digits));
  const suffix = isChance ? " chance" : unit ? ` ${unit}` : "";
  return [text(value) + suffix, `${text(lower)} to ${text(upper)}`];
}

/** Add an output's card to a parent. Return the function that shows a point, given any input that alone has moved. */
export function addOutput(parent, emulator, { index, runs: values }) {
  const { space, runs } = emulator;
  const output = emulator.outputs[index];
  const ordered = values.filter(Number.isFinite).sort();
  const extreme = Math.floor(EXTREME * ordered.length);
  const usual = [ordered[extreme], ordered.at(-1 - extreme)];
  const value = element("output", { className: "value", id: `value-${index}` });
  const interval = element("span", { className: "aside" });
  const views = space.free.map((i) => {
    const canvas = element("canvas", { role: "img", ariaLabel: `${output.name} along ${space.inputs[i].name}` });
    return { i, canvas, slice: [] };
  });
  const canvases = element("div", { className: "slices" }, ...views.map(({ canvas }) => canvas));
  parent.append(element("section", { className: "card" }, headingOf(output.name, output, value, interval), canvases));

  return (point, moved) => {
    const here = emulator.predict(point, index);
    [value.textContent, interval.textContent] = inWords(here, output);
    const exists = space.exists(point);
    for (const view of views) {
      view.canvas.hidden = !exists[view.i];
      if (view.i === moved) continue;
      const at = (x) => ({ x, ...emulator.predict(space.solved(point.with(view.i, x)), index) });
      view.slice = exists[view.i] ? space.along(view.i, SLICE_POINTS).map(at) : [];
    }
    const ends = views.flatMap(({ slice }) => slice.flatMap(({ lower, upper }) => [lower, upper]));
    const up = { scale: scaleAround([...usual, ...ends], output.isLog) };
    for (const { i, canvas, slice } of views.filter(({ i }) => exists[i])) {
      const dots = opacities(emulator, point, [i]).map((opacity, r) => ({ x: runs[i][r], y: values[r], opacity }));
      drawSlice(canvas, axisOf(space, i), up, slice, dots, { x: point[i], y: here.value });
    }
  };
}

/** The same for a curve. */
export function addCurve(parent, emulator, { name, points, ends }) {
  const output = emulator.outputs[points[0]];
  const canvas = element("canvas", { className: "curve", role: "img", ariaLabel: `The curve ${name}` });
  parent.append(element("section", { className: "card" }, headingOf(withUnit({ ...output, name }), output), canvas));

  return (point) => {
    const all = emulator.predictAll(point);
    const [start, end] = ends.length ? ends.map((j) => all[j].value) : [0, points.length - 1];
    const slice = points.map((j, k) => ({ x: start + (end - start) * k / (points.length - 1), ...all[j] }));
    const across = { scale: scaleOf(start, end), title: ends.length ? "" : "point" };
    drawSlice(canvas, across, { scale: scaleAround(slice.flatMap(({ lower, upper }) => [lower, upper])) }, slice);
  };
}

/** Fill in the map's lists. Return the function that shows a point on a grid of some size. */
export function addMap(section, emulator, redraw) {
  const { space, runs, shown } = emulator;
  const lists = [...section.querySelectorAll("select")];
  const inputs = space.free.map((i) => [space.inputs[i].name, i]);
  const choices = [shown.map(({ index }) => [emulator.outputs[index].name, index]), inputs, inputs];
  section.hidden = !shown.length || inputs.length < 2;
  if (section.hidden) return () => {};
  lists.forEach((list, k) => {
    list.append(...choices[k].map(([name, value]) => element("option", { value }, name)));
    list.onchange = () => {
      const other = lists[k === 1 ? 2 : 1];
      if (lists[1].value === lists[2].value) other.selectedIndex = (other.selectedIndex + 1) % inputs.length;
      redraw();
    };
  });
  lists[2].selectedIndex = 1;

  return (point, size) => {
    const [index, i, j] = lists.map((list) => Number(list.value));
    const at = (x, y) => emulator.predict(space.solved(point.with(i, x).with(j, y)), index).value;
    const rows = space.along(j, size).map((y) => space.along(i, size).map((x) => at(x, y)));
    const dots = opacities(emulator, point, [i, j]).map((opacity, r) => ({ x: runs[i][r], y: runs[j][r], opacity }));
    const canvas = section.querySelector("canvas");
    drawMap(canvas, axisOf(space, i), axisOf(space, j), rows, emulator.outputs[index].isLog, dots, {
      x: point[i],
      y: point[j],
    });
  };
}
