"""`read_tns`: the text files of FROSTT, the Tensor Toolbox and GenTen."""

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kfjlt_jax.inputs.checks import as_shape, check_fits
from kfjlt_jax.inputs.sparse import MAX_MODE
from kfjlt_jax.io.cells import cells, next_content, number, quoted
from kfjlt_jax.io.heading import skip_heading
from kfjlt_jax.io.table import Block, blocks
from kfjlt_jax.io.text import LineError, Lines, opened
from kfjlt_jax.sparse import Sparse

_BASES = {"": None, "indices-start-at-zero": 0, "indices-start-at-one": 1}
_OTHER_KINDS = ("tensor", "ktensor", "ttensor", "matrix", "facmatrix")

Shape = tuple[int, ...]


class _Header(NamedTuple):
    """What a file says of itself. A FROSTT file says nothing."""

    shape: Shape | None = None
    base: int | None = None
    entries: int | None = None
    line: int = 0  # the one that gives `entries`


def read_tns(
    path: str | os.PathLike[str],
    *,
    shape: Sequence[int] | None = None,
    index_base: int | Sequence[int] | None = None,
) -> Sparse:
    """The sparse tensor in a FROSTT, Tensor Toolbox or GenTen text file, gzipped or not.

    Each line holds an entry's indices and then its value. `shape` is by default the header's, or
    else the smallest that holds the entries. `index_base` is the first index, of all modes or of
    each. By default a mode counts from 1 unless it holds a 0 or the header says otherwise, and
    there is a warning if the modes then differ. A bad line raises `ValueError` with its number.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "small.tns")
    ...     _ = path.write_text("1 1 0.5\\n2 3 4\\n")
    ...     read_tns(path).to_dense().tolist()
    [[0.5, 0.0, 0.0], [0.0, 0.0, 4.0]]
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a str or a Path, got a {type(path).__name__}. Pass a name.")
    shape = None if shape is None else as_shape(shape)
    bases = None if index_base is None else as_shape(index_base, "index_base", minimum=0)
    try:
        with opened(path) as lines:
            header = _header(lines)
            parts = list(_counted(lines, header, shape or header.shape))
        return _tensor(parts, header, shape or header.shape, bases)
    except LineError as error:
        raise ValueError(f"{path}, {error}") from error.__cause__


def _header(lines: Lines) -> _Header:
    """Lines for `sptensor`, the order, the shape and the count, if the file starts with them."""
    first = next_content(lines)
    kind, *options = re.split(r"[\s,;]+", first.lower().replace('"', ""))
    if kind in _OTHER_KINDS and " ".join(options) in _BASES:
        raise LineError(
            lines.count, f"the file holds a {kind}, not a sptensor. Use pyttb.import_data."
        )
    if kind != "sptensor":
        if first:
            lines.put_back(first)
        return _Header()
    if (option := " ".join(options)) not in _BASES:
        raise LineError(
            lines.count,
            f"only indices-start-at-zero or -one may follow sptensor, got {quoted(option)}. "
            "Put the order, the shape and the count on a line each.",
        )
    (order,) = _whole_numbers(lines, "the order", 1, least=1)
    shape = _whole_numbers(lines, f"the sizes of {order} modes", order, least=1)
    _check_shape(shape, lines.count)
    (count,) = _whole_numbers(lines, "the count of entries", 1, least=0)
    _check_memory(count, order, lines.count)
    return _Header(shape, _BASES[option], count, lines.count)


def _whole_numbers(lines: Lines, what: str, count: int, least: int) -> Shape:
    text = next_content(lines)
    found = [number(cell) for cell in cells(text)]
    whole = tuple(int(x) for x in found if x is not None and x.is_integer() and x >= least)
    if not len(whole) == len(found) == count:
        raise LineError(
            lines.count + (not text),
            f"expected {what}, got {quoted(text) if text else 'the end of the file'}. After "
            "sptensor come a line each for the order, the shape and the count.",
        )
    return whole


def _counted(lines: Lines, header: _Header, shape: Shape | None) -> Iterator[Block]:
    """The blocks that hold entries, as long as memory and the header allow so many."""
    count, layout = 0, skip_heading(lines, len(shape) if shape else None)
    if layout and header.shape:
        layout = layout._replace(order=len(header.shape), line=0)
    for block in blocks(lines, layout) if layout else ():
        count += len(block.values)
        if header.entries is not None and count > header.entries:
            raise LineError(
                block.numbers[header.entries - count],
                f"this entry is beyond the {header.entries} that line {header.line} announces. "
                "Correct the count.",
            )
        _check_memory(count, len(block.indices), lines.count)
        if len(block.values):
            yield block
    if header.entries is not None and count < header.entries:
        raise LineError(
            header.line,
            f"the header announces {header.entries} entries, but the file ends at line "
            f"{lines.count} after {count}. Copy the file again, or correct the count.",
        )


def _tensor(
    parts: list[Block], header: _Header, shape: Shape | None, bases: Shape | None
) -> Sparse:
    if not parts:
        if shape is None:
            raise LineError(1, "the file has no entries. Check the path, or pass shape=.")
        return Sparse([], [], shape)
    indices = np.concatenate([part.indices for part in parts], axis=1)
    lowest, highest = indices.min(axis=1).tolist(), indices.max(axis=1).tolist()
    if shape is not None and len(shape) != len(indices):
        raise LineError(
            parts[0].numbers[0],
            f"the entries have {len(indices)} indices, but shape={shape} has {len(shape)} modes. "
            "Pass one size for each index.",
        )
    bases = _bases(bases or (None if header.base is None else (header.base,)), lowest)
    for mode, base in enumerate(bases):
        last = highest[mode] if shape is None else base + shape[mode] - 1
        if lowest[mode] < base or highest[mode] > last:
            row = np.argmax((indices[mode] < base) | (indices[mode] > last))
            raise LineError(
                _line_of(parts, int(row)),
                f"the index {indices[mode, row]} is outside mode {mode}, which runs from {base}"
                f"{f' to {last}' if shape else ''}. Correct it, or pass shape= or index_base=.",
            )
    if shape is None:
        shape = tuple(high - base + 1 for high, base in zip(highest, bases, strict=True))
        _check_shape(shape, _line_of(parts, int(indices[np.argmax(shape)].argmax())))
    values = np.concatenate([part.values for part in parts])
    parts.clear()  # frees their memory before the copy to the device
    indices -= np.array(bases, np.int32)[:, None]
    return Sparse(indices.T, values, shape)


def _bases(given: Shape | None, lowest: list[int]) -> Shape:
    """Each mode's first index."""
    if given is not None:
        if len(given) not in (1, len(lowest)):
            raise ValueError(
                f"index_base must be one int, or one for each of the {len(lowest)} modes, got "
                f"{given}. Pass 0 or 1."
            )
        return given * (len(lowest) // len(given))
    bases = tuple(min(low, 1) for low in lowest)
    if len(set(bases)) > 1:
        warnings.warn(
            f"Only some modes hold an index 0, so they were read as counting from {bases}. Pass "
            f"index_base=0 if all count from 0, or index_base={bases} if this is right.",
            stacklevel=4,
        )
    return bases


def _line_of(parts: list[Block], row: int) -> int:
    for part in parts:
        if row < len(part.numbers):
            break
        row -= len(part.numbers)
    return part.numbers[row]


def _check_shape(shape: Shape, line: int) -> None:
    fix = "Renumber the indices that occur."
    if max(shape) > MAX_MODE:
        raise LineError(line, f"a mode is too large: it must be shorter than 2^31 - 1. {fix}")
    # Every fit and every sketch holds at least this much.
    _check_fits(sum(shape), "one vector for each mode", fix, line)


def _check_memory(count: int, order: int, line: int) -> None:
    # Reading holds two copies of the indices and of the values in double precision.
    words = 2 * count * (order + 2)
    _check_fits(words, "the arrays to read it", "Correct the count, or split the file.", line)


def _check_fits(words: int, what: str, fix: str, line: int) -> None:
    try:
        check_fits((words,), np.float32, what, fix)
    except ValueError as error:
        raise LineError(line, str(error)) from None
