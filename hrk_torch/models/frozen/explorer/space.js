// The inputs: which exist at a point, which follow from others, and which constraints a point breaks.
import { scaleOf } from "./numbers.js";

const FUNCTIONS = {
  add: (a, b) => a + b,
  mul: (a, b) => a * b,
  truediv: (a, b) => a / b,
  neg: (a) => -a,
  pos: (a) => a,
  minimum: Math.min,
  maximum: Math.max,
};

function valueOf(formula, numbers) {
  if (!formula.operands) return formula.column === null ? formula.number : numbers[formula.column];
  const apply = FUNCTIONS[formula.name] ?? Math[formula.name];
  const values = formula.operands.map((operand) => valueOf(operand, numbers));
  return values.length === 1 ? apply(values[0]) : values.reduce((a, b) => apply(a, b));
}

export class Space {
  constructor({ inputs, rules, tables }) {
    this.inputs = inputs;
    this.rules = rules;
    this.tables = tables;
    this.scales = inputs.map(({ low, high, isLog, levels }) =>
      levels ? scaleOf(-0.5, high + 0.5) : scaleOf(low, high, isLog)
    );
  }

  isDependent(i) {
    return this.rules.dependents.some(({ column }) => column === i);
  }

  /** The positions of the inputs that can be moved. */
  get free() {
    return this.inputs.flatMap(({ low, high }, i) => (high > low && !this.isDependent(i) ? [i] : []));
  }

  exists(point) {
    const exists = point.map(() => true);
    const isAmong = (x, entries) => entries.some((one) => Math.abs(x - one) <= this.tables.same_entry * Math.abs(one));
    for (const { column, needs } of this.tables.conditions) {
      exists[column] = needs.every(({ parent, entries }) => exists[parent] && isAmong(point[parent], entries));
    }
    return exists;
  }

  /** Constraints read a category as its level, and not as its index. */
  #numbers(point) {
    return point.map((x, i) => Number(this.inputs[i].levels?.[x] ?? x) || 0);
  }

  /** The point with the inputs that equalities settle put right. */
  solved(point) {
    const numbers = this.#numbers(point);
    const solved = [...point];
    for (const { column, row } of this.rules.dependents) {
      solved[column] = -numbers.reduce((sum, x, i) => sum + row[i] * x, row.at(-1));
    }
    return solved;
  }

  /** The texts of the constraints that a point breaks. */
  broken(point) {
    if (!this.rules.comparisons.length) return [];
    const numbers = this.#numbers(point);
    const exists = this.exists(point);
    const holds = ({ left, right, relation, slack, columns }) => {
      const excess = valueOf(left, numbers) - valueOf(right, numbers);
      if (!columns.every((i) => exists[i])) return true;
      return relation === "==" ? Math.abs(excess) <= slack : relation === "<" ? excess < 0 : excess <= slack;
    };
    const isBeyond = ({ column, low, high, slack }) => point[column] < low - slack || point[column] > high + slack;
    return [
      ...new Set(this.rules.comparisons.filter((one) => !holds(one)).map(({ text }) => text)),
      ...this.rules.dependents.filter(isBeyond).map(({ column }) => `the range of ${this.inputs[column].name}`),
    ];
  }

  /** The names of the inputs that lie beyond the runs. */
  outside(point) {
    const exists = this.exists(point);
    const isOutside = ({ low, high }, i) => {
      const slack = 1e-3 * (high - low);
      return exists[i] && (point[i] < low - slack || point[i] > high + slack);
    };
    return this.inputs.filter(isOutside).map(({ name }) => name);
  }

  /** Up to so many values that go evenly through an input. */
  along(i, count) {
    const { low, high, step, levels } = this.inputs[i];
    if (levels) return levels.map((_, index) => index);
    const values = Array.from({ length: count }, (_, k) => this.scales[i].value(k / (count - 1)));
    return step ? [...new Set(values.map((x) => Math.min(low + step * Math.round((x - low) / step), high)))] : values;
  }
}
