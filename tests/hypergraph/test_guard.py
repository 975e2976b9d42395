"""The two tools that keep objects whole under Ctrl-C, and prices of soft edges."""

import signal

import pytest

from hyperocp.hypergraph import Graph, ModelError, cost, inequality
from hyperocp.hypergraph.guard import guarded
from hyperocp.hypergraph.kernels.interrupts import interruptible, uninterrupted
from hyperocp.solvers import solve


class Counter:
    recoveries = 0

    @guarded
    def run(self, work):
        return work()

    def _recover(self):
        self.recoveries += 1


def press():
    signal.raise_signal(signal.SIGINT)


def refuse():
    raise ModelError("no")


def test_only_a_mishap_leads_to_recovery():
    counter = Counter()
    assert counter.run(lambda: counter.run(lambda: 3)) == 3
    with pytest.raises(ModelError):
        counter.run(refuse)
    assert counter.recoveries == 0
    with pytest.raises(KeyboardInterrupt):
        counter.run(lambda: counter.run(press))
    counter.run(int)
    assert counter.recoveries == 1


def test_a_recovery_that_is_cut_short_runs_again():
    counter = Counter()
    counter._recover = press
    with pytest.raises(KeyboardInterrupt):
        counter.run(press)
    del counter._recover
    counter.run(int)
    assert counter.recoveries == 1


@pytest.mark.parametrize("block", [uninterrupted, interruptible])
def test_ctrl_c_waits_for_the_end_of_a_block(block):
    done = []
    with pytest.raises(KeyboardInterrupt), block():
        with block():
            done.append(1)
        press()
        done.append(2)
    assert done == [1, 2] and signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_second_ctrl_c_does_not_wait():
    done = []
    with pytest.raises(KeyboardInterrupt), uninterrupted():
        press()
        done.append(1)
        press()
        done.append(2)
    assert done == [1]


@pytest.mark.parametrize("block", [uninterrupted, interruptible])
def test_a_programs_own_handler_runs_once(block):
    calls = []
    before = signal.signal(signal.SIGINT, lambda *_: calls.append(1))
    try:
        with block():
            press()
        press()
    finally:
        signal.signal(signal.SIGINT, before)
    assert calls == [1, 1]


@pytest.mark.parametrize(("soft", "expected"), [(1, 1.5), ((1, 2), 0.5), ((0, 1), 1), ((5, 1), 0)])
def test_a_soft_edge_with_a_linear_and_a_quadratic_price(soft, expected):
    # (x - 2)^2 + a x + b x^2 is least at x = (4 - a) / (2 + 2 b), or at 0.
    graph = Graph()
    x = graph.add_vertex("x", 0.0)
    graph.add_edge(cost(lambda x: (x - 2) ** 2), x)
    graph.add_edge(inequality(lambda x: x), x, soft=soft)
    assert solve(graph)[x] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("soft", [(0, 0), (-1, 1), (1, 2, 3), (1, float("inf"))])
def test_bad_prices_are_refused(soft):
    graph = Graph()
    with pytest.raises(ModelError, match="soft"):
        graph.add_edge(inequality(lambda x: x), graph.add_vertex("x", 0.0), soft=soft)
    assert len(graph.vertices) == 1
