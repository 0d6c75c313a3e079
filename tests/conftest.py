import os
from pathlib import Path

import pytest
import scipy.linalg  # noqa: F401 - its BLAS must be loaded before it can be limited

from incomeabc.execution.executor import InlineExecutor
from incomeabc.numerics.blas import set_single_threaded


@pytest.fixture(scope="session")
def reference_data():
    """The directory of public files with known results. Tests that need it skip if it is unset."""
    directory = os.environ.get("INCOMEABC_REFERENCE_DATA")
    if not directory or not Path(directory).is_dir():
        pytest.skip("INCOMEABC_REFERENCE_DATA does not name a directory")
    return Path(directory)


@pytest.fixture(scope="module", autouse=True)
def _run_tasks_in_process(request):
    """Run tasks in-process with one BLAS thread. Workers start slowly, so only runs/ uses them."""
    if request.path.parent.name == "runs":
        yield
        return
    with pytest.MonkeyPatch.context() as patch, set_single_threaded():
        patch.setattr("incomeabc.runs.fitting._create_local_executor", lambda *_: InlineExecutor())
        yield


@pytest.fixture(scope="session")
def project():
    return Path(__file__).parent.parent
