import os
from pathlib import Path

import pytest

for variable in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS":  # the workers already fill the cores
    os.environ.setdefault(variable, "1")


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("SDPGYM_REFERENCE_DATA")
    if not folder:
        pytest.skip("SDPGYM_REFERENCE_DATA does not name a folder of reference data")
    return Path(folder)
