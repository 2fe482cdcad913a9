"""The HTML by which objects show themselves in a notebook. All text is escaped."""

import base64
import io
from collections.abc import Callable, Sequence
from html import escape
from typing import Any

_MOST_ROWS = 30


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    def row(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f'<{tag} style="text-align: left">{escape(str(c))}</{tag}>' for c in cells) + "</tr>"

    shown = [*rows[:_MOST_ROWS], *[[f"and {len(rows) - _MOST_ROWS:,} more"]] * (len(rows) > _MOST_ROWS)]
    body = "".join(row("td", cells) for cells in shown)
    return f"<table><thead>{row('th', header)}</thead><tbody>{body}</tbody></table>" if rows else ""


def _picture(draw: Callable[[Any], object]) -> str:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        return ""
    figure, file = Figure(figsize=(5.4, 3.2), layout="constrained"), io.BytesIO()
    draw(figure.add_subplot())
    figure.savefig(file, format="png", dpi=90)
    return f'<img alt="a chart of it" src="data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}">'


def card(text: str, draw: Callable[[Any], object] | None = None, tables: Sequence[str] = ()) -> str:
    """The first line of `text` is its title. `draw` is given matplotlib axes, if that is installed."""
    title, *lines = map(escape, text.splitlines())
    words = "<br>".join([f"<b>{title}</b>", *lines])
    return f"<div><p>{words}</p>{''.join(tables)}{_picture(draw) if draw else ''}</div>"
