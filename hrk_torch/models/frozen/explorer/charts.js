// Drawing on canvases: a prediction along one input, and a map over two.
import { digitsFor, scaleOf, ticksOf, written } from "./numbers.js";

const INK = "#57606a";
const LINE = "#0969da";
const BAND = "#0969da33";
const PRESENT = "#d1440b";
const RAMP = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];

function shortened(text) {
  return text.length > 12 ? `${text.slice(0, 11)}…` : text;
}

/** A cleared canvas with two axes. An axis has a `scale`, a `title`, and perhaps `levels`. */
class Frame {
  constructor(canvas, across, up, right = 18) {
    const ratio = Math.max(devicePixelRatio, 2);
    const { clientWidth: width, clientHeight: height } = canvas;
    if (canvas.width !== Math.round(width * ratio)) canvas.width = Math.round(width * ratio);
    if (canvas.height !== Math.round(height * ratio)) canvas.height = Math.round(height * ratio);
    const pen = this.pen = canvas.getContext("2d");
    pen.reset();
    pen.scale(ratio, ratio);
    pen.font = "11px system-ui, sans-serif";
    const marks = Frame.marks(up, height / 45);
    const widest = Math.max(0, ...marks.map(([, text]) => Math.min(pen.measureText(text).width, 80)));
    this.box = { left: widest + (up.title ? 26 : 8), right: width - right, top: 6, bottom: height - 34 };
    this.x = (value) => this.box.left + across.scale.share(value) * (this.box.right - this.box.left);
    this.y = (value) => this.box.bottom - up.scale.share(value) * (this.box.bottom - this.box.top);
    this.#drawAxes(across, up, marks, Frame.marks(across, width / 70));
  }

  static marks({ scale, levels }, count) {
    if (levels) return levels.map((level, index) => [index, shortened(String(level))]);
    const text = (value) => written(value, digitsFor(value, scale.high - scale.low));
    return ticksOf(scale, Math.max(count, 2)).map((value) => [value, text(value)]);
  }

  #drawAxes(across, up, upMarks, acrossMarks) {
    const { pen, box } = this;
    const width = box.right - box.left;
    pen.fillStyle = "#eaeef2";
    for (const [value] of upMarks) pen.fillRect(box.left, this.y(value), width, 1);
    pen.fillStyle = INK;
    pen.fillRect(box.left, box.bottom, width, 0.5);
    pen.textBaseline = "middle";
    pen.textAlign = "right";
    for (const [value, text] of upMarks) pen.fillText(text, box.left - 5, this.y(value), 80);
    pen.textAlign = "center";
    for (const [value, text] of acrossMarks) {
      pen.fillText(text, this.x(value), box.bottom + 10, 0.95 * width / acrossMarks.length);
    }
    pen.fillStyle = "#1c2128";
    pen.font = "12px system-ui, sans-serif";
    pen.fillText(across.title, box.left + width / 2, box.bottom + 26, width);
    pen.save();
    pen.rotate(-Math.PI / 2);
    pen.fillText(up.title ?? "", -(box.top + box.bottom) / 2, 8, box.bottom - box.top);
    pen.restore();
  }

  clip() {
    const { left, right, top, bottom } = this.box;
    this.pen.rect(left - 4, top - 4, right - left + 8, bottom - top + 8);
    this.pen.clip();
  }

  trace(points) {
    this.pen.beginPath();
    for (const [x, y] of points) this.pen.lineTo(this.x(x), this.y(y));
  }

  dot(x, y, radius, colour, opacity = 1) {
    const { pen } = this;
    pen.globalAlpha = opacity;
    pen.fillStyle = colour;
    pen.beginPath();
    pen.arc(this.x(x), this.y(y), radius, 0, 2 * Math.PI);
    pen.fill();
    pen.globalAlpha = 1;
  }
}

/** The stretches of a slice that have predictions. Each level of a category is a stretch of its own. */
function stretches(slice, areLevels) {
  const found = [[]];
  for (const point of slice) {
    if (Number.isNaN(point.value)) found.push([]);
    else if (areLevels) found.push([-0.25, 0.25].map((gap) => ({ ...point, x: point.x + gap })));
    else found.at(-1).push(point);
  }
  return found;
}

/** `slice` has the `x`, `value`, `lower` and `upper` of each point, and `runs` their `x`, `y` and `opacity`. */
export function drawSlice(canvas, across, up, slice, runs = [], present = null) {
  const frame = new Frame(canvas, across, up);
  const { pen } = frame;
  frame.clip();
  for (const { x, y, opacity } of runs) frame.dot(x, y, 2, "#1c2128", opacity);
  for (const points of stretches(slice, across.levels)) {
    frame.trace([...points.map(({ x, lower }) => [x, lower]), ...points.map(({ x, upper }) => [x, upper]).reverse()]);
    pen.fillStyle = BAND;
    pen.fill();
    frame.trace(points.map(({ x, value }) => [x, value]));
    pen.strokeStyle = LINE;
    pen.lineWidth = 1.75;
    pen.stroke();
  }
  if (present) frame.dot(present.x, present.y, 4, PRESENT);
}

function colourAt(share) {
  const place = Math.min(Math.max(share, 0), 0.9999) * (RAMP.length - 1);
  const [below, above] = RAMP.slice(Math.floor(place));
  return below.map((part, k) => part + (place % 1) * (above[k] - part));
}

/** Paint rows of shares, from the bottom up, over a box. NaN stays blank. */
function paint(pen, rows, { left, right, top, bottom }, isSmooth) {
  const image = new OffscreenCanvas(rows[0].length, rows.length);
  const pixels = rows.toReversed().flat().flatMap((
    share,
  ) => (Number.isNaN(share) ? [0, 0, 0, 0] : [...colourAt(share), 255]));
  image.getContext("2d").putImageData(new ImageData(Uint8ClampedArray.from(pixels), image.width), 0, 0);
  pen.imageSmoothingEnabled = isSmooth;
  const inset = isSmooth ? 0.5 : 0;
  pen.drawImage(
    image,
    inset,
    inset,
    image.width - 2 * inset,
    image.height - 2 * inset,
    left,
    top,
    right - left,
    bottom - top,
  );
}

/** `rows` are the predictions on an even grid, from the bottom up. */
export function drawMap(canvas, across, up, rows, isLog, runs, present) {
  const values = rows.flat().filter(Number.isFinite);
  const frame = new Frame(canvas, across, up, 84);
  const { pen, box } = frame;
  if (!values.length) return;
  const low = Math.min(...values);
  const colours = scaleOf(low, Math.max(...values), isLog && low > 0);
  paint(pen, rows.map((row) => row.map((value) => colours.share(value))), box, !across.levels && !up.levels);

  const bar = { ...box, left: box.right + 12, right: box.right + 24 };
  paint(pen, Array.from({ length: 64 }, (_, k) => [k / 63]), bar, false);
  pen.textAlign = "left";
  pen.fillStyle = INK;
  for (const [value, text] of Frame.marks({ scale: colours }, 5)) {
    pen.fillText(text, bar.right + 4, box.bottom - colours.share(value) * (box.bottom - box.top), 56);
  }
  frame.clip();
  for (const { x, y, opacity } of runs) frame.dot(x, y, 2.5, "#fff", opacity);
  frame.dot(present.x, present.y, 6.5, "#fff");
  frame.dot(present.x, present.y, 4.5, PRESENT);
}
