import csv
import os
import platform

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hyperocp.benchmarks.machine import describe_machine
from hyperocp.benchmarks.output import format_table, new_figure, save_figure, write_csv


def read(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@given(st.lists(st.floats(allow_nan=False), min_size=1))
def test_csv_keeps_every_digit(tmp_path_factory, values):
    rows = [{"plain": value, "numpy": np.float64(value)} for value in values]
    found = read(write_csv(tmp_path_factory.getbasetemp() / "digits.csv", rows))
    assert [float(row["plain"]) for row in found] == values
    assert [float(row["numpy"]) for row in found] == values


def test_csv_joins_columns_and_defuses_formulas(tmp_path):
    rows = [{"name": "=1+1", "x": -2}, {"name": "a,\nb", "@y": None}]
    assert read(write_csv(tmp_path / "new" / "t.csv", rows)) == [
        {"name": "'=1+1", "x": "-2", "'@y": ""},
        {"name": "a,\nb", "x": "", "'@y": ""},
    ]


def test_table_aligns_text_left_and_numbers_right():
    rows = [{"name": "a", "ms": 1.23456}, {"name": "longer", "ms": np.nan, "N": 12345}]
    assert format_table(rows).splitlines() == [
        "name       ms      N",
        "------  -----  -----",
        "a       1.235      -",
        "longer      -  12345",
    ]
    assert format_table([]) == ""


def test_figure_is_saved_twice_and_keeps_dots_in_its_name(tmp_path):
    figure, ax = new_figure()
    ax.plot([0, 1])
    png, pdf = save_figure(figure, tmp_path / "new" / "theta_1.5")
    assert (png.name, pdf.name) == ("theta_1.5.png", "theta_1.5.pdf")
    assert png.read_bytes().startswith(b"\x89PNG")
    assert pdf.read_bytes().startswith(b"%PDF")


def test_machine_has_versions_but_no_path_or_host():
    machine = describe_machine()
    assert machine["numpy"] == np.__version__
    assert 1 <= int(machine["cores"]) <= os.cpu_count()
    assert platform.node() not in machine.values()
    assert not any(value.startswith(("/", "~")) for value in machine.values())
