import ast
from pathlib import Path

import pytest

import roemer

ROOT = Path(roemer.__file__).parent
STAGES = ("bank", "rfi", "dedisperse", "search", "sift", "fold", "compare", "simulate")
ALLOWED = {"orbit": set(), "formats": {"orbit"}} | {stage: {"orbit", "formats"} for stage in STAGES}


def packages_imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        parts = [name.split(".")[1] for name in names if name.startswith("roemer.")]
        yield from (part for part in parts if (ROOT / part).is_dir())


@pytest.mark.parametrize("package", ALLOWED)
def test_stages_import_formats_and_orbit_and_never_each_other(package):
    found = {name for path in (ROOT / package).rglob("*.py") for name in packages_imported(path)}
    assert found
    assert found <= ALLOWED[package] | {package}
