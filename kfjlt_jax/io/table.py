"""Lines of indices and a value, as people and spreadsheets write them, parsed by NumPy."""

import array
import contextlib
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kfjlt_jax.inputs.sparse import MAX_MODE
from kfjlt_jax.io.text import LineError, Lines

# Lines parsed at once. A comment or a blank line slows down only its own block.
_BLOCK = 2**13
# What may surround a line's content: spaces, byte-order marks and DOS's end of file.
_PADDING = " \t\xa0\ufeff\x1a"
# Older versions read "1.5" as the integer 1.
_STRICT_INTEGERS = np.lib.NumpyVersion(np.__version__) >= "2.3.0"


class Block(NamedTuple):
    """Entries as the file gives them, and the number of each one's line."""

    indices: np.ndarray  # (order, count), since NumPy is slow along a short last axis
    values: np.ndarray
    numbers: Sequence[int]


class _Layout(NamedTuple):
    """What separates the columns, how many hold indices, and the line that showed how many."""

    delimiter: str | None
    order: int
    line: int


def content(line: str) -> str:
    """`line` without its comment, and without the empty cells that a spreadsheet pads it with."""
    line = line.partition("#")[0].partition("//")[0].lstrip(_PADDING).rstrip(_PADDING + ",;|")
    return "" if line.startswith("%") else line


def cells(text: str) -> list[str]:
    return _split(text, _delimiter(text))


def number(cell: str) -> float | None:
    """What a cell holds, if NumPy reads it as a number."""
    with contextlib.suppress(ValueError):
        return float(cell) if cell.isascii() and "_" not in cell else None
    return None


def quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:60] + "…")


def next_content(lines: Lines) -> str:
    """That of the next line that has any, or "" at the end of the file."""
    while line := lines.take(1):
        if line[0].startswith("%%MatrixMarket"):  # its line of sizes would pass for an entry
            raise LineError(lines.count, "this is a Matrix Market file. Use scipy.io.mmread.")
        if text := content(line[0]):
            return text
    return ""


def blocks(lines: Lines, order: int | None) -> Iterator[Block]:
    """The remaining entries. Each has `order` indices, or by default as many as the first."""
    if not (layout := _layout(lines)):
        return
    layout = layout._replace(order=order, line=0) if order else layout
    while some := lines.take(_BLOCK):
        numbers = range(lines.count - len(some) + 1, lines.count + 1)
        yield _parsed(some, numbers, layout) or _parsed_with_care(some, numbers, layout)


def _split(text: str, delimiter: str | None) -> list[str]:
    outside_quotes = r'(?=[^"]*(?:"[^"]*"[^"]*)*$)' if '"' in text else ""
    mark = re.escape(delimiter) if delimiter else r"\s+"
    return [cell.strip().strip('"') for cell in re.split(mark + outside_quotes, text)]


def _delimiter(text: str) -> str | None:
    """None stands for any spaces and tabs. Among those, a comma is a decimal or thousands mark."""
    if re.match(r"[\d.]+\s+[\d+-]", text):
        return None
    return next((mark for mark in ";|," if mark in text), None)


def _layout(lines: Lines) -> _Layout | None:
    """Skips a title and the names of the columns, up to the first entry if there is one."""
    names: list[str] = []
    while (text := next_content(lines)) and _is_words(text):
        names, names_line = cells(text), lines.count
    if not text:
        return None
    width, line = max(len(cells(text)), 2), lines.count
    lines.put_back(text)
    # pandas and R write row numbers under no name. They would pass for a mode.
    if names and (not names[0] or 1 < len(names) == width - 1):
        raise LineError(
            names_line,
            "one column has no name, so it may hold row numbers. Save the table without them "
            "(index=False in pandas), or put # before this line if every column counts.",
        )
    if len(names) == width + 1:  # the values are missing, and the last index would pass for them
        width, line = len(names), names_line
    return _Layout(_delimiter(text), width - 1, line)


def _is_words(text: str) -> bool:
    """Whether a line starts with a word, and is not an entry with one bad cell."""
    known = [number(cell) is not None for cell in cells(text)]
    has_letters = any(map(str.isalpha, text))
    return has_letters and not re.match(r'"?[-+.]?\d', text) and not (known[-1] and all(known[1:]))


def _parsed(texts: list[str], numbers: Sequence[int], layout: _Layout) -> Block | None:
    """The block, if every line is a valid entry."""
    if not texts[0].strip():  # NumPy warns if all are blank
        return None
    # Integers parse faster. A float holds every index that is allowed exactly.
    for kind in (np.int64, np.float64) if _STRICT_INTEGERS else (np.float64,):
        row = np.dtype([("indices", kind, (layout.order,)), ("value", np.float64)])
        with contextlib.suppress(ValueError):
            table = np.loadtxt(texts, row, None, layout.delimiter, ndmin=1, quotechar='"')
            indices = table["indices"].T.copy()
            if len(table) == len(texts) and 0 <= indices.min() <= indices.max() <= MAX_MODE:
                whole = indices.astype(np.int32)
                if kind is np.int64 or (whole == indices).all():
                    return Block(whole, table["value"].copy(), numbers)
            return None
    return None


def _parsed_with_care(lines: list[str], numbers: Sequence[int], layout: _Layout) -> Block:
    """The block without its comments and blank lines, or an error at its first bad line."""
    given = {n: text for n, line in zip(numbers, lines, strict=True) if (text := content(line))}
    if not given:
        return Block(np.empty((layout.order, 0), np.int32), np.empty(0), [])
    texts = [text.replace("\N{MINUS SIGN}", "-") for text in given.values()]
    # Beside semicolons a comma is the decimal mark. A point then marks thousands, and must fail.
    if layout.delimiter == ";" and any("," in text for text in texts):
        texts = [text.replace(".", "'").replace(",", ".") for text in texts]
    if block := _parsed(texts, array.array("q", given), layout):
        return block
    # An open quote joins two lines, of which each may pass alone.
    pairs = zip(given, texts, strict=True)
    bad = next(n for n, text in pairs if text.count('"') % 2 or not _parsed([text], [n], layout))
    raise LineError(bad, _problem(given[bad], layout))


def _problem(text: str, layout: _Layout) -> str:
    found = _split(text, layout.delimiter)
    if len(found) != layout.order + 1:
        source = f"line {layout.line}" if layout.line else "the header"
        return (
            f"expected {layout.order + 1} columns, going by {source}, got {len(found)} in "
            f"{quoted(text)}. Give every line its indices and a value, with one separator."
        )
    for cell in found[:-1]:
        if (index := number(cell)) is not None and index > MAX_MODE:
            return (
                f"the index {quoted(cell)} is too large: a mode must be shorter than 2^31 - 1. "
                "Renumber the indices that occur."
            )
        if index is None or index < 0 or not index.is_integer():
            return (
                f"an index must be a whole number of at least 0, got {quoted(cell)}. Put the "
                "indices first and the value last, and # before a line that is no entry."
            )
    return (
        f"expected a real number as the value, in {quoted(text)}. Write it as in -1234.5 or "
        "1.2e3, with one kind of decimal mark and nothing between the thousands."
    )
