import io

import pytest

import mrstats as mr


@pytest.fixture(scope="session")
def read():
    """`mr.read` on the text or the bytes of a file."""

    def read(content, **options):
        return mr.read(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)

    return read


@pytest.fixture(scope="session")
def workbook():
    """The bytes of an xlsx file with the given rows on each sheet."""
    openpyxl = pytest.importorskip("openpyxl")
    pytest.importorskip("python_calamine")

    def workbook(**sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(out := io.BytesIO())
        return out.getvalue()

    return workbook
