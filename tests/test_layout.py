"""Rules on the package's imports that the import linter does not state."""

import ast
import tomllib
from graphlib import TopologicalSorter
from importlib.metadata import version
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text("utf-8")
    )
    for path in (ROOT / "bayesfault").rglob("*.py")
}


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in SOURCES else node.module


def test_every_import_exists_and_none_runs_in_a_circle():
    own = {
        name: {m for m in imports(tree) if m.startswith("bayesfault")}
        for name, tree in SOURCES.items()
    }
    assert set().union(*own.values()) <= set(SOURCES)
    assert len(list(TopologicalSorter(own).static_order())) == len(SOURCES)


def test_no_module_uses_anothers_private_names():
    for name, tree in SOURCES.items():
        nodes = list(ast.walk(tree))
        defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef)} | {"_replace"}
        defined |= {
            n.attr for n in nodes if isinstance(n, ast.Attribute) and isinstance(n.ctx, ast.Store)
        }
        defined |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        used = {alias.name for n in nodes if isinstance(n, ast.ImportFrom) for alias in n.names}
        used |= {
            node.attr
            for node in nodes
            if isinstance(node, ast.Attribute)
            and getattr(node.value, "id", "") not in ("self", "os")
        }
        private = {word for word in used - defined if word.startswith("_") and word[1:2] != "_"}
        assert not private, name


def test_only_the_backend_touches_the_internals_of_pytensor_and_nutpie():
    for name, tree in SOURCES.items():
        inner = [m for m in imports(tree) if m.startswith(("pytensor", "nutpie", "pymc."))]
        assert not inner or name.startswith("bayesfault._backend"), name


def test_those_libraries_have_bounds_that_the_tested_versions_meet():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    bounds = {own.name: own.specifier for own in map(Requirement, listed)}
    for name in ("pymc", "pytensor", "nutpie"):
        assert {bound.operator for bound in bounds[name]} == {">=", "<"}
        assert version(name) in bounds[name]
