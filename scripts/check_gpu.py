"""Test and measure ppd-torch on a GPU within eight minutes, and write one short report.

    python scripts/check_gpu.py [--device cuda] [--report gpu-report.md]

It runs from a checkout and needs no data. The tests need the extra `test`, and the comparison with
deepinv the extra `peers`. Each part is a process of its own, so a failure ends only that part.
"""

import argparse
import os
import platform
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
_MOST_LINES = 25  # of a part's output


def parts(device: str) -> list[tuple[str, int, list[str]]]:
    """The title, the seconds and the arguments of each. Unused seconds pass to the next part."""

    def own(name: str) -> list[str]:
        return ["-m", "timing.on_device", name, device]

    tests = ["-m", "pytest", "-m", "cuda", "-q", "--tb=line", "-rfE", "--disable-warnings"]
    rate = ["scripts/benchmark_speed.py", "rate", "--device", device]
    return [
        ("Device", 25, own("describe")),
        ("Agreement with the CPU", 95, own("agreement")),
        ("The published iteration beside deepinv's", 70, rate),
        ("A folder with a kernel", 40, own("known_folder")),
        ("A folder without a kernel", 80, own("blind_folder")),
        ("CUDA tests", 160, tests),
    ]


def run(arguments: list[str], seconds: float) -> tuple[str, str]:
    """What went wrong, if anything, and the end of the output."""
    paths = [str(ROOT), str(ROOT / "scripts"), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "PYTHONIOENCODING": "utf-8"}
    try:
        done = subprocess.run(
            [sys.executable, "-u", *arguments],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            cwd=ROOT,
            env=environment,
            timeout=seconds,
        )
        trouble, output = f"exit status {done.returncode}" * bool(done.returncode), done.stdout
    except subprocess.TimeoutExpired as late:
        trouble, output = f"stopped after {seconds:.0f} s", late.stdout or b""
    lines = output.decode(errors="replace").replace(str(ROOT) + os.sep, "").strip().splitlines()
    return trouble, "\n".join(line[:200] for line in lines[-_MOST_LINES:])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", default="cuda", help="cpu tries the script itself")
    parser.add_argument("--report", type=Path, default=Path("gpu-report.md"))
    options = parser.parse_args()
    title = f"# ppd-torch on {options.device}\n\nPython {platform.python_version()}, "
    title += platform.platform()
    try:
        options.report.write_text(title, encoding="utf-8")
    except OSError as error:
        parser.error(f"cannot write {options.report}: {error.strerror}; give another --report")
    failures, sections, deadline = [], [], time.monotonic()
    for name, seconds, arguments in parts(options.device):
        print(f"{name} ...", flush=True)
        deadline += seconds
        trouble, output = run(arguments, deadline - time.monotonic())
        failures += [f"{name} ({trouble})"] * bool(trouble)
        sections.append(f"## {name}\n\n```\n{output}\n```\n")
        verdict = f"Failed: {'; '.join(failures) or 'nothing'}.\n"
        options.report.write_text("\n".join([title + "\n", verdict, *sections]), encoding="utf-8")
    print(f"{verdict}The report is in {options.report}.")
    return int(bool(failures))


if __name__ == "__main__":
    sys.exit(main())
