import json
import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot mock a device",
)
def test_the_duals_and_the_steps_follow_the_trainers_device():
    script = Path(__file__).with_name("mock_device.py")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    expected = {
        "network": {"linalg_lu_solve", "softplus"},
        "exact Hessian": {"linalg_lu_solve", "softplus"},
        "dense, with ends": {"linalg_lu_solve"},
        "block LU": {"linalg_inv_ex", "addmm_"},
        "block-Jacobi": {"linalg_inv_ex", "hardshrink"},
        "two grids": {"index_add_"},
    }
    for name, operations in expected.items():
        assert operations <= set(report[name]["used"]), name
        assert report[name]["error"] < 1e-6, name
