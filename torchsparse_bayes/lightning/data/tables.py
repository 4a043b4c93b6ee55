"""Reading a table of numbers from text, as spreadsheets and people write it."""

import codecs
import csv
import io
import re
from collections import Counter

import numpy as np

Row = tuple[int, list[str]]  # a line's number, and its cells

_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")  # 1,234 has two readings
_COMMENT = re.compile(r"\s*(%|sep=|#(?!N/A|[A-Z]+(/0)?[!?]))")  # but not a spreadsheet's #DIV/0!
_SPACES = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": None})


class TableError(LookupError):
    """What is wrong with a table, as the end of a sentence that begins with its name."""


def read_table(content: bytes) -> np.ndarray:
    """Return ``[rows, columns]``. Titles, a header, comments, blank lines and a column of row labels are left out."""
    rows, separator = _rows(_decode(content).translate(_SPACES))
    cells = [cell for _, row in rows for cell in row]
    commas = [cell for cell in cells if "," in cell and _number(cell.replace(",", ".")) is not None]
    if commas and (all(map(_GROUPED.fullmatch, commas)) or any("." in c and _number(c) is not None for c in cells)):
        line = next(line for line, row in rows if commas[0] in row)
        raise TableError(
            f"has {commas[0]!r} in line {line}, where the comma may mark decimals or thousands; write the numbers with "
            "a decimal point and no thousands marks"
        )
    if commas:
        rows = [(line, [cell.replace(",", ".") for cell in row]) for line, row in rows]
    rows = _without_heading(rows)
    width = Counter(len(row) for _, row in rows).most_common(1)[0][0]
    for line, row in rows:
        if len(row) != width:
            raise TableError(f"has {len(row)} values in line {line} but {width} in most, split at {separator!r}")
        for column, cell in enumerate(row, 1):
            if _number(cell) is None:
                raise TableError(f"has {cell!r} in line {line}, column {column}, which is not a plain number")
    return np.array([[_number(cell) for cell in row] for _, row in rows])


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if b"\0" in content:
        raise TableError("is not a .npy, .npz, .mat, .pt, safetensors or text file; write it with numpy.save")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:  # only the words can differ between the older encodings
        return content.decode("latin-1")


def _number(cell: str) -> float | complex | None:
    # Python would read (2) as the complex number 2, where a spreadsheet means -2.
    is_complex = re.search(r"\d[ij]\)?$", cell)
    try:
        return None if "_" in cell else complex(re.sub(r"i(?=\)?$)", "j", cell)) if is_complex else float(cell)
    except ValueError:
        return None


def _rows(text: str) -> tuple[list[Row], str]:
    """The lines that hold anything, split at the separator that most of the last ones have."""
    lines = ["" if _COMMENT.match(line) else line for line in re.split(r"\r\n|\r|\n", text)]
    last = [re.sub(r'"[^"]*"', "0", line).strip() for line in lines if re.search(r"\d", line)][-9:]
    if not last:
        raise TableError("holds no numbers")
    patterns = {";": ";", "\t": "\t", "|": r"\|", " ": r"\d,\d\S* +\S*\d,\d", ",": ","}
    found = (
        mark for mark, pattern in patterns.items() if 2 * sum(bool(re.search(pattern, s)) for s in last) > len(last)
    )
    separator = next(found, " ")
    lines = [" ".join(line.split()) for line in lines] if separator == " " else lines
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=separator, skipinitialspace=True)
    rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader if "".join(row).strip()]
    used = {column for _, row in rows for column, cell in enumerate(row) if cell}
    return [(line, [cell for column, cell in enumerate(row) if column in used]) for line, row in rows], separator


def _without_heading(rows: list[Row]) -> list[Row]:
    def is_data(row: list[str]) -> bool:
        return 2 * sum(_number(cell) is not None for cell in row) > len(row) or (
            len(row) == 2 and _number(row[0]) is not None
        )

    width = Counter(len(row) for _, row in rows[::-1]).most_common(1)[0][0]
    first = next((k for k, (_, row) in enumerate(rows) if is_data(row) and 2 * len(row) >= width), None)
    if first is None:
        raise TableError(f"has no row of plain numbers; line {rows[-1][0]} holds {rows[-1][1][:3]}")
    header, (line, top) = rows[first - 1][1] if first else None, rows[first]
    # pandas calls unnamed columns 0, 1, 2, ...
    names = top[1:] if top[0] == "" else top
    if len(names) > 1 and len(rows) > first + 1 and header is None and names == [str(k) for k in range(len(names))]:
        if top[0] != "" and all(re.fullmatch(r"-?\d+", cell) for _, row in rows for cell in row):
            raise TableError(f"has 0, 1, ... in line {line}, which may be a header; put a line of names above the data")
        header, first = top, first + 1
    rows = rows[first:]
    labelled = header is not None and (header[0] in ("", "Unnamed: 0") or len(header) == len(rows[0][1]) - 1 > 1)
    firsts = [row[0] for _, row in rows]
    counts_rows = any(firsts == [str(k + start) for k in range(len(rows))] for start in (0, 1))
    # Under a blank name, they may also be the index of a table that was filtered or shuffled.
    is_index = labelled and len(header or ()) == width and all(map(str.isdigit, set(firsts)))
    if (
        (labelled and counts_rows)
        or (is_index and len(set(firsts)) == len(rows))
        or (width > 1 and all(re.match(r"[^\W\d]", row[0]) and _number(row[0]) is None for _, row in rows))
    ):
        return [(line, row[1:]) for line, row in rows]
    return rows
