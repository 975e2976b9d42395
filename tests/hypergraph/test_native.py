import os
import subprocess
import sys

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


def test_the_disk_cache_follows_an_edit_to_a_callee_in_another_file(tmp_path):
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
