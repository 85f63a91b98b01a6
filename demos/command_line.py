"""Splits a demo's command line between the demo and PETSc."""

import argparse
import sys

from firedrake.petsc import PETSc


def parser_for(docstring):
    return argparse.ArgumentParser(description=docstring, formatter_class=argparse.RawDescriptionHelpFormatter)


def parse(parser, argv=None):
    """The demo's own arguments. Every other flag goes to PETSc."""
    parser.allow_abbrev = False
    arguments, others = parser.parse_known_args(argv)
    if misspelt := [word for word in others if word.startswith("--")]:
        parser.error(f"unknown argument {misspelt[0]} (PETSc's options start with one dash)")
    database = PETSc.Options()
    # PETSc has read the whole command line, and would warn that it did not use the demo's flags.
    for word in sys.argv[1:]:
        if word.startswith("--") and len(word) > 2:
            database.delValue(word)
    if argv is not None:
        database.insertString(" ".join(others))
    return arguments
