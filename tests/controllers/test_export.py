"""Controllers in C. Python's own steps are the reference, and the tools of C are the judges."""

import math
import shutil
import subprocess

import numpy as np
import pytest

from hyperocp.benchmarks.bench.exported import VAN_DER_POL, InC, distance
from hyperocp.controllers import TrackingMPC
from hyperocp.hypergraph import ModelError
from hyperocp.plants import Plant

needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")


def pendulum(f=lambda x, u: (x[1], u[0] - math.sin(x[0])), **options):
    plant = Plant(f, ["angle */ #error\\", "rate"], ["torque"])
    bounds = {"u_bounds": (-2, 2), "x_bounds": {"rate": (-0.6, 0.6)}}
    return TrackingMPC(plant, 10, 0.1, [10, 1], 0.1, **bounds, **options)


def shell(command, folder):
    if not shutil.which(command.split()[0]):
        pytest.skip(f"needs {command.split()[0]}")
    done = subprocess.run(command, shell=True, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@needs_cc
def test_a_tracking_controller_from_python_to_a_program(tmp_path):
    mpc = pendulum(R_delta=0.1)
    in_c = InC(mpc.export(tmp_path, [0, 0], [0.5, 0]), 1)
    mpc.prepare([0, 0], [0.5, 0])
    # The push takes the rate past its limit, and further than one step can bring it back.
    assert distance(mpc, in_c, [0, 0], [[0.5, 0]] * 20 + [[-0.3, 0]] * 10, [0, 1.5]) < 1e-6

    mpc.Q, mpc.u_bounds = [3, 2], (-1, 0.5)
    assert in_c.call("set_Q", [3, 2]) == in_c.call("set_u_bounds", [-1], [0.5]) == 0
    assert in_c.call("set_Q", [math.nan, 2]) == in_c.call("set_u_bounds", [1], [-1]) == -1
    assert distance(mpc, in_c, [0.2, 0], [[0.4, 0]] * 10, 0) < 1e-6
    time, states, inputs = np.zeros(11), np.zeros((11, 2)), np.zeros((10, 1))
    assert in_c.call("plan", time, states, inputs) == 10
    assert np.diff(time) == pytest.approx(0.1) and inputs[0] == pytest.approx(in_c.u)
    for reading in (math.nan, math.inf, 1e300):
        assert -1 <= in_c.step([reading, 0], [0.4, 0])[0] <= 0.5 and in_c.status != 0
    in_c.step([0.3, 0], [0.4, 0])
    assert in_c.status == 0

    needed = set(shell("nm -u libmpc.a", tmp_path).split()) - {"U", "controller.o:"}
    assert needed <= {"memcpy", "memmove", "memset", *dir(math), "sincos", "_GLOBAL_OFFSET_TABLE_"}
    shell("cc -std=c99 -Wall -Werror -pedantic example.c libmpc.a -lm", tmp_path)
    assert "passed" in shell("valgrind --quiet --error-exitcode=9 ./a.out", tmp_path)


@needs_cc
def test_the_dual_mode_in_c_and_beside_another_export(tmp_path):
    make, targets = VAN_DER_POL["dual-mode Van der Pol"]
    controller = make()
    in_c = InC(controller.export(tmp_path, [0, 0], targets[0], targets=targets[1:]), 1)
    controller.prepare([0, 0], targets[0])
    references = [targets[k >= 40] for k in range(75)]
    assert distance(controller, in_c, [0, 0], references, [0, 0.05]) < 1e-6

    pendulum(iterations=1).export(tmp_path / "arm", [0, 0], [0.5, 0], name="arm")
    (tmp_path / "both.cpp").write_text(
        '#include "mpc.h"\n#include "arm/arm.h"\nstatic mpc_memory a; static arm_memory b, c;\n'
        "int main() { double x[] = {0, 0}, y[] = {0.1, 0}, u, v, w;\n"
        "mpc_reset(&a); arm_reset(&b); arm_reset(&c); arm_step(&b, x, 0, &u, 0);\n"
        "int status = mpc_step(&a, x, 0, &w, 0); arm_step(&b, y, 0, &w, 0);\n"
        "arm_step(&c, x, 0, &v, 0); return status != MPC_OPTIMAL || u != v; }\n"
    )
    shell("c++ -Wall -Werror both.cpp libmpc.a arm/libarm.a && ./a.out", tmp_path)
    shell("cmake -B build && cmake --build build && ctest --test-dir build", tmp_path / "arm")


def test_what_needs_python_is_refused_before_anything_is_written(tmp_path):
    def from_a_file(x, u):
        return x[1], u[0] - float(repr(float(x[0])))

    (tmp_path / "mpc.h").write_text("earlier")
    with pytest.raises(ModelError, match="from_a_file"):
        pendulum(from_a_file).export(tmp_path, [0, 0], [0.5, 0])
    for options, word in (({"name": "2 words"}, "name"), ({"platform": "avr"}, "platform")):
        with pytest.raises(ModelError, match=word):
            pendulum().export(tmp_path, [0, 0], [0.5, 0], **options)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
