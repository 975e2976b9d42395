import os
import subprocess
import sys

import pytest

from hyperocp.hypergraph.native.ahead import is_possible

CALLEE = """
from hyperocp.hypergraph.native import compiled

@compiled
def shift(k: int) -> int:
    return k + {}
"""
CALLER = """
from callee import shift
from hyperocp.hypergraph.native import Entry, Struct

class Box(Struct):
    held: int

@Entry
def run(box: Box, task: int) -> int:
    return shift(task)
"""


def answer(folder, amount, **settings):
    """Return what the entry gives for 10, and whether numba had to be imported for that."""
    (folder / "caller.py").write_text(CALLER)
    (folder / "callee.py").write_text(CALLEE.format(amount))
    script = "import sys; from caller import *; print(run(Box(), 10), 'numba' in sys.modules)"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")} | settings
    printed = subprocess.check_output(
        [sys.executable, "-B", "-c", script], cwd=folder, env=environment, text=True
    )
    return int(printed.split()[0]), printed.split()[1] == "True"


def test_the_disk_cache_follows_the_code_of_a_callee_and_mends_damaged_files(tmp_path):
    assert answer(tmp_path, 1, NUMBA_DISABLE_JIT="1") == (11, True)
    assert answer(tmp_path, "1  # with a comment") == (11, False)
    assert answer(tmp_path, 2) == (12, True)
    for path in (tmp_path / "cache").rglob("*.code"):
        data = path.read_bytes()
        path.write_bytes(data[:500] + bytes(reversed(data[500:])))
    assert [answer(tmp_path, 2), answer(tmp_path, 2)] == [(12, True), (12, False)]


def test_code_for_another_processor_is_never_loaded(tmp_path):
    assert answer(tmp_path, 1, NUMBA_CPU_NAME="generic") == (11, True)
    (generic,) = (tmp_path / "cache").rglob("*.code")
    assert answer(tmp_path, 1) == (11, True)
    (own,) = set((tmp_path / "cache").rglob("*.code")) - {generic}
    generic.write_bytes(own.read_bytes())
    assert answer(tmp_path, 1, NUMBA_CPU_NAME="generic") == (11, True)


LARGE = (
    CALLER
    + """
@Entry.large
def twice(box: Box, task: int) -> int:
    return 2 * task
"""
)


@pytest.mark.skipif(not is_possible(), reason="needs two cores")
def test_a_second_process_compiles_a_large_entry_ahead(tmp_path):
    (tmp_path / "callee.py").write_text(CALLEE.format(1))
    (tmp_path / "caller.py").write_text(LARGE)
    script = "from caller import *; twice._compile = None; print(run(Box(), 1), twice(Box(), 4))"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    environment["PYTHONPATH"] = os.pathsep.join([str(tmp_path), *sys.path])
    printed = subprocess.check_output([sys.executable, "-B", "-c", script], env=environment)
    assert printed.split() == [b"2", b"8"]
