"""Numbers and lists in English, and small tables and reports as text and as HTML."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from textwrap import fill

CRITERIA = {"evidence": "the evidence", "bic": "BIC", "cv": "cross-validation"}
WIDTH = 88
#: A printed table has no more rows than this, or columns of figures.
MOST_ROWS, MOST_COLUMNS = 20, 8


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def in_words(items: Sequence[object], most: int = 100) -> str:
    """A list such as "2, 3 and 5"."""
    more = [f"{len(items) - most:,} more"] * (len(items) > most)
    *rest, last = *map(str, items[:most]), *more
    return f"{', '.join(rest)} and {last}" if rest else last


def short(label: object, most: int = 24) -> str:
    text = str(label)
    return text if len(text) <= most else text[: most - 3] + "..."


def signed(value: float) -> str:
    if value != value:
        return "-"
    return f"{value:+.2f}" if 0.095 <= abs(value) < 1000 else f"{value:+.2g}"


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


class Printed:
    """Prints as its report, in a terminal or a notebook."""

    def _report(self) -> Report:
        raise NotImplementedError

    def __str__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()
