"""Tables of numbers as people, spreadsheets and scripts write them."""

import codecs
import csv
import re
from pathlib import Path

import numpy as np

from pnp.errors import InputError
from pnp.io.detect import reading, warn
from pnp.io.limits import MAX_TEXT_BYTES

_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?|[+-]?(nan|inf)", re.IGNORECASE)
_ANGLE = re.compile(r"angle|theta|\bdeg", re.IGNORECASE)
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "°": "", "\ufeff": "", "\x1a": ""})


def read_table(path: Path, *, column: bool = False) -> np.ndarray:
    """A 2-D float64 array. `column` says that one list is expected, which decides what `1,5` means."""
    with reading(path):
        with path.open("rb") as file:
            raw = file.read(MAX_TEXT_BYTES + 1)
        text = _decode(raw)
        if re.search(r"[\x00-\x08\x0e-\x19]", text):
            raise InputError(f"{path} is not in a format that can be read; save it as PNG, TIFF, .npy or text.")
        if len(raw) > MAX_TEXT_BYTES:
            raise InputError(f"{path} is over the limit of {MAX_TEXT_BYTES:,} bytes for text; save it as .npy.")
        return parse_table(text, path, column=column)


def _decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32", "replace")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", "replace")
    for encoding, high, low in (("utf-16-le", raw[1::2], raw[::2]), ("utf-16-be", raw[::2], raw[1::2])):
        if high.count(0) > len(high) / 2 and 0 not in low:
            return raw.decode(encoding, "replace")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")  # digits are the same in every code page


def parse_table(text: str, source: object, *, column: bool = False) -> np.ndarray:
    text = text.translate(_TYPOGRAPHY)
    if column and (angles := _angle_column(text)):
        return _numbers(angles, source)
    lines, heading = _data_lines(text)
    if not lines:
        raise InputError(f"{source} is neither an image, an array nor a table of numbers; check that it is the file.")
    delimiter = _delimiter(list(lines.values()), heading, column, source)
    rows = {number: _cells(line, delimiter) for number, line in lines.items()}
    names = _cells(heading, delimiter)
    first = next(iter(rows.values()))
    # pandas numbers its columns, and such a heading looks like a row.
    counted = [str(i) for i in range(len(first))]
    unnamed = first == ["", *counted[:-1]] and len(rows) > 1 and all(row[0] for row in list(rows.values())[1:])
    fractions = any("." in line for line in lines.values())
    if not heading and (unnamed or (first == counted and len(first) > 2 and fractions)):
        warn(f"{source}: the first row only counts the columns, so it was taken as a heading.")
        names = rows.pop(next(iter(rows)))
    margin = min(next((i for i, cell in enumerate(row) if cell), 0) for row in rows.values())
    table = _numbers({number: row[margin:] for number, row in rows.items()}, source)
    names = names[margin:]
    indexed = names[:1] == [""] or (column and table.shape[1] == 2)
    return table[:, 1:] if indexed and min(table.shape) > 1 and _counts(table[:, 0]) else table


def _angle_column(text: str) -> dict[int, list[str]]:
    """The cells under a heading that names angles, by line number. The other columns may hold anything."""
    lines = [(number, line) for number, line in enumerate(text.splitlines(), 1) if re.match(r"[^\w#%]*\w", line)]
    for top, (_, heading) in enumerate(lines[:10], 1):
        delimiter = next((mark for mark in ";\t," if mark in heading), None)
        names = _cells(heading, delimiter)
        wanted = [i for i, name in enumerate(names) if _ANGLE.search(name)]
        if len(wanted) == 1 and len(names) > 1:
            rows = {number: _cells(line, delimiter) for number, line in lines[top:]}
            # A title has words in no relation to the columns.
            if max(map(len, rows.values()), default=0) == len(names) and (delimiter or len(names) == 2):
                return {number: row[wanted[0] :][:1] or [""] for number, row in rows.items()}
    return {}


def _data_lines(text: str) -> tuple[dict[int, str], str]:
    """The lines of data by their number, and the last heading above them."""
    if "[" in text:  # pasted from Python or MATLAB
        text = re.sub(r"\[[^][]*\]", lambda row: row[0].replace(";", "\n"), text)
        text = re.sub(r"\][ ,]*\[", "\n", text)
        text = re.sub(r"\[|\][,;]?", " ", text)
    lines: dict[int, str] = {}
    heading = ""
    for number, line in enumerate(text.splitlines(), 1):
        line = re.split(r"(?:^|\s)(?:#(?![A-Z/]+[0!?])|%|//)", line)[0]  # a spreadsheet's #DIV/0! is no comment
        words = re.findall(r"[^\s,;\"']+", line)
        numbers = sum(bool(_NUMBER.fullmatch(word)) for word in words)
        # A first row with a typing error must be reported, not dropped as a heading.
        wordy = sum(bool(re.match(r"\W*[^\W\d]", word)) and not _NUMBER.fullmatch(word) for word in words)
        # So must a first value that is missing, or is spoilt under a heading of angles.
        spoilt = re.fullmatch(r"\W*(n/?a|null|none)\W*|\s*#.*", line, re.IGNORECASE) or (
            numbers and _ANGLE.search(heading)
        )
        if not lines and not spoilt and wordy and wordy >= numbers - 1 and (wordy > 1 or numbers < 2):
            heading = line
        elif re.search(r"\w", line):
            lines[number] = line
    return lines, heading


def _delimiter(lines: list[str], heading: str, column: bool, source: object) -> str | None:
    """None is any run of white space. Unless the delimiter is a comma, commas are decimal."""
    body = "\n".join(line.strip() for line in lines)
    if ";" in body:
        return ";"
    if "," not in body:
        return "\t" if "\t" in body and not re.search(r"\d +[-+.\d]|\t\t", body) else None
    if "." in body or re.search(r'"\s*,|,\s*"|,\s|\s,|,$|^,', body):
        return ","
    if re.search(r"\d[ \t]+[-+\d]", body) or '"' in body:
        return None
    commas = {line.count(",") for line in lines}
    if max(commas) > 1 or not column or len(_cells(heading, ",")) == 2:
        return ","
    if commas == {1} and not re.search(r",0\d|e", body, re.IGNORECASE):
        left, right = _numbers(dict(enumerate((_cells(line, ",") for line in lines), 1)), source).T
        if len(lines) == 1 or (_counts(left) and (np.diff(right) > 0).all()):
            raise InputError(
                f"{source}: '{lines[-1].strip()}' may be one number or two; write decimal points, one value a line."
            )
    return None


def _cells(line: str, delimiter: str | None) -> list[str]:
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) if delimiter else line.split()
    cells = [cell.strip().strip("\"'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _numbers(rows: dict[int, list[str]], source: object) -> np.ndarray:
    width = len(next(iter(rows.values())))
    marks: set[str] = set()
    for number, row in rows.items():
        for cell in row:
            if not _NUMBER.fullmatch(cell):
                raise InputError(f"{source}, line {number}: '{cell[:30]}' is not a number; correct it.")
            marks.update(mark for mark in ".," if mark in cell)
            if len(marks) > 1:
                raise InputError(f"{source}, line {number}: '{cell}' mixes decimal points and commas; use one kind.")
        if len(row) != width:
            raise InputError(f"{source}, line {number}: {len(row)} values after rows of {width}; make the rows equal.")
    return np.array([[float(cell.replace(",", ".")) for cell in row] for row in rows.values()])


def _counts(values: np.ndarray) -> bool:
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())
