"""Imports point one way, and reach another package only through its front door."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
LAYERS = [
    "cli",
    "restore",
    "nn",
    "estimate",
    "imaging",
    "solvers",
    "functions",
    "operators",
    "core",
]
ALLOWED = {layer: set(LAYERS[index:]) for index, layer in enumerate(LAYERS)}
ALLOWED["cli"].add("datasets")
ALLOWED["datasets"] = {"datasets", "operators", "core"}
ALLOWED["backends"] = {"backends", "core"}


def sources(package):
    at_top = package in ("operators", "datasets")
    found = sorted((ROOT / package if at_top else ROOT / "ppd_torch" / package).rglob("*.py"))
    assert found
    return found


def imported(path):
    """The dotted names that a file imports from the project, split at the dots."""
    names = []
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    ours = [name.split(".")[1:] for name in names if name.startswith("ppd_torch.")]
    return [parts for parts in ours if parts != ["__version__"]]


@pytest.mark.parametrize("package", ALLOWED)
def test_imports_point_one_way(package):
    def allowed(path):
        is_fused = path.parent == ROOT / "ppd_torch" / "solvers" / "fused"
        return ALLOWED[package] | ({"backends"} if is_fused else set())

    wrong = [(p.name, n) for p in sources(package) for n in imported(p) if n[0] not in allowed(p)]
    assert wrong == []


@pytest.mark.parametrize("package", ALLOWED)
def test_no_package_reaches_into_another(package):
    private = [
        (path.name, ".".join(parts))
        for path in sources(package)
        for parts in imported(path)
        if parts[0] != package and any(part.startswith("_") for part in parts)
    ]
    assert private == []


@pytest.mark.parametrize("package", sorted(set(ALLOWED) - {"core"}))
def test_only_core_uses_private_names_of_torch(package):
    assert [p.name for p in sources(package) if "torch._" in _without_our_name(p)] == []


@pytest.mark.parametrize("package", ["estimate", "functions", "imaging", "restore"])
def test_the_modules_of_a_package_import_each_other_in_no_circle(package):
    """Imports inside functions count too."""
    modules = {p.relative_to(ROOT / "ppd_torch").with_suffix("").parts: p for p in sources(package)}
    graph = {name: {tuple(parts[:-1]) for parts in imported(p)} for name, p in modules.items()}
    order = list(TopologicalSorter(graph).static_order())  # It raises at a circle.
    assert set(modules) <= set(order)


def _without_our_name(path):
    return path.read_text(encoding="utf-8").replace("ppd_torch", "")


def test_the_napari_plugin_uses_only_public_names():
    import ppd_torch

    outside = [n for path in sources("napari") for n in imported(path) if n[0] != "napari"]
    text = "".join(path.read_text(encoding="utf-8") for path in sources("napari"))
    used = set(re.findall(r"\bppd\.((?:operators\.)?\w+)", text))
    public = {*ppd_torch.__all__, *(f"operators.{name}" for name in ppd_torch.operators.__all__)}
    assert outside == [] and used and used <= public
