import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
LAYERS = ["cli", "restore", "nn", "imaging", "solvers", "functions", "operators", "kernels"]
ALLOWED = {layer: set(LAYERS[index:]) for index, layer in enumerate(LAYERS)}
ALLOWED["cli"].add("datasets")
ALLOWED["datasets"] = {"datasets", "operators"}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", ALLOWED)
def test_imports_point_one_way(layer):
    folder = ROOT / layer if layer in ("operators", "datasets") else ROOT / "ppd_torch" / layer
    ours = {
        (path.name, name.split(".")[1])
        for path in folder.glob("*.py")
        for name in imported(path)
        if name.startswith("ppd_torch.")
    }
    assert ours
    assert [use for use in ours if use[1] not in {*ALLOWED[layer], "__version__"}] == []
