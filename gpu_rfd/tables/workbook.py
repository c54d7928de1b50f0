"""The sheets of an Excel workbook as text, so that they are read just as the same sheet saved as CSV would be."""

import contextlib
import csv
import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from gpu_rfd import limits
from gpu_rfd.errors import RequestError, listing, suggestion
from gpu_rfd.tables.headings import Names
from gpu_rfd.tables.layout import LINES_ABOVE, find_header


def sheet_as_text(data: bytes, source: str, title: str | None, names: Names) -> tuple[str, str, list[str]]:
    """Return the title and the text of a sheet, and the titles of any others that could have been meant.

    Unless a title is given, that is the first sheet whose header has the most names.
    """
    with _opened(data, source) as workbook:
        sheets = {sheet.title: sheet for sheet in workbook.worksheets}
        if title is not None and title not in sheets:
            raise RequestError(f"{source} has no sheet {title!r}. {suggestion(title, sheets)}")
        others = []
        if title is None:
            starts = {key: _text(sheet, source, LINES_ABOVE).split("\n") for key, sheet in sheets.items()}
            known = {key: header.merit for key, lines in starts.items() if (header := find_header(lines, names))}
            if not known and len(sheets) > 1:
                raise RequestError(
                    f"No sheet of {source} has a header that names its columns, such as {listing(names.names, 4)}."
                )
            title = max(known, key=known.__getitem__, default=next(iter(sheets)))
            others = [key for key in known if key != title and known[key] >= min(2, known[title])]
        return title, _text(sheets[title], source), others


@contextlib.contextmanager
def _opened(data: bytes, source: str) -> Iterator[Any]:
    """Yield a workbook, with the results of its formulas. Whatever goes wrong while it is read counts as damage."""
    import openpyxl

    try:
        parts = zipfile.ZipFile(io.BytesIO(data)).infolist()
        if not any(part.filename.endswith("workbook.xml") for part in parts):
            raise RequestError(f"{source} is an archive, but no Excel workbook. Save a spreadsheet as CSV or .xlsx.")
        if sum(part.file_size for part in parts) > limits.FILE_BYTES:  # `zipfile` unpacks no more than is declared
            raise _too_large(source, f"unpacks to more than {limits.FILE_BYTES // 2**20} MiB")
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which do not matter here
            yield openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    except (RequestError, MemoryError):
        raise
    except Exception as error:  # damage shows up as almost any error of zipfile, of XML or of openpyxl
        raise RequestError(
            f"{source} is damaged or cut short ({error!s:.80}). Save a spreadsheet as CSV, or get a fresh copy."
        ) from None


def _too_large(source: str, problem: str) -> RequestError:
    return RequestError(f"{source} {problem}, which is the limit. Save the sheet that is needed as CSV.")


def _text(sheet: Any, source: str, most_rows: int | None = None) -> str:
    """Return a line for each row, with tabs between the cells."""
    sheet.reset_dimensions()  # which some programs state wrongly
    text, cells = io.StringIO(), 0
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for row in itertools.islice(sheet.iter_rows(values_only=True), most_rows):
        if (cells := cells + max(1, len(row))) > limits.WORKBOOK_CELLS:
            raise _too_large(source, f"has a sheet of more than {limits.WORKBOOK_CELLS:,} cells")
        writer.writerow([" ".join(cell.split()) if isinstance(cell, str) else cell for cell in row])
    return text.getvalue()
