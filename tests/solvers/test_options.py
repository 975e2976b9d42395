"""Limits, output, Ctrl-C, threads, pickling, and the options of each solver."""

import pickle
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from small_graphs import CLASSES, banana, near, plane, projection
from transcriptions import euler_graph

from hyperocp.hypergraph import ModelError
from hyperocp.solvers import Auto, InteriorPoint, Ipopt, SolveError, Sqp, solve
from hyperocp.solvers.solver import Outcome

# The callback keeps the solver busy for minutes, and says when the solve is well under way.
SLOW_SOLVE = """
import sys, time
from hyperocp.hypergraph import Graph, cost
from hyperocp.solvers import solve

calls, slow = [], []

def valley(p):
    if slow:
        calls.append(1)
        if len(calls) == 80:
            print("running", flush=True)
        time.sleep(0.2 if len(calls) > 80 else 0)
    return 100 * (p[1] - p[0] ** 2) ** 2 + (1 - p[0]) ** 2

graph = Graph()
p = graph.add_vertex("p", [-1.2, 1.0])
graph.add_edge(cost(valley), p)
for name in ("auto", "interior", "ipopt", "sqp"):
    solve(graph, name)
    calls[:], slow[:] = [], [1]
    try:
        solve(graph, name)
    except KeyboardInterrupt:
        slow.clear()
        print(name, solve(graph, name)[p].round(4), flush=True)
"""


@pytest.mark.parametrize("limit", [0, 3])
def test_the_iteration_limit(solver, limit):
    solution = solve(banana()[0], CLASSES[solver](max_iterations=limit), check=False)
    assert (solution.status, solution.iterations) == ("iteration_limit", limit)


def test_the_time_limit(solver):
    solution = solve(banana()[0], CLASSES[solver](time_limit=1e-9), check=False)
    assert solution.status == "time_limit"
    assert np.isfinite(solution.values).all()


def test_a_looser_tolerance_saves_iterations(solver):
    graph = euler_graph(20)
    loose, tight = (solve(graph, CLASSES[solver](tolerance=t)) for t in (1e-3, 1e-10))
    assert loose.iterations < tight.iterations
    assert tight.violation < 1e-9
    assert 0 < tight.derivative_time < tight.total_time


def test_silent_unless_verbose(solver, capfd):
    graph = banana()[0]
    solve(graph, solver)
    assert capfd.readouterr().out == ""
    solution = solve(graph, CLASSES[solver](verbose=True))
    assert capfd.readouterr().out.count("\n") > solution.iterations > 10


def test_the_log_has_a_record_per_iteration():
    graph = banana()[0]
    solution = solve(graph, InteriorPoint(log=True))
    assert len(solution.log) in (solution.iterations, solution.iterations + 1)
    assert solution.log.cost[0] == pytest.approx(24.2)
    assert solution.log.cost[-1] < 1e-10
    assert solve(graph, "interior").log is None


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_stops_each_solver_and_leaves_it_usable():
    command = [sys.executable, "-W", "ignore", "-c", SLOW_SOLVE]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        try:
            for name in CLASSES:
                assert child.stdout.readline() == "running\n"
                child.send_signal(signal.SIGINT)
                assert child.stdout.readline() == f"{name} [1. 1.]\n"
        finally:
            child.kill()


def test_threads_share_a_solver_and_a_graph(solver):
    graphs = [euler_graph(N) for N in (8, 12, 16)]
    alone = [solve(graph, solver).cost for graph in graphs]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda graph: solve(graph, solver).cost, graphs * 4)) == alone * 4


def test_solvers_graphs_solutions_and_errors_pickle(solver):
    graph, p, _ = projection()
    chosen = CLASSES[solver](tolerance=1e-9)
    first = solve(graph, chosen)
    copied, graph, p, solution = pickle.loads(pickle.dumps((chosen, graph, p, first)))
    assert copied == chosen
    np.testing.assert_allclose(solve(graph, copied, start=solution)[p], [0.6, 0.8], atol=1e-7)
    with pytest.raises(SolveError) as caught:
        solve(graph, CLASSES[solver](max_iterations=0))
    assert pickle.loads(pickle.dumps(caught.value)).solution.status == "iteration_limit"


@pytest.mark.parametrize(
    "options",
    [{"tolerance": 0}, {"max_iterations": -1}, {"time_limit": "soon"}, {"differences": "exact"}],
    ids=lambda options: next(iter(options)),
)
def test_a_bad_option_is_named(solver, options):
    with pytest.raises(ModelError, match=next(iter(options))):
        CLASSES[solver](**options)


