import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import roemer
from roemer.jobs import STAGES

ROOT = Path(roemer.__file__).parent
PACKAGES = sorted(path.parent.name for path in ROOT.glob("*/__init__.py"))
ABOVE = [
    "cli",
    "doctor",
    "run",
    "cost",
    "inject",
    "solve",
    "confirm",
    "export",
    "report",
    "survey",
    "jobs",
    "config",
]
BELOW = ["population", "gpu", "coherent", "formats", "orbit"]
# Whatever is not listed does the science of one stage, and knows no other.
SCIENCE = [package for package in PACKAGES if package not in ABOVE + BELOW]


def names_imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1:] for name in names if name.startswith("roemer."))


def packages_imported(path):
    return [name[0] for name in names_imported(path) if (ROOT / name[0]).is_dir()]


@pytest.mark.parametrize("package", PACKAGES)
def test_imports_point_one_way(package):
    found = {name for path in (ROOT / package).rglob("*.py") for name in packages_imported(path)}
    order = [*ABOVE, *([package] if package in SCIENCE else SCIENCE), *BELOW]
    assert found
    assert found <= set(order[order.index(package) :])


def test_no_modules_import_each_other_in_a_circle():
    paths = {}
    for path in ROOT.rglob("*.py"):
        module = path.parent if path.stem == "__init__" else path.with_suffix("")
        paths[module.relative_to(ROOT).parts] = path
    graph = {
        module: {name if name in paths else name[:-1] for name in map(tuple, names_imported(path))}
        for module, path in paths.items()
    }
    assert ("jobs", "step") in graph["cost", "plan"]
    assert set(TopologicalSorter(graph).static_order()) == graph.keys()


def test_the_modules_that_all_packages_share_import_none():
    shared = {path for path in ROOT.glob("*.py") if path.stem not in ("api", "__main__")}
    assert not {name for path in shared for name in packages_imported(path)}


@pytest.mark.parametrize("package", ["cost", "run", "survey", "doctor", "inject"])
def test_what_runs_the_stages_names_none(package):
    paths = [path for path in (ROOT / package).rglob("*.py") if path.stem != "demo"]
    nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    compared = [
        part for n in nodes if isinstance(n, ast.Compare | ast.Match) for part in ast.walk(n)
    ]
    words = {node.value for node in compared if isinstance(node, ast.Constant)}
    assert not words & {stage.name for stage in STAGES}
    of_jobs = {name[1] for path in paths for name in names_imported(path) if name[0] == "jobs"}
    assert of_jobs <= {"STAGES", "stage", "step", "digests"}


def test_each_stage_has_a_job_file_and_follows_those_that_it_reads():
    for place, stage in enumerate(STAGES):
        assert type(stage).__module__ == f"roemer.jobs.{stage.name}"
        assert set(stage.reads) <= set(STAGES[:place])
