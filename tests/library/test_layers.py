"""`make lint` holds the layers. It sees `nodes` and `sim` under their folders' names, and so misses these imports."""

import ast

import pytest

from support import ROOT


def imports(folder):
    """Each as its full name, with `nodes` and `sim` inside `rtsas` as they are installed."""
    files = list((ROOT / folder).rglob("*.py"))
    assert files
    for file in files:
        package = ["rtsas", *file.relative_to(ROOT).parent.parts[folder == "rtsas" :]]
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                parents = package[: len(package) + 1 - node.level] if node.level else []
                yield from (".".join(filter(None, [*parents, node.module, alias.name])) for alias in node.names)


@pytest.mark.parametrize(("folder", "others"), [("rtsas", ["nodes", "sim"]), ("nodes", ["sim"]), ("sim", ["nodes"])])
def test_nothing_imports_the_nodes_or_the_simulator(folder, others):
    banned = tuple(f"{prefix}{other}." for other in others for prefix in ("", "rtsas."))
    assert [name for name in imports(folder) if f"{name}.".startswith(banned)] == []
