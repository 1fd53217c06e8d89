"""Writes a report: each figure as a PNG, and one HTML page that needs no other file."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape
from io import BytesIO
from pathlib import Path

from matplotlib.figure import Figure

from clockchoir_cli.options import write_file
from clockchoir_cli.plots import house_style
from clockchoir_cli.report.text import Section

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #111; background: #fff;
  max-width: 62em; margin: 2em auto; padding: 0 1em }
h1 { font-size: 1.5em } h2 { font-size: 1.1em; margin-top: 1.8em }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; display: block; overflow-x: auto }
th, td { text-align: left; vertical-align: top; padding: .2em 1.4em .2em 0; border-bottom: 1px solid #ddd }
img { display: block; max-width: 100%; margin: 2em 0 }
"""


def write_report(
    folder: Path,
    title: str,
    sections: Sequence[Section],
    figures: Iterable[tuple[str, Figure]],
    appendix: Sequence[Section] = (),
) -> Path:
    """`figures` must be lazy, so that each is built in the house style and dropped once drawn."""
    parts = [_section(section) for section in sections]
    with house_style():
        for stem, figure in figures:
            figure.savefig(buffer := BytesIO(), format="png")
            write_file(folder / f"{stem}.png", png := buffer.getvalue())
            caption = escape(figure.get_suptitle() or figure.axes[0].get_title("left"))
            parts.append(f'<img alt="{caption}" src="data:image/png;base64,{b64encode(png).decode()}">')
    head = '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
    head += '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
    head += f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n<h1>{escape(title)}</h1>"
    page = "\n".join([head, *parts, *map(_section, appendix), "</html>\n"])
    return write_file(folder / "report.html", page.encode(errors="replace"))


def _section(section: Section) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    lines = [f"<h2>{escape(section.title)}</h2>"]
    if section.rows:
        heading = [row("th", section.heading)] if section.heading else []
        lines += ["<table>", *heading, *(row("td", cells) for cells in section.rows), "</table>"]
    return "\n".join([*lines, *(f"<p>{escape(note)}</p>" for note in section.notes)])
