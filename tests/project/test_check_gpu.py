"""The script that owners of a GPU run."""

import importlib.util
import sys
from pathlib import Path

_SPEC = importlib.util.spec_from_file_location(
    "check_gpu", Path(__file__).parents[2] / "scripts" / "check_gpu.py"
)
check_gpu = importlib.util.module_from_spec(_SPEC)
_SPEC.loader.exec_module(check_gpu)


def test_its_parts_end_within_eight_minutes():
    assert sum(seconds for _, seconds, _ in check_gpu.parts("cuda")) < 8 * 60


def test_it_goes_on_after_a_part_hangs_or_fails(tmp_path, monkeypatch):
    parts = [
        ("Hangs", 0.5, ["-c", "import time; time.sleep(60)"]),
        ("Fails", 60, ["-c", "raise MemoryError('too little')"]),
        ("Works", 60, ["-c", "print('3 pictures a second')"]),
    ]
    monkeypatch.setattr(check_gpu, "parts", lambda device: parts)
    monkeypatch.setattr(sys, "argv", ["check_gpu.py", "--report", str(tmp_path / "report.md")])
    assert check_gpu.main() == 1
    report = (tmp_path / "report.md").read_text(encoding="utf-8")
    assert "Failed: Hangs (stopped after 0 s); Fails (exit status 1)." in report
    assert "MemoryError: too little" in report and "3 pictures a second" in report
