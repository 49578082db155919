import gc
import json
import os
import shlex
from pathlib import Path

import pytest

for variable in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS":  # the workers already fill the cores
    os.environ.setdefault(variable, "1")
gc.set_threshold(50_000)  # with torch and numba loaded, each full collection is slow


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("SDPGYM_REFERENCE_DATA")
    if not folder:
        pytest.skip("SDPGYM_REFERENCE_DATA does not name a folder of reference data")
    return Path(folder)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    from sdpgym.cli import main  # after the threads are set

    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples")

    def run(line, code=0):
        with pytest.raises(SystemExit) as exit_:
            main(shlex.split(line))
        out, err = capsys.readouterr()
        assert exit_.value.code == code, err
        return err if code else json.loads(out) if "--json" in line else out

    return run
