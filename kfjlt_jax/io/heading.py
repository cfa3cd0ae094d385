"""Tells a table's title and column names from rows that fail to be entries.

A skipped row is a silent loss. So a line that could be either is refused, and # settles it.
"""

import re
from typing import NamedTuple

from kfjlt_jax.io.cells import RENUMBER, cells, delimiter_of, next_content, number, quoted, split
from kfjlt_jax.io.text import LineError, Lines

# Lines of words that are read in search of an entry. Any more are a text, or a table of names.
_LONGEST_HEADING = 50
# What R, pandas, databases, spreadsheets and people write for a missing number.
_MISSING = {"", "na", "n/a", "<na>", "#n/a", "null", "\\n", "none", "missing", "?", "-", "."}
_NOT_A_TABLE = re.compile(r'<(!doctype|!--|\?xml|html|head|body)|[\[{]\s*["{\[]|{$', re.IGNORECASE)
_BINARY = re.compile(r"[\x00-\x08\x0e-\x19]")
# Between spaces a title's words look like column names. These are the signs of each.
_SENTENCE = re.compile(r" (an|and|at|by|for|in|is|of|on|per|the|with) |: |[.:!]$", re.IGNORECASE)
_VALUE_NAME = re.compile(r"v|x|y|n|(val|value|count|weight|rating|score)s?", re.IGNORECASE)


class Layout(NamedTuple):
    """What separates the columns, how many hold indices, and the line that showed how many."""

    delimiter: str | None
    order: int
    line: int


class _Line(NamedTuple):
    """A line of words, cut as the table's rows are."""

    number: int
    text: str
    cells: list[str]
    spaced: bool  # whether only spaces separate the cells

    @classmethod
    def of(cls, number: int, text: str, delimiter: str | None) -> "_Line":
        delimiter = delimiter or ("\t" if "\t" in text else None)
        return cls(number, text, split(text, delimiter), delimiter is None)

    @property
    def has_data(self) -> bool:
        """Whether it holds a number or a gap. The first name may be empty, above row numbers."""
        return any(_is_datum(cell) for cell in self.cells if cell)

    @property
    def is_sentence(self) -> bool:
        return self.spaced and bool(_SENTENCE.search(self.text))

    def may_be_row(self, width: int) -> bool:
        """Whether it fits a table of this `width`, be it with the delimiter inside a name."""
        if len(self.cells) < max(width, 2) or self.is_sentence:
            return False
        return len(self.cells) == width or _is_datum(self.cells[-1])


def skip_heading(lines: Lines, order: int | None) -> Layout | None:
    """Moves to the first entry. If there is none, any column names must suit the `order`."""
    heading: list[tuple[int, str]] = []
    while text := next_content(lines):
        _check_is_text(text, lines.count)
        if not _is_words(text):
            lines.put_back(text)
            return _layout(heading, text, lines.count + 1)
        heading.append((lines.count, text))
        if len(heading) > _LONGEST_HEADING:
            break
    if heading:
        delimiter = delimiter_of(heading[-1][1])
        words = [_Line.of(*line, delimiter) for line in heading]
        _check_no_rows(words, width := len(words[-1].cells))
        if text or words[-1].spaced or width < 2 or order not in (None, width - 1):
            raise _no_entry(words[0])
    return None


def _check_is_text(text: str, line: int) -> None:
    fix = "Read it with a package for its format, and pass the entries to kf.Sparse."
    if _BINARY.search(text):
        raise LineError(line, f"this is binary data, not text. {fix}")
    if _NOT_A_TABLE.match(text):
        raise LineError(
            line, f"this is a web page, XML or JSON, not a table. Check the download. {fix}"
        )


def _is_datum(cell: str) -> bool:
    return number(cell) is not None or cell.lower() in _MISSING


def _is_words(text: str) -> bool:
    """Whether a line starts with a word, and is not an entry with gaps or one bad cell."""
    if re.match(r'"?[-+.]?\d', text) or not any(map(str.isalpha, text)):
        return False
    first, *rest = cells(text)
    return not all(map(_is_datum, rest or [first]))


def _layout(heading: list[tuple[int, str]], entry: str, line: int) -> Layout:
    delimiter, found = delimiter_of(entry), cells(entry)
    width = max(len(found), 2)
    words = [_Line.of(*own, delimiter) for own in heading]
    _check_no_rows(words, width)
    if not words or words[-1].is_sentence:
        return Layout(delimiter, width - 1, line)
    last = words[-1]
    # pandas and R write row numbers under no name. They would pass for a mode.
    if not last.cells[0] or 1 < len(last.cells) == width - 1:
        raise LineError(
            last.number,
            "one column has no name, so it may hold row numbers. Save the table without them "
            "(index=False in pandas), or put # before this line if every column counts.",
        )
    # If the values are missing, the last index would pass for them.
    names_a_value = not last.spaced or (
        _VALUE_NAME.fullmatch(last.cells[-1]) and found[-1].isdigit()
    )
    if len(last.cells) == width + 1 and names_a_value:
        return Layout(delimiter, width, last.number)
    return Layout(delimiter, width - 1, line)


def _check_no_rows(words: list[_Line], width: int) -> None:
    """Refuses the first line that may be a row of a table with `width` columns."""
    rows = [line for line in words if line.may_be_row(width)]
    # Between spaces, a title may happen to have a word for each column.
    if len(rows) > 1 and rows[0].spaced and not rows[1].has_data:
        del rows[0]
    if not rows:
        return
    names, *others = rows
    if names.has_data:
        raise _no_entry(names)
    later = others if names.spaced else [line for line in words if line.number > names.number]
    if later:
        raise _no_entry(later[0])


def _no_entry(line: _Line) -> LineError:
    return LineError(
        line.number,
        f"expected an entry, of whole numbers and then a value, got {quoted(line.text)}. Put # "
        f"before a line that is no entry. {RENUMBER}",
    )
