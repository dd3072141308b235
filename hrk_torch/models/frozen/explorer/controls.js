// A slider and a number field for each input, or a list, and the address that keeps their values.
import { digitsFor, withUnit } from "./numbers.js";

const NOTCHES = 200;

/** An element with some properties and children. Strings among those stay text. */
export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function rounded(x, { low, high, isLog }) {
  return Number(x.toPrecision(isLog ? 3 : digitsFor(x, (high - low) / 10)));
}

function listOf(input, change) {
  const field = element("select", {}, ...input.levels.map((level) => element("option", {}, String(level))));
  field.onchange = () => change(field.selectedIndex);
  return { fields: [field], show: (x) => (field.selectedIndex = x) };
}

function sliderOf(input, scale, change) {
  const { low, high, step } = input;
  const field = element("input", { type: "number", step: step || "any" });
  const range = step ? { min: low, max: high, step } : { min: 0, max: NOTCHES };
  const slider = element("input", { type: "range", ariaLabel: withUnit(input), ...range });
  field.oninput = () => {
    const x = field.valueAsNumber;
    const steps = (x - low) / step;
    const isValid = Number.isFinite(x) && !(input.isPositive && x <= 0) &&
      !(Math.abs(steps - Math.round(steps)) > 1e-6);
    field.ariaInvalid = String(!isValid);
    if (isValid) change(x);
  };
  slider.oninput = () => change(step ? slider.valueAsNumber : rounded(scale.value(slider.value / NOTCHES), input));
  let shown;
  const show = (x) => {
    shown = x;
    if (field.valueAsNumber !== x) field.value = Number(x.toPrecision(12));
    field.ariaInvalid = "false";
    slider.value = step ? x : NOTCHES * scale.share(x);
    slider.ariaValueText = field.value;
  };
  field.onblur = () => show(shown);
  return { fields: [field, slider], show };
}

/** Add the controls to a parent. Return the function that shows a point in them. */
export function addControls(parent, space, change) {
  const controls = space.inputs.map((input, i) => {
    const own = (x) => change(i, x);
    const control = input.levels ? listOf(input, own) : sliderOf(input, space.scales[i], own);
    control.fields[0].id = `input-${i}`;
    const note = element("small");
    const label = element("label", { htmlFor: `input-${i}` }, withUnit(input));
    parent.append(element("div", { className: "control" }, label, ...control.fields, note));
    return { ...control, note };
  });
  return (point) => {
    const exists = space.exists(point);
    controls.forEach(({ fields, show, note }, i) => {
      show(point[i]);
      for (const field of fields) field.disabled = !exists[i] || !space.free.includes(i);
      note.textContent = !exists[i] ? "Has no effect here." : space.isDependent(i) ? "Follows from the others." : "";
    });
  };
}

export function firstPoint(space) {
  const exact = space.inputs.map(({ start }) => start);
  const isPlain = ({ levels, step, low, high }) => !levels && !step && high > low;
  const round = space.solved(space.inputs.map((one) => (isPlain(one) ? rounded(one.start, one) : one.start)));
  return space.broken(round).length ? exact : round;
}

/** The point in the address, with the first point's values for whatever it lacks. */
export function pointInAddress(space) {
  const given = new URLSearchParams(location.hash.slice(1));
  const first = firstPoint(space);
  return space.solved(space.inputs.map(({ name, levels, isPositive }, i) => {
    const text = given.get(name);
    const x = levels ? levels.map(String).indexOf(text) : parseFloat(text);
    return Number.isFinite(x) && !(levels && x < 0) && !(isPositive && x <= 0) ? x : first[i];
  }));
}

export function keepInAddress(space, point) {
  if (location.protocol === "about:") return; // within a report, the page has no address of its own
  const pairs = space.inputs.map(({ name, levels }, i) => [name, levels ? levels[point[i]] : point[i]]);
  history.replaceState(null, "", `#${new URLSearchParams(pairs)}`);
}
