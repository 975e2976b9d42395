"""What threads may share. A fault here ends the process, so each case has one of its own."""

import subprocess
import sys

SHARED = """
import gc, sys, threading
import numpy as np
from hyperocp.controllers import MinimumTime, TimeOptimalMPC
from hyperocp.hypergraph import Function
from hyperocp.hypergraph.kernels import routes
from hyperocp.hypergraph.native import machine_code
from hyperocp.plants import Plant

def in_threads(work, count=4):
    results, gate = [None] * count, threading.Barrier(count)
    def run(k):
        gate.wait()
        results[k] = work()
    threads = [threading.Thread(target=run, args=(k,)) for k in range(count)]
    [thread.start() for thread in threads]
    [thread.join() for thread in threads]
    return results

def in_python(x, u):
    try:
        return x[1], u[0]
    except IndexError:
        return None

sys.setswitchinterval(1e-5)
for function in (lambda x, u: (x[1], u[0] - 0.1 * np.sin(x[1])), in_python):
    problem = MinimumTime(Plant(function, 2, 1), N=5, u_bounds=(-1, 1))
    commands = in_threads(lambda: float(TimeOptimalMPC(problem).step([0, 0], [1, 0]).u[0]))
    assert len(set(commands)) == 1 and abs(commands[0] - 1) < 1e-5, commands

inner = Function(in_python)
outer = Function(lambda x: inner(x, x) + 1)
kernels = in_threads(lambda: outer.routine([np.ones(2)]).kernel())
assert len(set(map(id, kernels))) == 1
del inner, outer
machine_code._assembled.cache_clear()
gc.collect()
assert routes.run(kernels[0], [np.array([[2.0], [3.0]])], 1, 2).ravel().tolist() == [4, 3]
"""

MANY_PARAMS = """
import os, threading
import numpy as np
from hyperocp.controllers import MinimumTime
from hyperocp.hypergraph import Function
from hyperocp.plants import Plant

def indexed(x, u, p):
    return x[1], u[0] * p[int(x[0] > 100) - 1]

def solve(function):
    plant = Plant(function, 2, 1, params=np.linspace(0, 4, 9000))
    times.append(MinimumTime(plant, N=10, u_bounds=(-1, 1)).solve([0, 0], [1, 0]).tf)

times = []
threading.stack_size(2**20)
for function in (indexed, lambda x, u, p: (x[1], u[0] * p[-1])):
    thread = threading.Thread(target=solve, args=(function,))
    thread.start()
    thread.join()
assert len(times) == 2 and np.allclose(times, 1), times

# A thousand products that waited on the stack would take 64 kB and more.
total = Function(lambda x, p: (p * x[0]).sum())
routine = total.routine([np.ones(1), np.ones(1000)])
routine.kernel()
threading.stack_size(max(2**15, os.sysconf("SC_THREAD_STACK_MIN")) if hasattr(os, "sysconf") else 0)
thread = threading.Thread(target=lambda: times.append(routine.run(np.ones((1001, 1)))[0, 0]))
thread.start()
thread.join()
assert times[2] == 1000
"""


def run(script):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


def test_threads_share_a_problem_from_its_first_use_and_a_kernel_outlives_its_function():
    run(SHARED)


def test_thousands_of_params_fit_a_small_stack():
    run(MANY_PARAMS)
