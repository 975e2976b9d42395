import csv
import subprocess
import sys
from importlib.metadata import version

import pytest
from click.testing import CliRunner

from hyperocp.benchmarks import bench
from hyperocp.benchmarks.cli import main
from hyperocp.benchmarks.sparsity_plant import load_plant

MODELS = """
from scipy.signal import StateSpace
from hyperocp.plants import Plant

def cart(x, u):
    return x[1], u[0]

def damped(x, u, p):
    return x[1], u[0] - p[0] * x[1]

def too_short(x, u):
    return x[1]

def make():
    return Plant(cart, 2, 1, name="$cart^$")

def broken_factory():
    return 1 / 0

ready = make()
linear = StateSpace([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], [[0]])
number = 3
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "plants.py").write_text(MODELS)
    (tmp_path / "unfinished.py").write_text("def f(:\n")
    (tmp_path / "script.py").write_text("raise SystemExit(0)\n")
    return tmp_path


def hyperocp(line):
    return CliRunner().invoke(main, line.split(), catch_exceptions=False)


def read(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_version():
    assert hyperocp("--version").output == f"hyperocp {version('hyperocp')}\n"


@pytest.mark.parametrize("verb", ["", "demo", "reproduce", "sparsity", "bench"])
def test_help_has_examples(verb):
    result = hyperocp(f"{verb} --help")
    assert result.exit_code == 0
    assert f"hyperocp {verb}" in result.output.partition("Example")[2]


def test_help_loads_no_numerical_library():
    code = (
        "import sys; from hyperocp.benchmarks.cli import main;"
        "main(['reproduce', '--help'], standalone_mode=False);"
        "sys.exit(bool({'numpy', 'numba', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        ("dance", 2, "dance"),
        ("--loud", 2, "--loud"),
        ("reproduce timming", 2, "Did you mean 'timing'"),
        ("bench nothing", 2, bench.NAMES[0]),
        ("demo --out plants.py", 2, "is a file"),
        ("demo --out plants.py/below", 1, "cannot write into"),
        ("sparsity -N 0", 2, "-N"),
        ("sparsity -N 1000000000", 1, "N"),
        ("sparsity --grid wide", 2, "--grid"),
        ("sparsity --start 1,a", 2, "--start"),
        ("sparsity --start 1,2,3", 1, "x_start"),
        ("sparsity --states 3", 1, "--states is 3"),
        ("sparsity pendulum", 1, "module:name"),
        ("sparsity absent:f", 1, "No module named 'absent'"),
        ("sparsity unfinished:f", 1, "SyntaxError"),
        ("sparsity script:f", 1, "SystemExit"),
        ("sparsity plants:absent", 1, "has no 'absent'"),
        ("sparsity plants:number", 1, "Plant"),
        ("sparsity plants:cart", 1, "--states and --inputs"),
        ("sparsity plants:damped --states 2 --inputs 1", 1, "--params"),
        ("sparsity plants:too_short --states 2 --inputs 1", 1, "too_short"),
        ("sparsity plants:broken_factory", 1, "ZeroDivisionError"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(folder, line, code, words):
    result = hyperocp(line)
    assert result.exit_code == code
    assert len(result.output.splitlines()) == 1
    assert words in result.output
    assert not (folder / "out").exists()


@pytest.mark.parametrize(("succeeds", "code"), [(True, 0), (False, 1)])
def test_bench_passes_its_arguments_on(folder, monkeypatch, succeeds, code):
    calls = []
    monkeypatch.setattr(bench, "run", lambda *arguments: calls.append(arguments) or succeeds)
    assert hyperocp(f"bench {bench.NAMES[1]} --quick --out there").exit_code == code
    [(names, out, quick)] = calls
    assert (names, out.resolve(), quick) == ([bench.NAMES[1]], folder / "there", True)


def test_demo_arrives_while_the_graph_shrinks(folder):
    result = hyperocp("demo --out there")
    assert result.exit_code == 0
    assert "demo.png" in result.output
    assert (folder / "there" / "demo.png").read_bytes().startswith(b"\x89PNG")
    rows = read(folder / "there" / "demo.csv")
    assert [int(row["N"]) for row in rows[:40]] == list(range(50, 10, -1))
    assert abs(float(rows[-1]["x1"])) < 0.02


@pytest.mark.parametrize(
    ("name", "sizes", "params", "rate"),
    [
        ("plants:cart", (2, 1), None, 3),
        ("plants.py:damped", (2, 1), [0.5], 2),
        ("plants:make", (None, None), None, 3),
        ("plants:ready", (None, None), None, 3),
        ("plants:linear", (None, None), None, 3),
        ("hyperocp.plants:van_der_pol", (None, None), None, 2),
    ],
)
def test_each_way_to_name_a_plant(name, sizes, params, rate):
    assert load_plant(name, *sizes, params)([1, 2], [3]).tolist() == [2, rate]


def test_a_users_file_may_share_a_loaded_modules_name(folder):
    (folder / "csv.py").write_text(MODELS)
    assert load_plant("csv:ready", None, None, None).n_states == 2
    assert sys.modules["csv"] is csv


def test_sparsity_of_a_users_plant_on_both_grids(folder):
    result = hyperocp("sparsity plants:ready -N 3 --exact --target 1,free")
    assert result.exit_code == 0
    assert "side by side" in result.output
    table = {row["measure"]: row for row in read(folder / "out" / "sparsity.csv")}
    # Three inputs, two whole states, the free end speed, and one dt or three.
    assert (table["variables"]["global"], table["variables"]["local"]) == ("9", "11")
    # Each dt multiplies its input, and its speed unless that is the fixed first one.
    assert table["Hessian entries, exact"]["local"] == str(2 * (3 + 2))
    assert (folder / "out" / "sparsity_patterns.png").exists()
    assert (folder / "out" / "sparsity_local" / "kkt.mtx").exists()


def test_the_timing_figure_for_a_plant_of_ones_own(tmp_path, monkeypatch):
    from click.testing import CliRunner

    from hyperocp.benchmarks.cli import main

    monkeypatch.chdir(tmp_path)
    (tmp_path / "sleds.py").write_text("def sled(x, u):\n    return x[1], u[0]\n")
    own = "--plant sleds:sled --states 2 --inputs 1 --start 0,0 --target 1,0 --u-max 4 --quick"
    assert CliRunner().invoke(main, f"reproduce {own}").exit_code == 2
    assert CliRunner().invoke(main, f"reproduce timing {own}").exit_code == 0
    report = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "sled at N" in report and "Proposition 2" not in report
    rows = [line.split(",") for line in (tmp_path / "out" / "timing.csv").read_text().splitlines()]
    assert [float(row[4]) for row in rows if row[2] == "80"] == pytest.approx(6 * [1], rel=1e-3)
