"""CSV and TSV. Every cell is read as text, so no type is guessed.

polars reads chunks that have one row on each line. From the first that does not, the file is walked line by
line, which keeps the line numbers right and lets no row vanish into a stray quote.
"""

import contextlib
import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from dcips_jax.errors import InputError, warn
from dcips_jax.tables.chunks import Chunk, Origin
from dcips_jax.tables.names import normalise
from dcips_jax.tables.source import ExpectedColumns, Source
from dcips_jax.tables.text import BLANK, MAX_LINE_BYTES, TextChunk, TextFile

_SEPARATORS = ",;\t|"
_HEADER_LINES = 100  # The header is looked for in so many.
_WALKED_ROWS = 2**17
_NUMBER = re.compile(r"\s*[+-]?[\d.,]*\d(e[+-]?\d+)?%?\s*")
_NUMBERS_IN_DATA = 2  # A line with so many numbers is data, and no title or header.
_NAMES_IN_HEADER = 2  # A line with so many of the expected names is surely the header.

# A guess looks at no more characters than these, so that a huge cell cannot make it slow.
_NUMBER_CHARACTERS = 50
_NAME_CHARACTERS = 200
_LINE_CHARACTERS = 1000


class Header(NamedTuple):
    names: list[str]
    separator: str
    last_line: int  # A quoted name can span lines. It is the line above the first row if there is no header.

    @property
    def width(self) -> int:
        """The number of cells up to the last that has a name."""
        named = [number for number, name in enumerate(self.names, 1) if name]
        return max(named, default=1)


def open_delimited(file: TextFile, expected: ExpectedColumns) -> Source:
    if not file.first_filled_line:
        raise InputError(f"{file.name} is empty; it needs a header and at least one row.")
    return open_cells(file, expected.names, noun="line")


def open_cells(file: TextFile, expected: Collection[str], noun: str) -> Source:
    """Open delimited text, which may be empty.

    The `expected` column names tell the header from a title. `noun` is what messages call a line.
    """
    allow_long_cells()
    head = [line + "\n" for line in file.head[:_HEADER_LINES]]
    wanted = {normalise(name) for name in expected}
    header = _find_header(head, wanted)

    has_no_known_name = wanted.isdisjoint(map(normalise, header.names))
    first_line = next((line for line in head if line.strip(BLANK)), "")
    headless = has_no_known_name and _is_data(first_line) and _is_data(" ".join(header.names))

    return dataclasses.replace(open_below(file, header, noun), headless=headless)


def open_below(file: TextFile, header: Header, noun: str = "line") -> Source:
    """Open delimited text whose header is known."""
    title = [line + "\n" for line in file.head[: max(header.last_line - 1, 0)]]
    reader = _DelimitedReader(file=file, noun=noun, header=header, title=title)
    return Source(name=file.name, columns=header.names, chunks=reader.read, is_text=True)


def allow_long_cells() -> None:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell[:_NUMBER_CHARACTERS]) is not None


def counts_from_zero(cells: list[str]) -> bool:
    """Whether they are the 0, 1, 2 by which pandas names columns."""
    return cells == [str(index) for index in range(len(cells))]


def _find_header(head: list[str], wanted: set[str]) -> Header:
    """The header is the first line with two of the wanted names, or else the widest with one, or else the widest."""
    candidates = []
    for separator, index in itertools.product(_SEPARATORS, range(len(head))):
        reader = csv.reader(head[index:], delimiter=separator, skipinitialspace=True)
        try:
            names = [cell.strip() for cell in next(reader)]
        except csv.Error:
            continue

        known = len(wanted.intersection(normalise(name[:_NAME_CHARACTERS]) for name in names))
        filled = len(names) - names.count("")
        rank = (known, filled, -index)
        if known >= _NAMES_IN_HEADER:
            rank = (_NAMES_IN_HEADER, -index, known)

        header = Header(names=names, separator=separator, last_line=index + reader.line_num)
        candidates.append((rank, separator, header))

    if not candidates:
        return Header(names=[], separator=",", last_line=1)
    _, _, best = max(candidates)
    return best


def _is_data(line: str) -> bool:
    """Whether several of its words are numbers, and no names of columns."""
    words = re.findall(rf'[^\s"{_SEPARATORS}]+', line[:_LINE_CHARACTERS])
    return _has_several_numbers(words) and not counts_from_zero(words)


def _has_several_numbers(words: Iterable[str]) -> bool:
    numbers = [word for word in words if is_number(word)]
    return len(numbers) >= _NUMBERS_IN_DATA


