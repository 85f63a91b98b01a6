"""The layout stays easy to take in, and the demos use only what is public. scripts/check-types checks the imports."""

import ast
import configparser
import importlib
from collections import Counter
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[1]
PACKAGE = "firedrake_poroshell"
PUBLIC = {PACKAGE, *(f"{PACKAGE}.{name}" for name in ("command_line", "meshing", "plotting", "preconditioners"))}
DEMOS = sorted((CHECKOUT / "demos").glob("*.py"))
SOURCES = [
    path.relative_to(CHECKOUT) for top in (PACKAGE, "preconditioners") for path in (CHECKOUT / top).rglob("*.py")
]


def test_no_folder_has_over_sixteen_modules():
    assert {folder: n for folder, n in Counter(path.parent for path in SOURCES).items() if n > 16} == {}


def test_every_folder_is_installed():
    setup = configparser.ConfigParser()
    setup.read(CHECKOUT / "setup.cfg")
    folders = {".".join(dict.fromkeys([PACKAGE, *path.parent.parts])) for path in SOURCES}
    assert folders == set(setup["options"]["packages"].split())


@pytest.mark.parametrize("demo", DEMOS, ids=lambda demo: demo.stem)
def test_a_demo_imports_only_public_names_and_no_other_demo(demo):
    modules = set()
    for node in ast.walk(ast.parse(demo.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            modules |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            modules.add(node.module)
            if node.module in PUBLIC:
                assert {alias.name for alias in node.names} <= set(importlib.import_module(node.module).__all__)
    assert {name for name in modules if name.startswith(PACKAGE)} <= PUBLIC
    assert {name.partition(".")[0] for name in modules} & {"demos", *(other.stem for other in DEMOS)} == set()


def test_the_manual_lists_every_demo():
    page = (CHECKOUT / "docs/demos.md").read_text(encoding="utf-8")
    assert [demo.name for demo in DEMOS if f"(../demos/{demo.name})" not in page] == []


@pytest.mark.parametrize(
    ("module", "names"),
    [
        ("parallel", ["errors_on_all_ranks"]),
        ("output.sampling", ["triangles", "gathered", "values_at"]),
        ("output.plots", ["draw_surface"]),
    ],
)
def test_what_released_demos_import_is_still_there(module, names):
    assert all(callable(getattr(importlib.import_module(f"{PACKAGE}.{module}"), name)) for name in names)
