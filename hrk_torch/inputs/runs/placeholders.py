"""Numbers that programs write in place of a result, such as -9999 and 1e30."""

import torch
from torch import Tensor

NINES = [float("9" * digits + tail) for digits in range(2, 16) for tail in ("", ".9", ".99", ".999")]
ROUND = [float(f"{digits}e{power}") for digits in ("1", "9.9", "9.99", "9.999") for power in range(6, 20)]
CODES = [*NINES, *ROUND, 999.25, 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1]  # of either sign
HUGE = 1e20  # any number counts as a code if it is this large
OVER_USUAL = 1e6  # and this many times the median
LEAST_OTHERS = 4  # distinct values that are needed to tell a placeholder from a result
WIDTHS = 3.0  # see `_is_apart`
RATIO = 100.0


def find_placeholders(values: Tensor) -> Tensor:
    """Return which of `N x k` values are a well-known code, and lie far from the rest of their column."""
    size = values.detach().abs()
    if not size.numel():
        return size > 0
    median = size.nanmedian(0).values
    is_usual = size == median  # a code that half the runs have is the median itself
    is_huge = (size >= HUGE) & ((size > OVER_USUAL * median) | (is_usual & (is_usual.sum(0) > 1)))
    is_code = torch.isin(size, size.new_tensor(CODES)) | is_huge
    for column in is_code.any(0).nonzero()[:, 0].tolist():
        is_code[:, column] = _far_codes(values[:, column].detach(), is_code[:, column])
    return is_code


def _far_codes(values: Tensor, is_code: Tensor) -> Tensor:
    """Go outwards through the codes. One that is not apart from the results so far is a result too."""
    results = values[~is_code & values.isfinite()].unique()
    is_placeholder = torch.zeros_like(is_code)
    if len(results) < LEAST_OTHERS:
        return is_placeholder
    for code in sorted(values[is_code].unique().tolist(), key=abs):
        if _is_apart(code, results):
            is_placeholder |= values == code
        else:
            results = torch.cat([results, results.new_tensor([code])])
    return is_placeholder


def _is_apart(code: float, results: Tensor) -> bool:
    """Say whether a code is far beyond the results, both in their differences and in their ratios."""
    low = float(results.min())
    high = float(results.max())
    gap = max(code - high, low - code)
    if code < 0 <= low:
        return gap > WIDTHS * (high - low) or low > 0
    if gap <= WIDTHS * (high - low):
        return False
    if code * low <= 0 or code * high <= 0:
        return True
    least, most = sorted([abs(low), abs(high)])
    return abs(code) < least or abs(code) / most > min(most / least, RATIO)