@dataclasses.dataclass(frozen=True)
class _DelimitedReader:
    file: TextFile
    noun: str
    header: Header
    title: list[str]  # The lines above the header's last.

    def read(self, columns: list[str], most: int | None) -> Iterator[Chunk]:
        self._refuse_data_in_title()

        texts = self._below_header()
        for text in texts:
            frame = _read_regular(text, self.header, columns)
            if frame is None:
                yield from self._walk(text, texts, columns, most)
                return

            origin = Origin.after(self.file.name, self.noun, skipped=text.first_line - 1, rows=len(frame))
            yield Chunk(frame=frame, origins=[origin], complete=text.is_last and self._is_first(text))

    def _place(self, line: int) -> str:
        return f"{self.file.name}, {self.noun} {line}"

    def _is_first(self, text: TextChunk) -> bool:
        return text.first_line == self.header.last_line + 1

    def _refuse_data_in_title(self) -> None:
        rows = csv.reader(self.title, delimiter=self.header.separator)
        with contextlib.suppress(csv.Error):
            for line, cells in enumerate(rows, 1):
                is_full = len(cells) >= self.header.width
                if is_full and _has_several_numbers(cells):
                    raise InputError(f"{self._place(line)}: a row of data above the header. Move the header up.")

    def _below_header(self) -> Iterator[TextChunk]:
        first_line = self.header.last_line + 1
        for text in self.file.chunks():
            lines_above = first_line - text.first_line
            if lines_above > 0:
                below = text.content.split(b"\n", lines_above)[lines_above:]
                text = text._replace(first_line=first_line, content=b"".join(below))
            if text.content:
                yield text

    def _walk(
        self, first: TextChunk, rest: Iterator[TextChunk], columns: list[str], most: int | None
    ) -> Iterator[Chunk]:
        """Read the rest of the file with Python's `csv`, which is slow but tells each row's line."""
        indices = [self.header.names.index(column) for column in columns]
        schema = dict.fromkeys(columns, pl.String)
        rows = itertools.islice(self._rows(first, rest, is_sample=most is not None), most)

        is_first = self._is_first(first)
        while True:
            lines = []
            picked = []
            for line, cells in itertools.islice(rows, _WALKED_ROWS):
                lines.append(line)
                picked.append([cells[index] for index in indices])
            if not lines:
                return

            by_column = list(zip(*picked, strict=True))
            frame = pl.DataFrame(by_column, schema=schema, orient="col")
            origin = Origin(name=self.file.name, noun=self.noun, numbers=np.array(lines))
            yield Chunk(frame=frame, origins=[origin], complete=is_first and len(lines) < _WALKED_ROWS)
            is_first = False

    def _rows(
        self, first: TextChunk, rest: Iterator[TextChunk], is_sample: bool
    ) -> Iterator[tuple[int, Sequence[str | None]]]:
        """The line and the cells of each row that is not blank, filled out with None to the header's length."""
        separator = self.header.separator
        width = self.header.width
        length = len(self.header.names)
        has_line_ending = True

        def lines() -> Iterator[str]:
            nonlocal has_line_ending
            for text in itertools.chain([first], rest):
                for content in io.StringIO(text.content.decode()):
                    has_line_ending = content.endswith("\n")
                    yield content

        reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True, strict=True)
        line = first.first_line
        short_lines: list[int] = []
        try:
            for cells in reader:
                if "".join(cells[width:]).strip(BLANK):
                    raise InputError(
                        f"{self._place(line)}: {len(cells)} cells under a header of {width}. "
                        f"Name every column, and put quotes around values that contain {separator!r}."
                    )

                if "".join(cells).strip(BLANK):
                    if len(cells) < width:
                        # Where earlier rows were short too, the writer just leaves out empty cells at the end.
                        if not has_line_ending and not short_lines:
                            raise self._cut_off(line, len(cells))
                        short_lines.append(line)
                    yield line, cells + [None] * (length - len(cells))

                line = first.first_line + reader.line_num
        except csv.Error as error:
            raise InputError(f"{self._place(line)}: {error}. Check that its quotes pair up.") from None

        if short_lines and not is_sample:
            warn(
                "short-rows",
                f"{self._place(short_lines[0])}: fewer cells than the header has names; {len(short_lines):,} such in "
                "all. Check that no value was cut off, or moved to another column.",
            )

    def _cut_off(self, line: int, cells: int) -> InputError:
        return InputError(
            f"{self._place(line)}: the last line is cut off, with {cells} of {self.header.width} cells. "
            "Copy the file again once it is fully written."
        )


def _read_regular(text: TextChunk, header: Header, columns: list[str]) -> pl.DataFrame | None:
    """Read lines with polars. It gives None if a row may be blank, too short or too long, or may span lines."""
    cells = len(header.names) + 1  # The spare one shows a row that is too long.
    scan = pl.scan_csv(
        text.content,
        separator=header.separator,
        has_header=False,
        schema={f"column_{index}": pl.String for index in range(cells)},
        missing_columns="insert",
    )
    picked = [pl.nth(header.names.index(column)) for column in columns]

    is_long_enough = pl.nth(header.width - 1).is_not_null()
    is_short_enough = pl.all_horizontal(pl.nth(range(header.width, cells)).is_null())
    is_filled = picked[0].str.strip_chars(BLANK) != ""
    is_regular = is_long_enough & is_short_enough & is_filled
    if b'"' in text.content:
        # polars leaves the quotes on a cell that has a space before them.
        keeps_quotes = pl.any_horizontal(cell.str.contains(r'^\s*"') for cell in picked)
        is_regular &= ~keeps_quotes.fill_null(False)

    # The columns go by number for now, since one of them may be called "is_regular".
    numbered = [cell.alias(str(index)) for index, cell in enumerate(picked)]
    try:
        frame = scan.select(*numbered, is_regular=is_regular).collect()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        return None

    lines = text.content.count(b"\n")
    if not text.content.endswith(b"\n"):
        lines += 1
    if len(frame) != lines or not frame["is_regular"].fill_null(False).all():
        return None
    return pl.DataFrame([frame[str(index)].alias(column) for index, column in enumerate(columns)])
