"""The layout stays easy to take in, and the demos use only what is public. scripts/check-types checks the imports."""

import ast
import configparser
import importlib
import inspect
import re
from collections import Counter
from pathlib import Path

import pytest

from firedrake_poroshell.models.core.residual import CONTAINERS

CHECKOUT = Path(__file__).parents[1]
PACKAGE = "firedrake_poroshell"
PUBLIC = {PACKAGE, *(f"{PACKAGE}.{name}" for name in ("command_line", "meshing", "plotting", "preconditioners"))}
DEMOS = sorted((CHECKOUT / "demos").glob("*.py"))
API = (CHECKOUT / "docs/api.md").read_text(encoding="utf-8")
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


def public_callables():
    for module in map(importlib.import_module, sorted(PUBLIC)):
        for name in module.__all__:
            yield name, (item := getattr(module, name))
            if name in ("State", "StaticSolver", "TimeStepper", "ContactSolver", "Job", "Midsurface"):
                members = (member for member in vars(item) if re.search(rf"[`.]{member}[`(]", API))
                yield from ((f"{name}.{member}", getattr(item, member)) for member in members)


def test_every_public_name_has_a_docstring_that_names_its_arguments():
    lacking = {}
    for name, item in public_callables():
        text, is_made_by_users = (
            inspect.getdoc(item) or "",
            callable(item) and not name.endswith(("Warning", "State", "Midsurface")),
        )
        arguments = set(inspect.signature(item).parameters) - {"self"} if is_made_by_users else set()
        missing = {
            argument
            for argument in arguments
            if not re.search(rf"`{argument}`|^ +(\w+, )*{argument}(, \w+)*:", text, re.M)
        }
        if missing or not text or text.startswith(f"{name}("):
            lacking[name] = missing
    assert lacking == {}


def test_only_the_residual_reads_the_containers_and_general_solvers_name_no_field():
    fields = r'"(outer_)?(displacement|velocity|pressure|pore_pressure\w*|concentration)"'
    for path in (path for path in SOURCES if path.parts[1] in ("algebra", "solvers", "forms", "output")):
        tree = ast.parse((CHECKOUT / path).read_text(encoding="utf-8"))
        read = [
            ast.unparse(node) for node in ast.walk(tree) if isinstance(node, ast.Attribute) and node.attr in CONTAINERS
        ]
        assert [text for text in read if re.search(r"(model|shell|wall|contact|residual)\.\w+$", text)] == [], path
        if path.parts[1] in ("algebra", "solvers") and path.parts[2] not in ("presets", "state.py"):
            assert not re.findall(fields, (CHECKOUT / path).read_text(encoding="utf-8")), path
