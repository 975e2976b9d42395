import dataclasses

import numpy as np
import pytest

from hyperocp.controllers import Lqr, simulate, storage
from hyperocp.controllers.simulation.run import restore_run
from hyperocp.hypergraph import ModelError
from hyperocp.plants import van_der_pol


@pytest.fixture
def saved(tmp_path):
    lqr = Lqr(van_der_pol, 1, 1, dt=0.1)
    run = simulate(van_der_pol, lqr, [0.3, 0], [0, 0], 1, measurement=lambda x: x)
    run.save(tmp_path / "run.npz")
    return run, tmp_path / "run.npz"


def test_a_saved_run_loads_whole_and_numpy_reads_it(saved):
    run, path = saved
    kind, arrays = storage.read(path)
    np.testing.assert_equal(dataclasses.asdict(restore_run(arrays)), dataclasses.asdict(run))
    with np.load(path, allow_pickle=False) as plain:
        assert kind == "run" and (plain["states"] == run.states).all()


def test_damage_anywhere_is_a_clear_error(saved):
    whole = saved[1].read_bytes()
    for length in (0, 1, 30, len(whole) // 2, len(whole) - 1):
        saved[1].write_bytes(whole[:length])
        with pytest.raises(ModelError, match="run.npz is truncated or damaged"):
            storage.read(saved[1])


def test_foreign_newer_and_inconsistent_files(saved):
    path = saved[1]
    arrays = storage.read(path)[1]
    with pytest.raises(ModelError, match="would not load: 'time'"):
        storage.write(path, "run", {**arrays, "time": [0.0]})
    np.savez(path, **{**arrays, "time": [0.0], "kind": "run", "hyperocp_format": 1})
    with pytest.raises(ModelError, match="damaged: 'time'"):
        restore_run(storage.read(path)[1])
    for contents, cause in (({"a": 1}, "not saved by"), ({"hyperocp_format": 3}, "newer")):
        np.savez(path, **contents)
        with pytest.raises(ModelError, match=cause):
            storage.read(path)
    path.write_text("time,x")
    with pytest.raises(ModelError, match="not saved by"):
        storage.read(path)


def test_an_interrupted_save_keeps_the_old_file(saved, monkeypatch):
    def interrupted(file, **_):
        file.write(b"PK")
        raise KeyboardInterrupt

    run, path = saved
    before = path.read_bytes()
    monkeypatch.setattr(np, "savez", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run.save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]
