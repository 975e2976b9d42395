"""What an experiment has found, and the files that it has written."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..output import Row, save_figure, write_csv

_Item = TypeVar("_Item")
VERDICTS = ("confirmed", "differs", "inconclusive", "not measured")
CONFIRMED, DIFFERS, INCONCLUSIVE, NOT_MEASURED = VERDICTS


@dataclass
class Record:
    """An experiment's results. It grows as they come, so a failure keeps the earlier ones.

    `outcome` is "finished", "failed" or "interrupted". The lists hold plain data, ready for JSON.
    """

    name: str
    out: Path
    quick: bool
    machine: dict[str, str] = field(default_factory=dict)
    started: str = ""
    seconds: float = 0.0
    outcome: str = "finished"
    error: str = ""
    settings: dict[str, str] = field(default_factory=dict)
    claims: list[dict[str, Any]] = field(default_factory=list)
    figures: list[dict[str, str]] = field(default_factory=list)
    tables: list[dict[str, Any]] = field(default_factory=list)
    data: list[str] = field(default_factory=list)

    def claim(
        self, statement: str, measured: str, test: str, holds: Any, *, ours: bool = False
    ) -> None:
        """Set a statement beside a measurement, with the test that decides between them.

        `holds` is that test's result: INCONCLUSIVE if the spread of the data covers both
        outcomes, and None if there were no data. The statement is the paper's, unless it is marked
        as `ours`.
        """
        verdict = NOT_MEASURED if holds is None else CONFIRMED if holds else DIFFERS
        if holds is INCONCLUSIVE:
            verdict = INCONCLUSIVE
        self.claims.append(
            {
                "statement": statement,
                "measured": measured,
                "test": test,
                "verdict": verdict,
                "ours": ours,
            }
        )

    def figure(self, figure: Any, caption: str, part: str = "") -> None:
        """Write a figure as PNG and PDF, and show it in the report."""
        save_figure(figure, self.out / self._stem(part))
        self.figures.append({"stem": self._stem(part), "caption": caption})

    def csv(self, rows: Sequence[Row], part: str = "") -> None:
        """Write the numbers behind a figure."""
        self.data.append(write_csv(self.out / f"{self._stem(part)}.csv", rows).name)

    def table(self, rows: Sequence[Row], caption: str) -> None:
        """Show a short table in the report."""
        plain = [{key: np.asarray(value).tolist() for key, value in row.items()} for row in rows]
        self.tables.append({"rows": plain, "caption": caption})

    def track(self, items: Iterable[_Item], what: str) -> Iterable[_Item]:
        """Iterate with a progress bar, which shows on a terminal."""
        from tqdm import tqdm

        label = f"{self.name}: {what}"
        return tqdm(list(items), label, leave=False, file=sys.stderr, disable=None)

    def save(self) -> None:
        """Write the record, so that a later run into this folder can keep it in its report."""
        fields = {key: value for key, value in asdict(self).items() if key not in ("name", "out")}
        (self.out / f"{self.name}.json").write_text(json.dumps(fields, indent=1), encoding="utf-8")

    @classmethod
    def load(cls, out: Path, name: str) -> Record:
        """Return what `save` wrote."""
        return cls(name, out, **json.loads((out / f"{name}.json").read_text(encoding="utf-8")))

    def _stem(self, part: str) -> str:
        return f"{self.name}_{part}" if part else self.name


def listed(values: Any, spec: str = ".3g") -> str:
    """Return a number, a vector or a matrix as text."""
    if np.ndim(values) == 0:
        return format(values, spec)
    return f"({', '.join(listed(value, spec) for value in values)})"


def agrees(measured: Any, printed: Any, digits: int) -> bool:
    """Tell whether the measured values would be printed as the paper's, to so many decimals."""
    return bool(np.all(np.abs(np.subtract(measured, printed)) <= 0.5 * 10.0**-digits))
