import os
import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this PyTorch cannot register a device from Python",
)
def test_a_device_without_float64_gives_the_cpus_results(tmp_path):
    program = Path(__file__).with_name("narrow_device.py")
    plain = os.environ | {"PPD_TORCH_FUSED": "0"}
    subprocess.run([sys.executable, program, tmp_path], env=plain, check=True, timeout=600)
