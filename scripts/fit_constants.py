"""Fit the constants in `ppd_torch/core/constants.json` to a folder of sharp photographs.

    python scripts/fit_constants.py PHOTOS [SECTION ...]

Every observation is simulated from those photographs or from generated scenes, with fixed seeds.
Later sections are fitted through the earlier ones, so they run in the order of `SECTIONS`.
"""

import argparse
import warnings
from importlib import import_module
from pathlib import Path

SECTIONS = ("photographs", "doubts", "blur", "blur_field", "photons", "reconstruct")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("photos", type=Path)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    args = parser.parse_args()
    if unknown := set(args.sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()!r}; choose among {', '.join(SECTIONS)}")
    warnings.simplefilter("ignore")  # Many observations are meant to draw a warning.
    for section in SECTIONS:
        if section in args.sections or not args.sections:
            import_module(f"fitting.{section}").fit(args.photos)


if __name__ == "__main__":
    main()
