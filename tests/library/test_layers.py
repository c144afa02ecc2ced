"""Who may import whom."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SCIENCE = "ingest", "signal", "navigation", "bathymetry", "imaging", "interferometry", "multipass", "vehicle"


def imports(folder):
    files = list((ROOT / folder).rglob("*.py"))
    assert files
    for file, node in ((each, node) for each in files for node in ast.walk(ast.parse(each.read_text()))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            level = max(node.level - len(file.relative_to(ROOT / folder).parts) + 1, node.level > 0)  # from the folder
            yield from (f"{'.' * level}{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize(
    ("folder", "banned"),
    [
        ("rtsas", ("rtsas.sim", "rtsas.nodes", "sim", "nodes", "pickle")),
        ("nodes", ("rtsas.sim", "sim", "..")),
        ("sim", ("rtsas.nodes", "nodes", "..", "rtsas.geometry", "rtsas.navigation", "rtsas.bathymetry")),
        *[
            (f"rtsas/{name}", ("rtsas.bus", "rtsas.formats", "rtsas.cli", "rtsas.export", "zmq", "h5py", "time"))
            for name in SCIENCE
        ],
    ],
)
def test_imports_run_one_way(folder, banned):
    assert [name for name in imports(folder) if name.startswith(banned)] == []
