"""Tables, CSV files and figures, as the experiments and benchmarks write them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..hypergraph.writing import write_rows, writing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Row = Mapping[str, Any]

# A spreadsheet runs a cell that starts with one of these as a formula.


def columns_of(rows: Sequence[Row]) -> list[str]:
    """Return every key of the rows, in the order of first appearance."""
    return list(dict.fromkeys(key for row in rows for key in row))


def format_cell(value: object) -> str:
    """Return a value as short text: four significant digits, and a dash for what is missing."""
    if value is None:
        return "-"
    if isinstance(value, Integral) or not isinstance(value, Real):
        return str(value)
    number = float(value)
    if math.isnan(number):
        return "-"
    return f"{number:.0f}" if 1e4 <= abs(number) < 1e7 else f"{number:.4g}"


def is_numeric(rows: Sequence[Row], column: str) -> bool:
    """Tell whether a column holds any number, and so reads best aligned to the right."""
    values = (row.get(column) for row in rows)
    return any(isinstance(value, Real) and not isinstance(value, bool) for value in values)


def format_table(rows: Sequence[Row]) -> str:
    """Return the rows as aligned plain text under a header, without a final newline."""
    columns = []
    for name in columns_of(rows):
        cells = [format_cell(row.get(name)) for row in rows]
        width = max(map(len, [name, *cells]))
        align = str.rjust if is_numeric(rows, name) else str.ljust
        columns.append([align(cell, width) for cell in (name, "-" * width, *cells)])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def write_csv(path: str | Path, rows: Sequence[Row]) -> Path:
    """Write the rows at full precision, creating the folder, and return the path.

    A key that a row lacks gives an empty cell. Text that a spreadsheet would run as a formula
    gets a leading apostrophe.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    columns = columns_of(rows)
    write_rows(path, columns, ([row.get(name) for name in columns] for row in rows))
    return path


def new_figure(
    rows: int = 1,
    columns: int = 1,
    *,
    size: tuple[float, float] | None = None,
    sharex: Any = False,
    sharey: Any = False,
) -> tuple[Figure, Any]:
    """Return a figure and its axes like `pyplot.subplots`, but with no display and no global state.

    `size` is the width and height in inches. The default grows with the number of panels.
    """
    from matplotlib.figure import Figure

    figure = Figure(figsize=size or (1.5 + 4.0 * columns, 1.0 + 2.6 * rows), layout="constrained")
    axes = figure.subplots(rows, columns, sharex=sharex, sharey=sharey)
    for ax in figure.axes:
        ax.grid(alpha=0.25, linewidth=0.6)
    return figure, axes


def save_figure(figure: Figure, path_without_suffix: str | Path) -> tuple[Path, Path]:
    """Write the figure as PNG and as PDF, creating the folder, and return both paths."""
    import matplotlib

    png, pdf = (Path(f"{path_without_suffix}.{suffix}") for suffix in ("png", "pdf"))
    png.parent.mkdir(parents=True, exist_ok=True)
    with writing(png) as file:
        figure.savefig(file, format="png", dpi=130)
    # Publishers refuse the Type 3 fonts that matplotlib embeds by default.
    with matplotlib.rc_context({"pdf.fonttype": 42}), writing(pdf) as file:
        figure.savefig(file, format="pdf")
    return png, pdf
