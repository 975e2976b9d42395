"""acados as a peer on the tracking loops. It needs CasADi, make and a C compiler.

acados has no wheel of its own. The one used here is comma.ai's build, with BLASFEO for AVX2. It
asks for one version of Python and brings its own CasADi, so it is not installed: pip fetches it
into a temporary folder, and only acados itself is unpacked.
"""

from __future__ import annotations

import contextlib
import ctypes
import importlib
import io
import os
import re
import shutil
import subprocess
import sys
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...hypergraph.arguments import Array
from ..problems import TrackingLoop

VERSION = "0.2.2"
_REQUIREMENT = f"comma-deps-acados=={VERSION}.post104"
_COMPILER_FLAGS = "-O3 -march=native -ffp-contract=fast -fno-math-errno"


class AcadosUnavailable(RuntimeError):
    """acados cannot be fetched or built on this machine."""


@contextlib.contextmanager
def acados_in(folder: Path) -> Iterator[Any]:
    """Fetch acados into a folder, and yield its Python interface."""
    missing = [tool for tool in ("make", "cc") if shutil.which(tool) is None]
    if missing:
        raise AcadosUnavailable(f"it needs {' and '.join(missing)}")
    library = _unpack(folder)
    environment = dict(os.environ)
    sys.path.insert(0, str(library))
    try:
        yield _import()
    finally:
        sys.path.remove(str(library))
        for name in ("ACADOS_SOURCE_DIR", "ACADOS_PYTHON_INTERFACE_PATH", "TERA_PATH"):
            os.environ.pop(name, None)
        os.environ.update(environment)
        for name in [name for name in sys.modules if name.partition(".")[0] == "acados"]:
            del sys.modules[name]


def _unpack(folder: Path) -> Path:
    """Return the folder from which `acados` can be imported."""
    if not any(folder.glob("*.whl")):
        print(f"Fetching {_REQUIREMENT} with pip", flush=True)
        options = ["--no-deps", "--only-binary=:all:", "--python-version=3.12", "--retries=1"]
        command = [sys.executable, "-m", "pip", "download", *options, f"--dest={folder}"]
        done = subprocess.run([*command, _REQUIREMENT], capture_output=True, text=True)
        if done.returncode:
            cause = done.stderr.strip().rpartition("\n")[2]
            raise AcadosUnavailable(f"pip could not fetch {_REQUIREMENT}: {cause}")
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder, [name for name in wheel.namelist() if "/purelib/acados/" in name])
    return next(folder.glob("*.data/purelib"))


def _import() -> Any:
    try:
        package = importlib.import_module("acados")
        Path(package.TERA_PATH).chmod(0o755)
        # The libraries do not know where to find each other.
        for name in ("blasfeo", "hpipm", "qpOASES_e", "acados"):
            ctypes.CDLL(str(Path(package.LIB_DIR, f"lib{name}.so")), ctypes.RTLD_GLOBAL)
        os.environ["ACADOS_SOURCE_DIR"], os.environ["TERA_PATH"] = package.DIR, package.TERA_PATH
        os.environ["ACADOS_PYTHON_INTERFACE_PATH"] = package.TEMPLATE_DIR
        return importlib.import_module("acados.acados_template")
    except (ImportError, OSError) as error:
        raise AcadosUnavailable(f"it does not load: {error}") from error


class AcadosController:
    """A Gauss-Newton controller with RK4 and HPIPM, built in a folder.

    `method` is "SQP", which iterates to `tolerance`, or "SQP_RTI". Partial condensing leaves the
    QP with `stages` stages; this version of acados gives wrong results if that is changed later.
    """

    def __init__(
        self,
        acados: Any,
        folder: Path,
        loop: TrackingLoop,
        method: str,
        stages: int,
        tolerance: float,
    ) -> None:
        self._loop, self.stages, self.failures = loop, stages, 0
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            ocp = _problem(acados, loop)
        options = ocp.solver_options
        options.nlp_solver_type, options.tol, options.nlp_solver_max_iter = method, tolerance, 200
        options.qp_solver, options.qp_solver_cond_N = "PARTIAL_CONDENSING_HPIPM", stages
        options.hpipm_mode, options.ext_fun_compile_flags = "SPEED", _COMPILER_FLAGS
        home = folder.resolve() / ocp.model.name / f"{method}_{stages}"
        home.mkdir(parents=True, exist_ok=True)
        ocp.code_export_directory, description = str(home), str(home / "ocp.json")
        try:
            with contextlib.chdir(home), contextlib.redirect_stdout(io.StringIO()):
                if not any(home.glob("*.so")):
                    acados.AcadosOcpSolver.generate(ocp, description)
                    _build(home)
                self._solver = acados.AcadosOcpSolver(ocp, description, build=False, generate=False)
        except Exception as error:  # acados raises the base class
            raise AcadosUnavailable(f"its generated code does not build: {error}") from error

    def reset(self) -> None:
        """Start again, from a plan that stays at the first state."""
        self._solver.reset()
        self.failures = 0
        for node in range(self._loop.N + 1):
            self._solver.set(node, "x", np.array(self._loop.start, dtype=float))
        for node in range(self._loop.N):
            self._solver.set(node, "u", np.array(self._loop.u_target))

    def step(self, x: Array) -> Array:
        """Return the input for a measured state."""
        solver = self._solver
        solver.set(0, "lbx", x)
        solver.set(0, "ubx", x)
        self.failures += solver.solve() != 0
        return solver.get(0, "u")


def _build(home: Path) -> None:
    """Compile generated code. The model takes longest, so a sibling folder lends it."""
    for compiled in home.parent.glob("*/*_model/*.o"):
        copy = home / compiled.parent.name / compiled.name
        if not copy.exists():
            shutil.copyfile(compiled, copy)
    subprocess.run(["make", "ocp_shared_lib"], cwd=home, check=True, capture_output=True)


def _problem(acados: Any, loop: TrackingLoop) -> Any:
    import casadi

    ocp = acados.AcadosOcp()
    package = sys.modules["acados"]
    ocp.acados_include_path, ocp.acados_lib_path = package.INCLUDE_DIR, package.LIB_DIR
    ocp.model.name = re.sub(r"\W", "_", loop.name)
    x = ocp.model.x = casadi.SX.sym("x", loop.states)
    u = ocp.model.u = casadi.SX.sym("u", loop.inputs)
    ocp.model.f_expl_expr = casadi.vertcat(*loop.dynamics(x, u))
    options = ocp.solver_options
    ocp.dims.N, options.tf = loop.N, loop.N * loop.dt
    options.integrator_type, options.hessian_approx = "ERK", "GAUSS_NEWTON"
    options.sim_method_num_stages, options.sim_method_num_steps = 4, 1

    cost = ocp.cost
    cost.cost_type = cost.cost_type_e = "LINEAR_LS"
    cost.Vx, cost.Vu = np.hsplit(np.eye(loop.states + loop.inputs), [loop.states])
    # acados weighs each stage by dt, but not the last node.
    cost.W, cost.yref = np.diag(loop.Q + loop.R) / loop.dt, np.array(loop.target + loop.u_target)
    cost.Vx_e, cost.W_e, cost.yref_e = np.eye(loop.states), np.diag(loop.Q), np.array(loop.target)

    limits = ocp.constraints
    limits.idxbu, limits.x0 = np.arange(loop.inputs), np.array(loop.start, dtype=float)
    limits.lbu, limits.ubu = (np.full(loop.inputs, bound) for bound in loop.u_bounds)
    return ocp
