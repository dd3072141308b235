// Reading a table of points, and writing predictions as CSV in which text stays text.

function cellsOf(text, delimiter) {
  const rows = [[]];
  const cell = new RegExp(`(?:"((?:[^"]|"")*)"|([^${delimiter}\\r\\n]*))(${delimiter}|\\r\\n|\\r|\\n|$)`, "g");
  for (const [, quoted, plain, end] of text.matchAll(cell)) {
    rows.at(-1).push((quoted?.replaceAll('""', '"') ?? plain).trim());
    if (end !== delimiter) rows.push([]);
  }
  return rows.filter((row) => row.some(Boolean));
}

const keyOf = (text) => String(text).replace(/^'/, "").trim().toLowerCase();

function numberIn(cell, hasDecimalCommas) {
  if (hasDecimalCommas === null && /^[+-]?[1-9]\d{0,2},\d{3}$/.test(cell)) return NaN; // thousands, or a fraction?
  const text = hasDecimalCommas === false ? cell : cell.replace(",", ".");
  return /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(text) ? Number(text) : NaN;
}

function entryOf(cell, { levels }, hasDecimalCommas) {
  const number = numberIn(cell, hasDecimalCommas);
  if (!levels) return number;
  const exact = levels.findIndex((level) => String(level) === cell || level === number);
  const index = exact < 0 ? levels.findIndex((level) => keyOf(level) === keyOf(cell)) : exact;
  return index < 0 ? NaN : index;
}

/** The points in a table with headings. An error says which cell is at fault. */
export function readPoints(text, space) {
  const firstLine = text.trim().split(/[\r\n]/)[0];
  const delimiter = ["\t", ";"].find((mark) => firstLine.includes(mark)) ?? ",";
  const hasDecimalCommas = { ",": false, ";": true, "\t": null }[delimiter];
  const [headings, ...rows] = cellsOf(text.replace(/^\uFEFF/, ""), delimiter);
  if (!rows.length) throw new Error("The table needs a row of headings, and then a row for each point.");
  const columns = space.inputs.map(({ name, unit }) =>
    headings.includes(name)
      ? headings.indexOf(name)
      : headings.findIndex((heading) => [keyOf(name), keyOf(`${name} (${unit})`)].includes(keyOf(heading)))
  );
  return rows.map((row, r) => {
    if (row.slice(headings.length).some(Boolean)) {
      throw new Error(`Row ${r + 2} has more cells than there are headings.`);
    }
    const cells = columns.map((column) => row[column] ?? "");
    const given = space.inputs.map((input, i) => {
      const mayBeOmitted = input.isFidelity || input.low === input.high;
      return !cells[i] && mayBeOmitted ? input.start : entryOf(cells[i], input, hasDecimalCommas);
    });
    const point = space.solved(given).map((x, i) => (cells[i] ? given[i] : x));
    const exists = space.exists(point);
    const i = point.findIndex((x, i) => exists[i] && !Number.isFinite(x));
    if (i < 0) return point;
    const { name, levels } = space.inputs[i];
    if (columns[i] < 0) throw new Error(`The table has no column ${name}. Add it.`);
    const wanted = levels ? `one of ${levels.join(", ")}` : "a number, with a point for decimals";
    throw new Error(`In row ${r + 2}, ${name} is "${cells[i]}". Write ${wanted}.`);
  });
}

/** A spreadsheet would run text that begins like a formula. */
function asCell(value) {
  if (typeof value !== "string") return Number.isNaN(value) ? "" : String(value);
  const text = /^[=+\-@\t\r]/.test(value) ? `'${value}` : value;
  return /[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

export function asCsv(rows) {
  return rows.map((row) => row.map(asCell).join(",") + "\n").join("");
}
