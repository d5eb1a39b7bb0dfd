"""Small tables and reports, as text and as HTML."""

from dataclasses import dataclass
from html import escape
from textwrap import fill

WIDTH = 88
#: A printed table has no more rows than this, or columns of figures.
MOST_ROWS, MOST_COLUMNS = 20, 8


@dataclass(frozen=True)
class Table:
    caption: str
    rows: list[list[str]]  # The first is the header.
    text_column: int | None = None  # The one that is aligned left.

    def as_text(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.rows, strict=True)]
        lines = [fill(self.caption, WIDTH)]
        for row in self.rows:
            cells = (
                cell.ljust(width) if i == self.text_column else cell.rjust(width)
                for i, (cell, width) in enumerate(zip(row, widths, strict=True))
            )
            lines.append(("  " + "  ".join(cells)).rstrip())
        return "\n".join(lines)

    def as_html(self) -> str:
        parts = [f"<p>{escape(self.caption)}</p><table>"]
        for i, row in enumerate(self.rows):
            tag = "td" if i else "th"
            parts.append(f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in row)}</tr>")
        return "\n".join([*parts, "</table>"])


@dataclass(frozen=True)
class Report:
    title: str
    headline: str
    tables: list[Table]
    notes: list[str]

    def as_text(self) -> str:
        notes = "\n".join(fill(note, WIDTH, subsequent_indent="  ") for note in self.notes)
        tables = (table.as_text() for table in self.tables)
        return "\n\n".join([f"{self.title}: {self.headline}", *tables, notes]).rstrip()

    def as_html(self) -> str:
        title = f"<p><b>{self.title}</b>: {escape(self.headline)}</p>"
        notes = f"<p>{'<br>'.join(map(escape, self.notes))}</p>"
        return "\n".join([title, *(table.as_html() for table in self.tables), notes])
