"""A text file's lines, whatever its compression, encoding and line ends."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import os
import zlib
from collections.abc import Iterator
from typing import Any

_DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError)
_PIECE = 2**17  # bytes
_LONGEST_LINE = 2**22


class LineError(ValueError):
    """What is wrong with a line of a file, and the fix."""

    def __init__(self, number: int, problem: str) -> None:
        super().__init__(f"line {number}: {problem}")


class Lines:
    """Hands out a file's lines in order. `count` is the number of the last one, from 1."""

    def __init__(self, file: io.BufferedIOBase, encoding: str) -> None:
        self._file, self._ended = file, False
        # Numbers are ASCII, so a legacy code page can only spoil comments and names.
        decoder = codecs.getincrementaldecoder(encoding)("replace")
        self._decoder = io.IncrementalNewlineDecoder(decoder, translate=True)
        self._waiting: list[str] = []  # last line first, so that taking one moves no others
        self._partial = ""
        self.count = 0

    def take(self, most: int) -> list[str]:
        while len(self._waiting) < most and not self._ended:
            self._read()
        lines = self._waiting[: -most - 1 : -1]
        del self._waiting[-most:]
        self.count += len(lines)
        return lines

    def put_back(self, line: str) -> None:
        """Hand out the last line again."""
        self._waiting.append(line)
        self.count -= 1

    def _read(self) -> None:
        """Splitting large pieces is several times faster than asking gzip for each line."""
        number = self.count + len(self._waiting) + 1
        try:
            data = self._file.read1(_PIECE)
        except _DAMAGE as error:
            raise _damaged(number, error) from error
        self._ended = not data
        *whole, self._partial = (self._partial + self._decoder.decode(data, not data)).split("\n")
        if self._ended and self._partial:
            whole.append(self._partial)
        self._waiting[:0] = reversed(whole)
        if len(self._partial) > _LONGEST_LINE:
            raise LineError(number, "this line has no end. Pass a text file with an entry a line.")


@contextlib.contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[Lines]:
    """The lines of `path`, which is known by its content and not by its name."""
    with contextlib.ExitStack() as stack:
        file: Any = stack.enter_context(open(path, "rb"))
        try:
            for magic, decompress in _DECOMPRESSORS.items():
                if file.peek(8).startswith(magic):
                    file = stack.enter_context(decompress(file))
            start = file.peek(512)[:512]
        except _DAMAGE as error:
            raise _damaged(1, error) from error
        if start.startswith(b"PK\x03\x04") or start[257:262] == b"ustar":
            raise LineError(
                1, "this is a zip or tar archive. Unpack it, or use kf.load if kf.save wrote it."
            )
        if start.startswith(b"PAR1\x15"):
            raise LineError(
                1,
                "this is a Parquet file. Use pandas.read_parquet, then kf.Sparse.",
            )
        yield Lines(file, _encoding(start))


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero byte beside an ASCII character.
    if 0 in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def _damaged(number: int, error: Exception) -> LineError:
    return LineError(number, f"the file is truncated or damaged ({error}). Copy it again.")
