"""One line of a table: its content, its separator and its cells. Each takes linear time."""

import contextlib
import re

from kfjlt_jax.io.text import LineError, Lines

# What may surround a line's content: spaces, byte-order marks and DOS's end of file.
_PADDING = " \t\xa0\ufeff\x1a"
# A spreadsheet's failed formula in the first cell, which would pass for a comment.
_FAILED = re.compile(r"#(N/A|NAME\?|(DIV/0|NULL|NUM|REF|VALUE)!)([,;|\t]| +[\d#])")

RENUMBER = "If the columns hold names, read the table with pandas, and pass it to kf.from_table."


def content(line: str) -> str:
    """`line` without its comment, and without the empty cells that a spreadsheet pads it with."""
    line = line.lstrip(_PADDING)
    if line.startswith("#") and _FAILED.match(line):
        return line
    line = line.partition("#")[0].partition("//")[0].rstrip(_PADDING + ",;|")
    return "" if line.startswith("%") else line


def next_content(lines: Lines) -> str:
    """That of the next line that has any, or "" at the end of the file."""
    while line := lines.take(1):
        if line[0].startswith("%%MatrixMarket"):  # its line of sizes would pass for an entry
            raise LineError(lines.count, "this is a Matrix Market file. Use scipy.io.mmread.")
        if text := content(line[0]):
            return text
    return ""


def delimiter_of(text: str) -> str | None:
    """None stands for any spaces and tabs. Among those, a comma is a decimal or thousands mark."""
    if re.match(r"[\d.]+\s+[\d+-]", text):
        return None
    return next((mark for mark in ";|," if mark in text), None)


def split(text: str, delimiter: str | None) -> list[str]:
    """The cells between the delimiters that are outside quotes. Tabs, like spaces, may repeat."""
    mark = {None: r"\s+", "\t": r"\t\s*"}.get(delimiter) or re.escape(delimiter or "")
    # A quotation is matched whole, so that no delimiter is found inside it.
    cuts = [found.span() for found in re.finditer(f'"[^"]*"|({mark})', text) if found[1]]
    starts, ends = [0, *(end for _, end in cuts)], [*(start for start, _ in cuts), len(text)]
    return [text[a:b].strip().strip('"') for a, b in zip(starts, ends, strict=True)]


def cells(text: str) -> list[str]:
    return split(text, delimiter_of(text))


def number(cell: str) -> float | None:
    """What a cell holds, if NumPy reads it as a number."""
    with contextlib.suppress(ValueError):
        return float(cell) if cell.isascii() and "_" not in cell else None
    return None


def quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:60] + "…")
