"""Draw the figures of the tutorials and the README again, by running the code on their pages.

python scripts/tutorial_figures.py [PAGE ...]
"""

import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"
FIGURES = DOCS / "figures"


def main() -> None:
    pages = [Path(name).resolve() for name in sys.argv[1:]] or sorted(DOCS.glob("tutorials/*.md"))
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(FIGURES / "shaken.jpg", folder)
        os.chdir(folder)
        for page in pages:
            blocks = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
            exec("\n".join(blocks), {"__name__": page.stem})
        os.chdir(DOCS)
        for pattern in ("tutorial-*", "before-after.*"):
            for figure in Path(folder).glob(pattern):
                shutil.copy(figure, FIGURES)


if __name__ == "__main__":
    main()
