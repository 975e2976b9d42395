import re
import signal

import pytest
from click.testing import CliRunner

from hyperocp.benchmarks.cli import main
from hyperocp.benchmarks.experiments import ecp, patterns, timing
from hyperocp.benchmarks.experiments.record import INCONCLUSIVE
from hyperocp.benchmarks.output import new_figure

MARKUP = "<b>bold</b>"


def modest(record):
    record.settings[MARKUP] = MARKUP
    record.figure(new_figure(size=(1, 1))[0], MARKUP)
    record.csv([{"x": 1}])
    record.table([{"name": MARKUP, "paper: x": 1.0}], MARKUP)
    for holds in (True, False, INCONCLUSIVE, None):
        record.claim(f"{record.name} says {MARKUP}", MARKUP, MARKUP, holds)


def failing(record):
    record.claim("found before the fault", "", "", True)
    raise ZeroDivisionError(MARKUP)


@pytest.fixture
def reproduce(tmp_path, monkeypatch):
    for module in (timing, patterns, ecp):
        monkeypatch.setattr(module, "run", modest)

    def call(*names):
        result = CliRunner().invoke(main, ["reproduce", *names, "--out", str(tmp_path)])
        return result, (tmp_path / "report.html").read_text(encoding="utf-8")

    return call


def test_report_is_self_contained_and_text_stays_text(reproduce):
    result, html = reproduce("timing")
    assert result.exit_code == 0
    assert MARKUP not in html
    assert "timing says &lt;b&gt;" in html
    assert re.findall(r'src="([^,]*),', html) == ["data:image/png;base64"]
    assert not re.search("<script|<link|https?:", html)
    assert re.findall(r'class="verdict[^>]*>([^<]*)', html) == [
        "confirmed",
        "differs",
        "inconclusive",
        "not measured",
    ]
    assert all(word in html for word in ("C++", "MA57", "rig", "numba", "MUMPS", "processor"))


def test_a_failure_shows_and_loses_nothing_else(reproduce, monkeypatch, tmp_path):
    monkeypatch.setattr(patterns, "run", failing)
    result, html = reproduce("timing", "patterns", "ecp")
    assert result.exit_code == 1
    assert "patterns failed" in html
    assert "ZeroDivisionError: &lt;b&gt;" in html
    assert all(words in html for words in ("timing says", "found before the fault", "ecp says"))
    assert "in failing" in (tmp_path / "patterns_traceback.txt").read_text()


def test_ctrl_c_keeps_the_finished_experiments(reproduce, monkeypatch, tmp_path):
    def interrupted(record):
        signal.default_int_handler(signal.SIGINT, None)

    monkeypatch.setattr(patterns, "run", interrupted)
    result, html = reproduce("timing", "patterns", "ecp")
    assert result.exit_code == 130
    assert "timing says" in html
    assert "patterns was interrupted" in html
    assert "ecp says" not in html
    assert (tmp_path / "timing.csv").exists()


def test_a_later_run_adds_to_the_report(reproduce):
    reproduce("timing")
    html = reproduce("ecp")[1]
    assert html.index("timing says") < html.index("ecp says")


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[:50],
        lambda text: text.replace('"verdict"', '"other"'),
        lambda text: text.replace('"stem": "timing"', '"stem": "gone"'),
        lambda text: text.replace('"numba": "', '"numba": "older '),
    ],
)
def test_a_damaged_or_foreign_record_is_left_out(reproduce, tmp_path, damage):
    reproduce("timing")
    path = tmp_path / "timing.json"
    path.write_text(damage(path.read_text()))
    result, html = reproduce("ecp")
    assert result.exit_code == 0
    assert "timing says" not in html
