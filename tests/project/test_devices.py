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
@pytest.mark.parametrize("program", ["narrow_device.py", "device_waits.py"])
def test_a_stand_in_device_gives_the_cpus_results_and_is_seldom_waited_for(tmp_path, program):
    command = [sys.executable, Path(__file__).with_name(program), tmp_path]
    subprocess.run(command, env=os.environ | {"PPD_TORCH_FUSED": "0"}, check=True, timeout=600)
