import io
import itertools

import openpyxl

import egpjax as egp


def read(folder, content, **options):
    (folder / "file").write_bytes(content.encode() if isinstance(content, str) else content)
    return egp.read_inspections(folder / "file", **options)


def triples(readings):
    units = [readings.labels[i] for i in readings.unit]
    return list(zip(units, readings.time.tolist(), readings.value.tolist(), strict=True))


def lines(text):
    """A table whose rows are given with spaces between them."""
    return "\n".join(text.split()) + "\n"


def workbook(rows, formats=(), **cells):
    """The bytes of a workbook. `formats` maps a range such as "B2:B3" to its number format."""
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for span, form in dict(formats).items():
        for cell in itertools.chain(*book.active[span]):
            cell.number_format = form
    for address, cell in cells.items():
        book.active[address] = cell
    book.save(content)
    return content.getvalue()
