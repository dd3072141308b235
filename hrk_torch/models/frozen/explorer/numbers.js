// Numbers as an engineer writes them, and scales for axes and sliders.

export function written(value, digits = 3) {
  if (!Number.isFinite(value)) return "–";
  const rounded = Number(value.toPrecision(digits));
  const size = Math.abs(rounded);
  if (size && (size < 1e-4 || size >= 1e9)) return rounded.toExponential().replace("e+", "e");
  return rounded.toLocaleString("en", { maximumSignificantDigits: digits, useGrouping: size >= 1e4 });
}

/** Enough digits to show a value to a small part of some width. */
export function digitsFor(value, width) {
  const digits = Math.ceil(Math.log10(Math.abs(value) / width)) + 2;
  return Number.isFinite(digits) ? Math.min(Math.max(digits, 3), 10) : 4;
}

export function withUnit({ name, unit }) {
  return unit ? `${name} (${unit})` : name;
}

/** Maps values from `low` to `high` onto shares from 0 to 1, and back. */
export function scaleOf(low, high, isLog) {
  const [forward, back] = isLog ? [Math.log, Math.exp] : [Number, Number];
  const start = forward(low);
  const width = forward(high) - start;
  return {
    low,
    high,
    isLog,
    share: (value) => (width ? (forward(value) - start) / width : 0.5),
    value: (share) => back(start + share * width),
  };
}

/** About so many round values on a scale. */
export function ticksOf({ low, high, isLog }, count) {
  if (!(high > low)) return [low];
  if (isLog && high > 10 * low && high < 300 * low) {
    const decade = 10 ** Math.floor(Math.log10(low));
    const ticks = [1, 3, 10, 30, 100, 300, 1000].map((factor) => factor * decade).filter((x) => low <= x && x <= high);
    return ticks.length > count ? ticks.filter((_, k) => k % 2 === 0) : ticks;
  }
  const byDecades = isLog && high > 10 * low;
  const [from, to] = byDecades ? [Math.log10(low), Math.log10(high)] : [low, high];
  const rough = (to - from) / count;
  const decade = 10 ** Math.floor(Math.log10(rough));
  const even = decade * [1, 2, 5, 10].find((factor) => factor * decade >= 0.8 * rough);
  const step = byDecades ? Math.ceil(even) : even;
  const first = Math.ceil(from / step);
  const ticks = Array.from({ length: Math.floor(to / step) - first + 1 }, (_, k) => (first + k) * step);
  return byDecades ? ticks.map((power) => 10 ** power) : ticks;
}
