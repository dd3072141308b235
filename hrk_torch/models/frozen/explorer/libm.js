// What the algebra needs of C's library.

export const { exp, expm1, log, log1p, pow, sqrt, tanh, floor } = Math;
export const { abs: fabs, max: fmax, min: fmin } = Math;
export const isfinite = Number.isFinite;
export const INFINITY = Infinity;
export const NAN = NaN;

export function pair_of(first, second) {
  return { first, second };
}

/** The complementary error function: by a series near zero, and by Laplace's continued fraction beyond. */
export function erfc(x) {
  if (x < 0) return 2 - erfc(-x);
  const density = exp(-x * x) / sqrt(Math.PI);
  if (x > 2.5) {
    let fraction = x;
    for (let k = 30; k > 0; k--) fraction = x + k / 2 / fraction;
    return density / fraction;
  }
  let sum = x;
  for (let term = x, k = 3; term > 1e-16 * sum; k += 2) {
    term *= 2 * x * x / k;
    sum += term;
  }
  return 1 - 2 * density * sum;
}