def test_unknown_names_list_the_valid_ones():
    with pytest.raises(ModelError, match="'interior'"):
        solve(banana()[0], "snopt")
    with pytest.raises(ModelError, match="'lagrangian'"):
        Sqp(hessian="bfgs")


def test_auto_hands_over_when_its_first_solver_fails(monkeypatch):
    graph, p, _ = projection()
    assert solve(graph).solver == "interior"
    monkeypatch.setattr(InteriorPoint, "_run", lambda *_: Outcome("stalled", 0))
    solution = solve(graph)
    assert solution.solver == "ipopt"
    np.testing.assert_allclose(solution[p], [0.6, 0.8], atol=1e-7)
    assert solve(graph, Auto(max_iterations=1), check=False).status == "stalled"


def test_a_backend_that_claims_a_wrong_optimum_is_caught(solver, monkeypatch):
    for backend in (InteriorPoint, Ipopt, Sqp):
        monkeypatch.setattr(backend, "_run", lambda *_: Outcome("converged", 1))
    assert solve(projection()[0], solver, check=False).status == "inaccurate"


def test_ipopt_takes_its_own_options_in_any_numeric_type():
    options = {"max_iter": np.int64(2), "mu_init": 1, "bound_push": np.float32(0.5), "sb": True}
    chosen = Ipopt(options=options)
    assert pickle.loads(pickle.dumps(chosen)).options["sb"] == "yes"
    solution = solve(banana()[0], chosen, check=False)
    assert (solution.status, solution.iterations) == ("iteration_limit", 2)


@pytest.mark.parametrize(
    "options", [{"toll": 1e-3}, {"tol": -1}, {"tol": None}, {"max_iter": 2.5}, {3: 1}, ["tol"]]
)
def test_ipopt_refuses_a_bad_option_quietly(options, capfd):
    with pytest.raises(ModelError, match="options"):
        Ipopt(options=options)
    assert capfd.readouterr().out == ""


def test_ipopt_says_when_a_linear_solver_is_missing(tmp_path):
    chosen = Ipopt(options={"linear_solver": "ma57", "hsllib": tmp_path / "libhsl.so"})
    with pytest.raises(ModelError, match="ma57"):
        solve(projection()[0], chosen)


def test_ipopt_remembers_nothing_from_earlier_solves_of_a_graph():
    def move(vertex, start, upper):
        vertex.value, vertex.upper = start, upper

    graph, vertex, _ = banana()
    runs = [
        ([-1.2, 1.0], [0.5, 3.0], Ipopt(max_iterations=2)),
        ([-1.0, 2.0], [0.5, 3.0], Ipopt()),
        ([-1.0, 2.0], [0.5, 3.0], Ipopt(options={"mu_strategy": "adaptive"})),
        ([0.0, 0.0], [0.5, 3.0], Ipopt(tolerance=1e-6)),
        ([0.0, 0.0], [0.25, 3.0], Ipopt()),
    ]
    for start, upper, solver in runs:
        new_graph, new_vertex, _ = banana()
        move(vertex, start, upper)
        move(new_vertex, start, upper)
        again, first = (solve(g, solver, check=False) for g in (graph, new_graph))
        assert (again.status, again.iterations) == (first.status, first.iterations)
        assert np.array_equal(again[vertex], first[new_vertex])
    assert again[vertex] == pytest.approx([0.25, 0.0625], abs=1e-6)


def test_ipopt_ignores_an_options_file(tmp_path, monkeypatch):
    (tmp_path / "ipopt.opt").write_text("max_iter 1\n")
    monkeypatch.chdir(tmp_path)
    assert solve(banana()[0], "ipopt").iterations > 10


def test_without_cyipopt_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    with pytest.raises(ModelError, match="install cyipopt"):
        solve(projection()[0], "ipopt")
    assert solve(projection()[0], "sqp").cost == pytest.approx(16)


def test_sqp_sets_osqp_up_once_while_the_structure_holds(monkeypatch):
    import osqp

    calls = []

    def counting(name, original):
        def counted(*arguments, **settings):
            calls.append(name)
            return original(*arguments, **settings)

        return counted

    for name in ("setup", "solve"):
        monkeypatch.setattr(osqp.OSQP, name, counting(name, getattr(osqp.OSQP, name)))
    graph, p, (fit,) = plane((near, [3, 4]), upper=3.5)
    iterations = 0
    for goal in ([3, 4], [5, 1]):
        fit.vertices[1].value = goal
        solution = solve(graph, Sqp(hessian="objective"))
        np.testing.assert_allclose(solution[p], np.minimum(goal, 3.5), atol=1e-7)
        iterations += solution.iterations
    assert calls == ["setup"] + ["solve"] * iterations
