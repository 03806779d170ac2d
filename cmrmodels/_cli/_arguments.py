"""The commands' arguments."""

import argparse
import re
from typing import NoReturn

from cmrmodels._util import suggest
from cmrmodels._version import __version__

_SAME = (
    "groups covariates occasions sheet encoding decimal time_data times intervals seasons varying rank bins rule "
    "oldest youngest uncertain trace_taxa form_taxa link fixed missing mixtures restarts maxiter c_hat alpha overwrite "
    "living origination_rate extinction_rate sampling_rate waning method seed states unknown several day_one periods"
)
FLAGS = {name: "--" + name.replace("_", "-") for name in _SAME.split()}

_EXAMPLES = """\
examples:
  cmrmodels fit CJS "phi ~ time, p ~ sex" birds.inp --groups sex=M,F --plot phi.png
  cmrmodels fit Pradel "phi ~ time, gamma ~ time" pbdb.csv --rank genus --estimates extinction_rate -o rates.csv
  cmrmodels compare CJS "phi ~ 1" "phi ~ time" birds.inp --groups sex=M,F --estimates phi
  cmrmodels rates pbdb.csv --rank genus --living is_extant -o rates.csv --plot rates.png

exit status: 0 done; 1 bad input; 2 bad arguments; 3 a model did not converge or could not be fitted"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"cmrmodels: error: {message}{'.' * (message[-1] not in '.?')} See '{self.prog} --help'.\n")


def _names(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",")]
    if not all(names):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list such as a,b,c")
    return names


def _pair(text: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in text.rpartition("="))
    if not name or name.endswith(":") or not value:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name, value


def parse(argv: list[str]) -> argparse.Namespace:
    top, commands = _parsers()
    if not argv or argv[0] not in commands:
        return top.parse_args(argv)
    # Only the command's own parser can take options between the formulas.
    command = commands[argv[0]]
    args, extra = command.parse_known_intermixed_args(argv[1:], argparse.Namespace(command=argv[0]))
    if unknown := [word.partition("=")[0] for word in extra if word.startswith("-")]:
        near = suggest(unknown[0], re.findall(r"--[\w-]+", command.format_help()))
        command.error(f"there is no option {unknown[0]}." + f" {near}" * near.endswith("?"))
    if extra and argv[0] == "rates":
        command.error('rates takes one file and no formula. Add terms with options such as --extinction-rate "size".')
    if extra:
        command.error('fit takes a family, one formula in quotes, such as "phi ~ time, p ~ 1", and a file.')
    return args


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    # Abbreviations would stop working when a later release adds an option.
    look = {"epilog": _EXAMPLES, "formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
    top = _Parser(prog="cmrmodels", description="Capture-mark-recapture and occupancy models.", **look)  # type: ignore[arg-type]
    top.add_argument("--version", action="version", version=f"cmrmodels {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="{fit,compare,rates}")
    for name, purpose in {"fit": "Fit one model.", "compare": "Fit several models and rank them by AICc."}.items():
        command = commands.add_parser(name, help=purpose, description=purpose, **look)  # type: ignore[arg-type]
        command.usage = f"%(prog)s FAMILY FORMULA {'[FORMULA ...] ' * (name == 'compare')}DATA [options]"
        command.add_argument(
            "family", help="such as CJS, Pradel, BirthDeath, Multistate, KnownFate, Occupancy or Closed"
        )
        each = "one for each model, " * (name == "compare")
        count = 1 if name == "fit" else "+"
        command.add_argument("formula", nargs=count, help=f'{each}in quotes, such as "phi ~ time, p ~ 1"')  # type: ignore[arg-type]
        _data_options(command)
        _model_options(command, name == "fit")
        _output_options(command)
    purpose = "Origination, extinction and sampling rates of fossils, from the recommended model."
    command = commands.add_parser("rates", help=purpose, description=purpose, **look)  # type: ignore[arg-type]
    command.usage = "%(prog)s DATA [options]"
    command.set_defaults(family="BirthDeath", formula=[])
    _data_options(command)
    _rate_options(command)
    _output_options(command)
    return top, commands.choices


def _data_options(command: argparse.ArgumentParser) -> None:
    command.add_argument("data", help="a MARK .inp file, a CSV, TSV or Excel table, or with --rank occurrences")
    add = command.add_argument_group("reading the data").add_argument
    add("--groups", action="append", metavar="[NAME=]A,B", help="the frequency columns; repeat for each factor")
    add("--covariates", type=_names, metavar="A,B", help="the names of the covariate columns")
    add("--occasions", metavar="N|PREFIX|A,B", help="the number of occasions, or their columns")
    add("--sheet", help="the sheet of a workbook")
    add("--encoding", help="such as cp1250, if it is neither Unicode nor Windows-1252")
    add("--decimal", metavar="MARK", help="the decimal mark, if the file does not show it")
    add("--time-data", metavar="FILE", help="a table with a row for each occasion")
    add("--times", type=_names, metavar="COLUMN|A,B", help="the occasions' labels, or their column in --time-data")
    add("--intervals", type=_names, metavar="COLUMN|1,2", help="the lengths between occasions, likewise")
    add("--seasons", type=_names, metavar="COLUMN|1,1,2", help="each occasion's season, likewise")
    add("--varying", type=_names, metavar="A,B", help="prefixes of columns such as date1, date2, ...")
    add("--states", type=_names, metavar="A,B|COLUMN", help="the states; with --rank, the column that has them")
    add("--unknown", metavar="SYMBOL", help="what stands for an encounter of unknown state")
    add("--day-one", metavar="MM-DD", help="the first day of the season, for nests with dates")
    add("--living", metavar="COLUMN|FILE|none", help="the taxa that are alive today; a file has a name on each line")
    add = command.add_argument_group("places, for the spatial families").add_argument
    add("--detectors", metavar="FILE", help="a table of the detectors, or secr's trap file")
    add("--detector", choices=["multi", "single", "proximity", "count"], help="their type")
    add("--usage", metavar="FILE", help="a table of their effort on each occasion")
    add("--mask", metavar="FILE", help="a table of the cells where a centre can be")
    add("--cell-area", type=float, metavar="AREA", help="of each of those, in hectares")
    add("--buffer", type=float, metavar="LENGTH", help="in place of --mask: how far the mask reaches")
    add("--spacing", type=float, metavar="LENGTH", help="the side of its cells; with --rank, that of the cells in km")
    add("--coordinates", choices=["metres", "degrees"], help="where the numbers could be either")
    add = command.add_argument_group("binning fossil occurrences").add_argument
    add("--rank", help="bin a Paleobiology Database download at this rank, such as genus")
    add("--bins", metavar="LEVEL|AGES|FILE", help="stage (default), epoch, period, era, boundaries in Ma, or a table")
    add("--rule", help="auto (default), name, contained, majority or midpoint")
    add("--oldest", metavar="NAME|MA", help="the first bin")
    add("--youngest", metavar="NAME|MA", help="the last bin")
    add("--several", help="for a taxon in two states: majority (default), widespread, unknown or raise")
    add("--uncertain", choices=["keep", "drop"], help="what to do with names that have cf., aff. or ? (default: keep)")
    add("--trace-taxa", choices=["keep", "drop"], help="what to do with trace fossils (default: keep)")
    add("--form-taxa", choices=["keep", "drop"], help="what to do with form taxa (default: keep)")


def _model_options(command: argparse.ArgumentParser, single: bool) -> None:
    add = command.add_argument_group("the model").add_argument
    add("--link", type=_pair, action="append", metavar="PARAM=LINK", help="such as phi=cloglog; may be repeated")
    add("--fixed", type=_pair, action="append", metavar="PARAM[:WHERE]=VALUE", help="p=1, p:1984=0, psi:state=A,to=B=0")
    add("--missing", choices=["raise", "drop"], help="what to do about missing covariates (default: raise)")
    add("--mixtures", type=int, metavar="N", help="the number of latent classes")
    add("--detection", metavar="SHAPE", help="halfnormal or exponential, perhaps after hazard_")
    add("--c-hat", type=float, metavar="C", help="inflate variances by C, and rank by QAICc")
    if single:
        add("--restarts", type=int, metavar="N", help="the number of further starting points")
        add("--maxiter", type=int, metavar="N", help="the most Newton steps from each")


def _rate_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the model").add_argument
    for rate in ("origination", "extinction", "sampling"):
        add(f"--{rate}-rate", metavar="TERMS", help=f'more terms for {rate}, such as "sealevel + size"')
    add("--waning", choices=["yes", "no"], help="whether taxa wax and wane (default: a test decides)")
    add("--method", choices=["laplace", "mcmc"], help="approximate (default), or exact and slow")
    add("--seed", type=int, metavar="N", help="of the draws (default: 0)")
    add("--missing", choices=["raise", "drop"], help="what to do about missing covariates (default: raise)")


def _output_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("output").add_argument
    add("--estimates", type=_names, metavar="A,B", help="parameters or derived quantities to report and to plot")
    add("--periods", type=int, metavar="N", help="the days of nest_success, or the periods of survival_over")
    add("--alpha", type=float, default=0.05, help="0.05 (default) gives 95%% intervals")
    add("--format", choices=["text", "csv", "json", "latex", "html"], help="by default from --output, or else text")
    add("-o", "--output", metavar="FILE", help="write here instead of to standard output")
    add("--plot", metavar="FILE", help="write a figure: .png, .pdf or .svg")
    add("--save", metavar="FILE", help="save the result for cmrmodels.load()")
    add("--overwrite", action="store_true", help="replace files that exist")
    add("--traceback", action="store_true", help="show where an error arose")
