"""From a surface or a mesh to a report.

    poroshell init lumen.stl --units mm --size 0.4 --output case.toml
    poroshell check case.toml
    mpiexec -n 8 poroshell run case.toml --until 2 --output results
    poroshell fit case.toml --measured pressures.csv

Flags with one dash, such as -ksp_monitor or -log_view, go to PETSc.
"""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from itertools import pairwise
from pathlib import Path
from typing import Any

import firedrake as fd

from .cases.case import Case
from .cases.first_case import init
from .cases.ranks import WORLD, say
from .command_line import parse, parser_for
from .output.stopping import users_code

EXPECTED = (ValueError, OSError, ImportError, MemoryError, fd.ConvergenceError)


def _parser() -> argparse.ArgumentParser:
    parser = parser_for(__doc__)
    parser.prog = "poroshell"
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, text: str) -> Any:
        add = commands.add_parser(name, help=text, description=text, allow_abbrev=False).add_argument
        add("--traceback", action="store_true", help="show where an error came from")
        return add

    add = command("init", "Write a case file that runs as it is.")
    add("source", type=Path, help="a surface, a volume mesh, a SimVascular folder, or svMultiPhysics's solver.xml")
    add("--units", help="of the source's lengths, such as mm")
    add("--size", help='of the cells that are to fill a surface, in those units, or as "0.4 mm"')
    add("--wall", choices=["porous", "elastic", "rigid"], help="the kind of wall (porous)")
    add("--fluid", help="the name or id of the lumen's cells, if the mesh has others")
    add("--output", type=Path, default=Path("case.toml"), help="the case file (case.toml)")
    add("--overwrite", action="store_true", help="replace that file")

    check = command("check", "Find a case's faults without solving it, and estimate its time and memory.")
    add = command("run", "Solve a case, and write steps.csv, ParaView's files and report.html.")
    fit = command("fit", "Fit the values in a case's [fit] to measurements, and write fitted.toml and fit.html.")
    for each in (check, add, fit):
        each("case", type=Path, help="the case file")
        each("--until", type=float, help="the end, in seconds (the case's, or until the periods repeat)")
    add("--output", type=Path, default=Path("results"), help="the folder (results)")
    add("--resume", action="store_true", help="carry on from that folder's checkpoint, if it has one")
    add("--overwrite", action="store_true", help="replace its results")
    fit("--measured", type=Path, required=True, help='a CSV table with headings such as "pressure at inlet (mmHg)"')
    fit("--output", type=Path, default=Path("fit"), help="the folder (fit)")
    fit("--resume", action="store_true", help="carry on from that folder's runs, if it has any")
    fit("--overwrite", action="store_true", help="replace its fit")
    return parser


def _arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    with ExitStack() as silence:
        for redirect in (redirect_stdout, redirect_stderr) if WORLD.rank else ():
            silence.enter_context(redirect(io.StringIO()))
        parser = _parser()
        for before, word in pairwise(["", *parser.parse_known_args(argv)[1]]):
            if not (word.startswith("-") or before.startswith("-")):
                parser.error(f"unknown argument {word} (PETSc's options start with one dash, and come last)")
        return parse(parser, argv)


def _show(message: Warning | str, *_: object) -> None:
    if WORLD.rank == 0:
        print(f"Warning: {message}", file=sys.stderr, flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status: 0, or 1 after an error. A bad flag exits with 2, and a signal with 75."""
    flags = _arguments(argv)
    try:
        with warnings.catch_warnings(), users_code(WORLD):
            warnings.showwarning = _show  # type: ignore[assignment]
            if flags.command == "init":
                init(flags.source, flags.output, flags.units, flags.size, flags.wall, flags.fluid, flags.overwrite)
            elif flags.command == "check":
                estimate = Case.read(flags.case).check(until=flags.until)
                say(f"{flags.case} has no fault that shows without solving.\n{estimate}")
            elif flags.command == "fit":
                ways = {"resume": flags.resume, "overwrite": flags.overwrite}
                Case.read(flags.case).fit_to(flags.measured, flags.output, until=flags.until, **ways)
            else:
                case = Case.read(flags.case)
                case.run(flags.output, until=flags.until, resume=flags.resume, overwrite=flags.overwrite)
    except (Exception, KeyboardInterrupt) as error:
        if flags.traceback:
            raise
        text = " ".join(str(error).split())
        if not isinstance(error, EXPECTED):
            text = f"{type(error).__name__}: {text} (--traceback shows where)"
        if WORLD.rank == 0:
            print(f"Error: {text}", file=sys.stderr, flush=True)
        # A launcher ends every rank when one fails, and the first must have spoken by then.
        WORLD.barrier()
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
