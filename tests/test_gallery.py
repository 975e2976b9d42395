"""The gallery's larger examples run, and their results are held against scipy and closed forms."""

import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import nbclient
import nbformat
import numpy as np
import pytest
from PIL import Image
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield lambda name: SimpleNamespace(**runpy.run_path(str(EXAMPLES / f"{name}.py")))
    plt.close("all")


def test_every_example_has_a_test():
    files = Path(__file__), Path(__file__).with_name("test_examples.py")
    tests = "".join(file.read_text(encoding="utf-8") for file in files)
    assert [p.name for p in EXAMPLES.glob("*.py") if f"def test_{p.stem}(" not in tests] == []


def test_quadrotor_gates(example):
    e = example("quadrotor_gates")
    path = [e.start]
    for command in e.commands:
        assert (e.limits[0] <= command.u).all() and (command.u <= e.limits[1]).all()
        span, u = (0, command.dt), (command.u,)
        flight = solve_ivp(lambda t, x, u: e.quadrotor(x, u), span, path[-1], args=u, rtol=1e-10)
        path.append(flight.y[:, -1])
    distances = np.linalg.norm(np.array(path)[:, None, :3] - e.GATES, axis=2)
    assert distances.min(axis=0).max() < e.RADIUS + 0.01
    assert (np.diff(distances.argmin(axis=0)) > 0).all()
    assert path[-1][:6] == pytest.approx(e.target[:6], abs=0.06)
    assert e.time[-1] == pytest.approx(e.first.tf, rel=0.05)
    assert [command.N for command in e.commands[:3]] == [40, 39, 38]
    with Image.open("quadrotor_gates.gif") as animation:
        # Pillow merges frames that are alike.
        assert 30 < animation.n_frames <= len(e.steps)


def test_crossing_traffic(example):
    e = example("crossing_traffic")
    N = 30

    def gaps(z):
        steps = z[0] / N * np.exp(1j * z[1:])
        ship = 2 + 1j * (-0.8 + 0.5 * z[0] * np.arange(1, N + 1) / N)
        return abs(steps.cumsum() - ship) - e.CLEARANCE

    def miss(z):
        return z[0] / N * np.cos(z[1:]).sum() - 4, np.sin(z[1:]).sum()

    # Single shooting, once ahead of the ship and once astern.
    constraints = [{"type": "ineq", "fun": gaps}, {"type": "eq", "fun": miss}]
    guesses = [[5, *np.linspace(side, -side, N)] for side in (1.0, -1.0)]
    found = [minimize(lambda z: z[0], z, constraints=constraints, tol=1e-9) for z in guesses]
    assert e.plan.tf == pytest.approx(min(r.fun for r in found if r.success), rel=1e-3)
    assert e.plan.tf > 4.01


def test_racing_line(tmp_path):
    """It runs as a notebook, where functions have no source file and a plan shows as a table."""
    cells = re.split(r"(?m)^# %%.*\n", (EXAMPLES / "racing_line.py").read_text(encoding="utf-8"))
    notebook = nbformat.v4.new_notebook(
        cells=list(map(nbformat.v4.new_code_cell, [*cells, "plan"]))
    )
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.outputs]
    printed = "".join(output.get("text", "") for output in outputs)
    assert "Warning" not in printed
    # The best known time of the benchmark problem "periodic lap".
    assert float(re.search(r"lap time: (\S+)", printed)[1]) == pytest.approx(24.33581, abs=2e-3)
    assert "<table" in outputs[-1].data["text/html"]
    assert (tmp_path / "racing_line.png").exists()
