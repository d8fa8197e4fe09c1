"""The commands and their flags."""

import argparse
from typing import Any

from daejax import __version__
from daejax.cli import commands
from daejax.cli.data_flags import add_data_flags, pair
from daejax.cli.demo import demo
from daejax.cli.filter_flags import add_method_flags
from daejax.cli.frequency_flags import add_sweep_flags
from daejax.cli.spellings import ESTIMATE_FLAGS, FIT_FLAGS, AdvisingParser
from daejax.numerics.optimize.external import NAMES

_ESTIMATES = {
    "smooth": "from all the samples",
    "filter": "from the samples up to each time",
    "predict": "from earlier samples only",
    "simulate": "from the inputs alone",
}
_STATUS = (
    "Exit status: 0 done, 1 the fit did not converge, 2 a mistake in the call, the model or "
    "the data."
)


def parser() -> argparse.ArgumentParser:
    """The parser of every command. Its result has the function to run in `command`."""
    top = AdvisingParser(
        prog="daejax",
        description="Fit differential-algebraic equations with noise to data. Try: daejax demo",
        epilog=_STATUS,
    )
    top.add_argument("--version", action="version", version=f"daejax {__version__}")
    choices = top.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, function: Any, text: str, example: str = "") -> AdvisingParser:
        epilog = f"Example: daejax {name} {example}" if example else None
        description = f"{text[0].upper()}{text[1:]}."
        each = choices.add_parser(
            name, help=text, description=description, epilog=epilog, allow_abbrev=False
        )
        each.set_defaults(command=function, name=name)
        return each

    command("demo", demo, "simulate a generator, fit it, and show the true values beside the fit")
    check = command(
        "check",
        commands.check,
        "show the index, the states and what can be estimated",
        "house.toml",
    )
    check.add_argument("model", metavar="MODEL", help="a model file in TOML")
    _fit_flags(
        command(
            "fit", commands.fit, "estimate the parameters", "house.toml house.csv --save fit.json"
        )
    )
    compare = command(
        "compare", commands.compare, "tabulate AIC and BIC of saved fits", "one.json two.json"
    )
    compare.add_argument("fits", metavar="FIT", nargs="+", help="saved fits of the same data")
    for name, text in _ESTIMATES.items():
        text = f"estimate every variable {text}, as CSV"
        _estimate_flags(
            command(name, commands.estimate, text, "fit.json house.csv > variables.csv"), name
        )
    top.commands = list(choices.choices)
    return top


def _fit_flags(fit: AdvisingParser) -> None:
    add, fit.spellings = fit.add_argument, FIT_FLAGS
    add("model", metavar="MODEL", help="a model file in TOML")
    add(
        "data",
        metavar="DATA",
        nargs="+",
        help="data files, one experiment each; - is standard input",
    )
    add("--each", action="store_true", help="one fit for each file or experiment, not one for all")
    add("--save", metavar="FIT.json", help="save the fit with its model")
    add("--plot", metavar="FILE", help="draw the data beside the model (.png, .pdf, .svg)")
    add("--diagnose", action="store_true", help="also test the innovations")
    add(
        "--start",
        metavar="NAME=VALUE",
        type=_setting,
        action="append",
        help="start an unknown here",
    )
    add(
        "--fix", metavar="NAME=VALUE", type=_setting, action="append", help="make a parameter known"
    )
    add(
        "--starts", metavar="N", type=int, default=1, help="search from N starts, and keep the best"
    )
    add("--optimizer", choices=NAMES, help="default: chosen by the kind and size of the fit")
    add("--max-steps", metavar="N", type=int, help="default: 1000")
    add("--burn-in", metavar="N", type=int, default=0, help="condition on the first N samples")
    add("--huber", metavar="C", type=float, help="resist innovations beyond C deviations")
    add(
        "--outliers", metavar="P", type=float, help="the probability of a gross error, such as 0.02"
    )
    add_method_flags(fit)
    add_data_flags(fit)
    add_sweep_flags(fit)


def _estimate_flags(each: AdvisingParser, name: str) -> None:
    add, each.spellings = each.add_argument, ESTIMATE_FLAGS
    add("fit", metavar="FIT", help="a saved fit, or a model file to use at its own values")
    add("data", metavar="DATA", nargs="+", help="data files; - is standard input")
    add("--variables", metavar="NAME", nargs="+", help="only these variables")
    add("--at", metavar="TIME", nargs="+", type=float, help="at these times, not at the samples")
    add("--plot", metavar="FILE", help="also draw the estimates")
    add(
        "--parameter-uncertainty",
        action="store_true",
        help="include the uncertainty of the fitted parameters in the deviations",
    )
    add("--outliers", metavar="P", type=float, help="as for fit; default: that of the fit")
    if name == "predict":
        add("--steps", metavar="N", type=int, default=1, help="how many samples ahead; default: 1")
    add_method_flags(each)
    add_data_flags(each)


def _setting(text: str) -> tuple[str, float]:
    name, value = pair(text)
    try:
        return name, float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{value!r} is not a number. Write, say, R=2.5") from None
