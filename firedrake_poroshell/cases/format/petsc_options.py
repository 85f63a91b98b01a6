"""The PETSc options that a case file may hold: none that imports a module, loads a library or names a file."""

import re
from typing import Any

from ... import preconditioners
from .tables import Fault

OWN = [f"{preconditioners.__name__}.{name}" for name in preconditioners.__all__ if name[0].isupper()]
OUTSIDE = re.compile("python|dll|file|dir$|_dir_|path|debugger|_save|_dump|_load|saws|socket|^options_|^preset$")
VIEWERS = re.compile("view|monitor|converged_r|^log_|^info")


def harmless(options: dict[str, Any]) -> dict[str, Any]:
    for name, value in options.items():
        if not re.fullmatch("[a-z][a-z0-9_]*", name):
            raise Fault((name,), "Write an option's name in lower case, with no dash.")
        if not isinstance(value, str | int | float):
            raise Fault((name,), "An option's value must be a word, a number, true or false.")
        if name.endswith("pc_python_type") and value in OWN:
            continue
        is_word = not isinstance(value, str) or (re.fullmatch(r"[\w,.+-]*", value) and not VIEWERS.search(name))
        if OUTSIDE.search(name) or not (is_word or value == ""):
            raise Fault(
                (name,),
                "A case file may not name code to run or a file to write, other than this package's preconditioners. "
                f"Give the option on the command line, as -{name}.",
            )
    return options


def for_petsc(options: dict[str, Any]) -> dict[str, Any]:
    """A viewer is turned on by having no value, and would take "true" for its kind."""
    switches = {name: value for name, value in options.items() if VIEWERS.search(name) and value in (True, False, "")}
    others = {name: value for name, value in options.items() if name not in switches}
    return others | {name: None for name, value in switches.items() if value is not False}
