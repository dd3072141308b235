"""Finding the rows of a table that sum up the others."""

import re

from hrk_torch.inputs.tables.cells import name_key, readings

_PLAINLY = re.compile(r"((grand|sub) ?)?totals?|sums?|averages?|avg\.?|means?").fullmatch
# These may also name a corner case, or be levels.
_PERHAPS = re.compile(r"min(imum)?|max(imum)?|median|count|sd|std|st(andar)?d?\.? ?dev(iation)?\.?|variance").fullmatch


def summary_rows(rows: list[list[str]]) -> dict[int, str]:
    """Return the positions of such rows, each with the word that begins it.

    In a column of numbers, any of the words marks one. Among labels or levels, only the table's last rows can be, if no
    earlier row has their words and one of those is plain.
    """
    marked = {}
    for i, cells in enumerate(rows):
        column = next(j for j, cell in enumerate(cells) if cell)
        word = name_key(cells[column]).rstrip(":") if cells[column][0].isalpha() else ""
        if word and (_PLAINLY(word) or _PERHAPS(word)):
            marked[i] = column, word
    others = [cells for i, cells in enumerate(rows) if i not in marked]
    if not marked or not others:
        return {}
    columns = {column for column, _ in marked.values()}
    unlabelled = {j for j in columns if all(readings(cells[j]) or not cells[j] for cells in others)}
    found = {i for i, (column, _) in marked.items() if column in unlabelled}

    last = range(max(i for i in range(len(rows)) if i not in marked) + 1, len(rows))
    words = [word for _, word in marked.values()]
    closing = [i for i in last if words.count(marked[i][1]) == 1]
    if any(_PLAINLY(marked[i][1]) for i in closing):
        found.update(closing)
    return {i: rows[i][marked[i][0]] for i in sorted(found)}
