"""One HTML file with all results. It loads nothing and runs no script."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any
from urllib.parse import quote

from ..output import Row, columns_of, format_cell, is_numeric
from . import TITLES
from .record import VERDICTS, Record

_TITLE = "Reproduction of the paper’s evaluation"
_INTRODUCTION = """
<p>Rösmann, Makarow and Bertram, <cite>Stabilizing Quasi-Time-Optimal Nonlinear Model Predictive
Control with Variable Discretization</cite>, measured again with hyperocp.</p>
<p>The paper used C++, IPOPT with MA57, and a real rig. We use numba, IPOPT with MUMPS, and a
simulation, on other hardware. Absolute times are therefore not comparable, and verdicts on timing
can change with the load on the machine.</p>
<p>Numbers <span class="paper">on this ground</span> are the paper’s. All others are settings or
were measured by this run. Each verdict is computed by the test printed below the measurement, and
nothing is tuned toward a printed number. A figure from timings has its spread in brackets, and a
claim is inconclusive if its test's limit lies within that spread.</p>
"""
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; margin: 0 auto;
  max-width: 68rem; padding: 1rem 1.25rem 3rem; }
h1 { font-size: 1.7rem; line-height: 1.2; }
h2 { margin: 2.5rem 0 0; padding-top: 1.2rem; border-top: 2px solid #1f3b63; font-size: 1.25rem; }
h3 { font-size: 1rem; margin-bottom: 0; }
p, figcaption { max-width: 52rem; }
a { color: #1b55a5; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; margin: 0.8rem 0; font-size: 0.92rem; }
th, td { padding: 0.3rem 0.7rem; border-bottom: 1px solid #d9dee5; text-align: left;
  vertical-align: top; }
.number { text-align: right; font-variant-numeric: tabular-nums; }
.claims { width: 100%; min-width: 36rem; }
.claims td:first-child { width: 38%; }
.paper { background: #eef2fa; }
.note, figcaption { color: #535e6d; font-size: 0.88rem; }
.verdict { padding: 0.1rem 0.55rem; border-radius: 1rem; font-weight: 600; white-space: nowrap;
  background: #e6e8eb; }
.confirmed { background: #d9f0dd; color: #14532d; }
.differs { background: #fde8c8; color: #7a3e00; }
.problem { background: #fbdcdc; color: #7f1d1d; padding: 0.6rem 0.9rem; overflow-wrap: anywhere; }
figure { margin: 1.2rem 0; break-inside: avoid; }
img { max-width: 100%; height: auto; }
dl { display: grid; grid-template-columns: fit-content(40%) 1fr; gap: 0.15rem 1.2rem;
  font-size: 0.92rem; }
dt { color: #535e6d; }
dd { margin: 0; }
"""


def tally(record: Record) -> dict[str, Any]:
    """Return how an experiment ended, and how many claims got each verdict."""
    verdicts = [claim["verdict"] for claim in record.claims]
    counts = {name: verdicts.count(name) for name in VERDICTS}
    return {"outcome": record.outcome, **counts}


def write_report(records: Sequence[Record], machine: Mapping[str, str], out: Path) -> Path:
    """Write report.html into a folder, and return its path."""
    parts = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{_TITLE}</title><style>{_STYLE}</style></head><body><h1>{_TITLE}</h1>",
        _INTRODUCTION,
        *map(_problem, records),
        _overview(records),
        *map(section, records),
        f"<h2>Hardware and versions</h2>{_facts(machine)}</body></html>",
    ]
    # An interrupt must not leave half a report in place of a whole one.
    draft = out / "report.html.part"
    draft.write_text("\n".join(parts), encoding="utf-8")
    return draft.replace(out / "report.html")


def _problem(record: Record) -> str:
    if record.outcome == "finished":
        return ""
    what = "failed" if record.outcome == "failed" else "was interrupted"
    text = f"The experiment {record.name} {what}, so its results are incomplete. {record.error}"
    return f'<p class="problem">{escape(text)}</p>'


def _overview(records: Sequence[Record]) -> str:
    links = {r.name: f'<a href="#{r.name}">{escape(TITLES[r.name])}</a>' for r in records}
    rows = [{"experiment": r.name, **tally(r), "seconds": round(r.seconds)} for r in records]
    missing = ", ".join(name for name in TITLES if name not in links)
    return _table(rows, links) + (f'<p class="note">Not run: {missing}.</p>' if missing else "")


def section(record: Record) -> str:
    """Return the part of the report about one experiment."""
    size = "quick run, with fewer sizes and repetitions" if record.quick else "full run"
    stems = (figure["stem"] for figure in record.figures)
    files = [*(f"{stem}.{kind}" for stem in stems for kind in ("png", "pdf")), *record.data]
    links = ", ".join(f'<a href="{quote(name)}">{escape(name)}</a>' for name in files)
    parts = [
        f'<section id="{record.name}"><h2>{escape(TITLES[record.name])}</h2>',
        f'<p class="note"><code>hyperocp reproduce {record.name}</code>: {size}, '
        f"started {escape(record.started)}</p>",
        _problem(record),
        *(_figure(record.out, **figure) for figure in record.figures),
        _claims("The paper says", "paper", [c for c in record.claims if not c["ours"]]),
        _claims("Beyond the paper", "ours", [c for c in record.claims if c["ours"]]),
        *(f"<h3>{escape(t['caption'])}</h3>{_table(t['rows'])}" for t in record.tables),
        f"<h3>Settings</h3>{_facts(record.settings)}" if record.settings else "",
        f'<p class="note">Files beside this report: {links}</p>' if links else "",
        "</section>",
    ]
    return "\n".join(parts)


def _figure(out: Path, stem: str, caption: str) -> str:
    picture = base64.b64encode((out / Path(f"{stem}.png").name).read_bytes()).decode()
    return (
        f'<figure><img src="data:image/png;base64,{picture}" alt="{escape(caption)}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def _claims(heading: str, source: str, claims: Sequence[Mapping[str, str]]) -> str:
    rows = [
        f'<td class="{source}">{escape(claim["statement"])}</td>'
        f'<td>{escape(claim["measured"])}<div class="note">Test: {escape(claim["test"])}</div></td>'
        f'<td><span class="verdict {escape(claim["verdict"])}">{escape(claim["verdict"])}</span>'
        "</td>"
        for claim in claims
    ]
    header = f'<th class="{source}">{heading}</th><th>Measured</th><th>Verdict</th>'
    return _frame("claims", [header, *rows]) if claims else ""


def _table(rows: Sequence[Row], links: Mapping[str, str] | None = None) -> str:
    """Return plain data as a table. Columns whose name starts with "paper" are marked as its."""
    styles = {
        name: "number " * is_numeric(rows, name) + "paper" * name.startswith("paper")
        for name in columns_of(rows)
    }

    def cells(tag: str, row: Row) -> str:
        texts = {name: format_cell(row.get(name)) for name in styles}
        return "".join(
            f'<{tag} class="{styles[name].strip()}">{(links or {}).get(text, escape(text))}</{tag}>'
            for name, text in texts.items()
        )

    header = cells("th", {name: name for name in styles})
    return _frame("data", [header, *(cells("td", row) for row in rows)])


def _frame(kind: str, rows: Iterable[str]) -> str:
    body = "\n".join(f"<tr>{row}</tr>" for row in rows)
    return f'<div class="scroll"><table class="{kind}">{body}</table></div>'


def _facts(facts: Mapping[str, str]) -> str:
    pairs = (f"<dt>{escape(key)}</dt><dd>{escape(value)}</dd>" for key, value in facts.items())
    return f"<dl>{''.join(pairs)}</dl>"
