"""Lines of indices and a value, as people and spreadsheets write them, parsed by NumPy."""

import array
import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kfjlt_jax.inputs.sparse import MAX_MODE
from kfjlt_jax.io.cells import RENUMBER, content, number, quoted, split
from kfjlt_jax.io.heading import Layout
from kfjlt_jax.io.text import LineError, Lines

# Lines parsed at once. A comment or a blank line slows down only its own block.
_BLOCK = 2**13
# Older versions read "1.5" as the integer 1.
_STRICT_INTEGERS = np.lib.NumpyVersion(np.__version__) >= "2.3.0"


class Block(NamedTuple):
    """Entries as the file gives them, and the number of each one's line."""

    indices: np.ndarray  # (order, count), since NumPy is slow along a short last axis
    values: np.ndarray
    numbers: Sequence[int]


def blocks(lines: Lines, layout: Layout) -> Iterator[Block]:
    """The remaining entries."""
    while some := lines.take(_BLOCK):
        numbers = range(lines.count - len(some) + 1, lines.count + 1)
        yield _parsed(some, numbers, layout) or _parsed_with_care(some, numbers, layout)


def _parsed(texts: list[str], numbers: Sequence[int], layout: Layout) -> Block | None:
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


def _parsed_with_care(lines: list[str], numbers: Sequence[int], layout: Layout) -> Block:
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


def _problem(text: str, layout: Layout) -> str:
    found = split(text, layout.delimiter)
    if len(found) != layout.order + 1:
        source = f"line {layout.line}" if layout.line else "the header"
        return (
            f"expected {layout.order + 1} columns, going by {source}, got {len(found)} in "
            f"{quoted(text)}. Give every line its indices and a value, with one separator, "
            "and put # before a line that is no entry."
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
            ) + f" {RENUMBER}" * (index is None)
    return (
        f"expected a real number as the value, in {quoted(text)}. Write it as in -1234.5 or "
        "1.2e3, with one kind of decimal mark and nothing between the thousands."
    )
