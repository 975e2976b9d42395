"""The small tables by which results show in a notebook."""

from __future__ import annotations

import html
from collections.abc import Iterable
from typing import Any


def html_table(title: str, rows: Iterable[tuple[Any, ...]]) -> str:
    """Return a table whose rows each begin with a heading. All of it is escaped as text."""

    def cell(tag: str, value: Any) -> str:
        text = f"{value:.6g}" if isinstance(value, float) else str(value)
        return f'<{tag} style="text-align: left">{html.escape(text)}</{tag}>'

    lines = (cell("th", head) + "".join(cell("td", item) for item in rest) for head, *rest in rows)
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    # The classes keep a notebook from typesetting what stands between dollar signs.
    return f'<table class="tex2jax_ignore mathjax_ignore">{cell("caption", title)}{body}</table>'
