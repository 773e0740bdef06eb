"""The arguments of the `xlenskin` command.

This stands outside the package so that `--help` answers at once: importing xlenskin loads xarray and numba.
"""

import argparse
import difflib
import io
import os
import re
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

EXAMPLE = """\
example:
  xlenskin info arc.fits
  xlenskin fit arc.fits --settings arc.toml --output fit.nc
  xlenskin sample fit.nc --output posterior.nc
  xlenskin view fit.nc --posterior posterior.nc
  xlenskin report fit.nc --output report.pdf
  xlenskin survey catalogue.csv --settings survey.toml --output results
"""
SETTINGS_EXAMPLE = """
arc.toml:
  version = 1

  [cube]                  # the arguments of xlenskin.open_cube
  line = "Halpha"
  redshift = 2.19
  resolving_power = 3400
  psf = { type = "gaussian", fwhm = 0.2 }

  [model]                 # a number fixes a field, [low, high] bounds it
  rotation = "tanh"
  lens = { slope = 2.0, einstein_radius = [0.5, 2.0] }

  [fit]                   # the options of .lenskin.fit
  regularisation = "curvature"
"""
SURVEY = """
catalogue.csv:
  name,file,redshift,seeing,disk_inclination,disk_inclination_error
  g1,g1.fits,1.056,0.5,62,5

survey.toml is as for `xlenskin fit`. Its [cube] gives what the catalogue leaves out.
The same command again fits only what is missing, has changed or has failed.
"""
OPENING_HINT = "On the command line, open_cube's arguments go under [cube] in --settings."
INTERNAL_ERROR = 70  # as sysexits.h numbers it
INTERRUPTED = 130  # as shells report Ctrl-C


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        hint = ""
        if wrong := re.search(r"invalid choice: '(.*)' \(choose from (.*)\)", message):
            nearest = difflib.get_close_matches(wrong[1], re.findall(r"\w+", wrong[2]), n=1)
            hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        _say(f"{message}.{hint} See {self.prog} --help.")
        self.exit(2)


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib import metadata

        print(f"xlenskin {metadata.version('xlenskin')}")
        parser.exit()


def _port(text: str) -> int:
    if not (text.isdecimal() and int(text) < 2**16):
        raise argparse.ArgumentTypeError(f"{text!r} is no port; give a number from 0 to 65535")
    return int(text)


def build_parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
    about = "Fit a gravitational lens and the rotating galaxy behind it to a spectral cube."
    parser = _Parser(prog="xlenskin", description=about, epilog=EXAMPLE, **style)
    parser.add_argument(
        "--version", action=_Version, nargs=0, default=argparse.SUPPRESS, help="show the version and exit"
    )
    commands = parser.add_subparsers(required=True, dest="command", metavar="command")

    def command(name: str, summary: str, example: str, output: str | None = None) -> argparse.ArgumentParser:
        epilog = f"example:\n  xlenskin {name} {example}"
        added = commands.add_parser(name, help=summary, description=summary, epilog=epilog, **style)
        if name not in ("demo", "report"):
            needed = name == "simulate"
            added.add_argument(
                "-s", "--settings", metavar="TOML", required=needed, help="the model and options"
            )
        if output:
            added.add_argument("-o", "--output", metavar="FILE", default=output, help="default: %(default)s")
        if name != "info":
            added.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
        added.add_argument("--debug", action="store_true", help="show where each error and warning arose")
        return added

    info = command("info", "describe a cube, a fit or a posterior", "arc.fits")
    info.add_argument("file")

    simulate = command("simulate", "make a mock cube", "--settings mock.toml --output mock.fits", "mock.nc")
    simulate.add_argument("like", nargs="?", help="a cube to lend its grid, or a fit to observe again")

    fit = command(
        "fit", "fit the lens, the source and its disc", f"arc.fits -s arc.toml\n{SETTINGS_EXAMPLE}", "fit.nc"
    )
    fit.add_argument(
        "data", nargs="?", help="a cube, an image or visibilities; for a joint fit the settings name them"
    )
    fit.add_argument("--moment", action="store_true", help="fit the lens alone, to moment 0")

    survey = command(
        "survey", "fit every galaxy of a catalogue", f"catalogue.csv -s survey.toml -o results\n{SURVEY}"
    )
    survey.add_argument("catalogue", help="CSV, ECSV or FITS, with a row for each galaxy")
    survey.add_argument("-o", "--output", metavar="FOLDER", default="results", help="default: %(default)s")
    survey.add_argument(
        "--table", metavar="FILE", action="append", default=[], help="also write this .tex, .fits or .csv"
    )
    survey.add_argument(
        "--workers", metavar="N", type=int, help="galaxies at once; default: one for each core"
    )
    survey.add_argument("--scheduler", metavar="ADDRESS", help="of a dask cluster to run on")

    sample = command("sample", "draw a fit's posterior", "fit.nc --output posterior.nc", "posterior.nc")
    sample.add_argument("fit")

    view = command("view", "in a browser, prepare and fit data, or look at a result", "arc.fits -o fit.nc")
    view.add_argument("file", help="a cube, an image, visibilities, a fit, a posterior or a survey.nc")
    view.add_argument("--posterior", metavar="FILE", help="a posterior to show beside the fit")
    view.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        help="for data, where to save their fit; for a fit, an HTML file to write instead",
    )
    view.add_argument("--port", type=_port, default=0, help="on localhost; default: any free one")
    view.add_argument("--no-browser", action="store_true", help="print the address only")

    report = command(
        "report", "write a fit's verdict and figures as a PDF", "fit.nc -o report.pdf", "report.pdf"
    )
    report.add_argument("fit", help="a fit, or a survey.nc")
    report.add_argument("--posterior", metavar="FILE", help="a posterior of the fit, to include")

    command("demo", "simulate a lens, fit it blind and save the fit", "--output demo_fit.nc", "demo_fit.nc")
    return parser


def _say(*parts: object) -> None:
    print("xlenskin:", *(" ".join(str(part).split()) for part in parts), file=sys.stderr)


def _failed(error: Exception, debug: bool) -> int:
    from xlenskin.core.errors import BUG, is_refusal

    if debug or not is_refusal(error):
        traceback.print_exception(error)
    if not is_refusal(error):
        _say(BUG)
        return INTERNAL_ERROR
    _say(str(error) or type(error).__name__, *([OPENING_HINT] if "open_cube(" in str(error) else []))
    return 1


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a file's name may have letters that its encoding lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = vars(build_parser().parse_args(argv))
    debug = arguments.pop("debug")

    def warn(message: object, *_: Any, **__: Any) -> None:
        if debug:
            traceback.print_stack()
        _say("warning:", message)

    try:
        from xlenskin.cli import commands

        with warnings.catch_warnings():
            warnings.showwarning = warn
            getattr(commands, arguments.pop("command"))(**arguments)
    except BrokenPipeError:  # a reader such as `head` has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        return _failed(error, debug)
    except KeyboardInterrupt:
        if debug:
            traceback.print_exc()
        _say("interrupted.")
        return INTERRUPTED
    return 0
