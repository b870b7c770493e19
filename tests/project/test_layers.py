"""Which of the private packages may import which."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import torch_fl

ROOT = Path(torch_fl.__file__).parent
ENGINES = {"_minibatch", "_full_batch"}
MAY_IMPORT = {
    "_core": set(),
    "_bounds": {"_core"},
    "_minibatch": {"_core", "_bounds"},
    "_full_batch": {"_core", "_bounds", "prox"},
    "_verify": {"_core", "_bounds", *ENGINES},
    "_integrations": {"_core", "_bounds", *ENGINES, "_verify"},
}


def imported_by(folder):
    """Yield the full name of each thing that the files in a folder import."""
    for path in folder.rglob("*.py"):
        package = ".".join(path.parent.relative_to(ROOT.parent).parts)
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{module}.{alias.name}" for alias in node.names)


def test_all_private_code_is_in_these_packages():
    private = {path.relative_to(ROOT).parts[0] for path in ROOT.rglob("*.py")}
    assert {name for name in private if name.startswith("_")} == {"__init__.py", *MAY_IMPORT}


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_a_package_imports_only_those_below_it(package):
    names = [f"{name}.".split(".") for name in imported_by(ROOT / package)]
    used = {parts[1] for parts in names if parts[0] == "torch_fl"}
    assert used - {package} <= MAY_IMPORT[package]
