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


def test_the_disk_cache_follows_an_edit_to_a_callee_and_mends_damaged_files(tmp_path):
    def damage(pattern, change):
        for path in (tmp_path / "cache").rglob(pattern):
            path.write_bytes(change(path.read_bytes()))

    def answer(amount):
        (tmp_path / "callee.py").write_text(CALLEE.format(amount))
        command = [sys.executable, "-B", "-c", "from caller import *; print(run(Box(), 10))"]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True
        )
        return int(done.stdout), "compiling" in done.stderr

    (tmp_path / "caller.py").write_text(CALLER)
    assert [answer(1), answer(1), answer(2)] == [(11, True), (11, False), (12, True)]
    damage("*.nbi", lambda data: data[: len(data) // 2])
    damage("*.nbc", lambda data: data[: len(data) // 2])
    assert [answer(2), answer(2)] == [(12, True), (12, False)]
    damage("*.nbc", lambda data: data[:500] + bytes(200) + data[700:])
    assert answer(2) == (12, True)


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
    script = "from caller import *; print(run(Box(), 1), twice(Box(), 4), twice._code.cache_hits)"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    environment["PYTHONPATH"] = str(tmp_path)
    printed = subprocess.check_output([sys.executable, "-B", "-c", script], env=environment)
    assert printed.split() == [b"2", b"8", b"1"]
