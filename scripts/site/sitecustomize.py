"""Make Python import this checkout's package, without installing it. `scripts/run` puts this on the path.

A plain PYTHONPATH entry cannot do it: `preconditioners/` sits beside the package and is imported from inside it.
"""

import importlib.machinery
import importlib.util
import os
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
CHECKOUT = HERE.parents[1]
PACKAGES = {"firedrake_poroshell": "firedrake_poroshell", "firedrake_poroshell.preconditioners": "preconditioners"}


class CheckoutFinder:
    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> importlib.machinery.ModuleSpec | None:
        if name not in PACKAGES:
            return None
        return importlib.util.spec_from_file_location(name, CHECKOUT / PACKAGES[name] / "__init__.py")


sys.meta_path.insert(0, CheckoutFinder)

# This file hides the environment's own sitecustomize, which must still run.
hidden = importlib.machinery.PathFinder.find_spec("sitecustomize", [p for p in sys.path if Path(p).resolve() != HERE])
if hidden is not None and hidden.loader is not None:
    hidden.loader.exec_module(importlib.util.module_from_spec(hidden))

sys.path += [os.path.abspath(p) for p in os.environ.get("POROSHELL_PYTHONPATH", "").split(os.pathsep) if p]
