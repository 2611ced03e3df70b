"""Workbooks as bytes."""

import io
import re
import zipfile

import openpyxl


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(content)
    return undated(content)


def undated(workbook_file):
    """Test names and seeded damage come from the bytes, so these must not hold the clock."""
    content = io.BytesIO()
    with zipfile.ZipFile(workbook_file) as dated, zipfile.ZipFile(content, "w") as archive:
        for name in dated.namelist():
            part = re.sub(rb"\d{4}-\d\d-\d\dT[\d:]{8}Z", b"2000-01-01T00:00:00Z", dated.read(name))
            archive.writestr(zipfile.ZipInfo(name), part, zipfile.ZIP_DEFLATED)
    return content.getvalue()
