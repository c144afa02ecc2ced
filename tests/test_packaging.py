import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_wheel_lists_every_package():
    folders = [
        file.parent.relative_to(ROOT) for top in ("rtsas", "nodes", "sim") for file in (ROOT / top).rglob("*.py")
    ]
    found = {".".join(("rtsas", *folder.parts)).replace("rtsas.rtsas", "rtsas") for folder in folders}
    assert set(tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]) == found
