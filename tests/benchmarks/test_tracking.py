from dataclasses import replace

import numpy as np
import pytest

from hyperocp.benchmarks.bench import acados_controller, tracking
from hyperocp.benchmarks.problems import TRACKING

CART_POLE = TRACKING[0]
# The closed-loop cost of acados 0.2.2 with its converged SQP.
ACADOS_COST = 1626.909


class IdlePeer:
    failures = 0

    def reset(self):
        pass

    def step(self, x, reference):
        return np.zeros(1)


@pytest.mark.parametrize("mode", tracking.MODES, ids=lambda mode: mode.name)
def test_our_closed_loop_costs_what_that_of_acados_does(mode):
    row = tracking.compare(CART_POLE, mode, None, rounds=1, seeds=[0])
    assert row["our cost"] == pytest.approx(ACADOS_COST, rel=1e-2 if mode.iterations else 1e-5)


def test_a_peer_with_another_cost_is_not_counted():
    row = tracking.compare(replace(CART_POLE, steps=10), tracking.MODES[0], IdlePeer(), rounds=1)
    assert row["verdict"].startswith("not counted: our cost differs by -")


def test_without_a_compiler_acados_is_skipped(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(acados_controller.shutil, "which", lambda tool: None)
    monkeypatch.setattr(tracking, "TRACKING", [CART_POLE])
    rows = tracking.run(tmp_path, quick=True)
    assert "acados is skipped: it needs cc" in capsys.readouterr().err
    assert [row["verdict"] for row in rows] == ["not counted: no peer"] * 2
    assert (tmp_path / "tracking.png").read_bytes().startswith(b"\x89PNG")
