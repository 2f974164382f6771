"""The command's arguments. Nothing heavy is imported here, so that help is instant."""

import argparse
import re
from typing import Any, NoReturn

from jaxpoisson import __version__


class _Parser(argparse.ArgumentParser):
    """An argument parser that accepts no abbreviated options, and reports an error in one line."""

    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break once another option began the same way.
        options["allow_abbrev"] = False
        super().__init__(**options)

    def error(self, message: str) -> NoReturn:
        """Print the message without the usage text, and exit with status 2."""
        self.exit(2, f"jaxpoisson: error: {message}. See {self.prog} --help.\n")


def parser() -> argparse.ArgumentParser:
    """Return the parser of the command line, with the subcommands fit, predict and demo."""
    top = _Parser(prog="jaxpoisson", description="Random fields for counts in space and time.")
    top.add_argument("--version", action="version", version=f"jaxpoisson {__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    fit = commands.add_parser("fit", help="fit a survey and print the summary")
    fit.add_argument("file", metavar="FILE", help="CSV, TSV, xlsx or Parquet")
    fit.add_argument("--formula", required=True, help='the counts and covariates: "count ~ depth"')
    fit.add_argument("--save", metavar="FIT", help="write the fit, for predict")
    fit.add_argument("--plot", metavar="IMAGE", help="write the diagnostic panel: png, pdf or svg")
    fit.add_argument("--json", action="store_true", help="print JSON in place of the summary")
    _add_model(fit)
    _add_reading(fit)

    predict = commands.add_parser("predict", help="predict the counts at the rows of a file")
    predict.add_argument("fit", metavar="FIT", help="from fit --save")
    predict.add_argument("file", metavar="FILE", help="the new places, with their covariates")
    predict.add_argument("--level", type=float, default=0.9, help="of the intervals (0.9)")
    predict.add_argument(
        "--exceed",
        type=float,
        action="append",
        default=[],
        metavar="COUNT",
        help="add the probability of more than this; may be repeated",
    )
    predict.add_argument(
        "--parameter-error", action="store_true", help="allow for the coefficients' errors"
    )
    _add_totals_and_draws(predict)
    predict.add_argument("--output", metavar="CSV", help="write to a file instead of printing")
    _add_reading(predict)

    demo = commands.add_parser("demo", help="fit black oak in Lansing Woods and draw maps")
    demo.add_argument("--plot", metavar="IMAGE", default="blackoak.png", help="(blackoak.png)")
    return top


def _add_model(command: argparse.ArgumentParser) -> None:
    """Add the options that choose the model and its estimation to the fit subcommand.

    An option that is not given stays out of the namespace, and so keeps the default of
    `jaxpoisson.fit`.
    """
    model = command.add_argument_group("model", argument_default=argparse.SUPPRESS)
    add = model.add_argument
    add("--coords", type=_names, metavar="X,Y", help="one to three columns (x,y)")
    add("--time", metavar="COLUMN", help="numbers or dates, for a space-time model")
    add("--spatiotemporal", help="iid or ar1: a field that lasts, and one that changes with time")
    add("--share-scale", action=argparse.BooleanOptionalAction, help="between those two (yes)")
    add("--exposure", metavar="COLUMN", help="area or effort, which multiplies the rate")
    add("--trials", metavar="COLUMN", help="the number of trials, for the binomial family")
    add("--metric", help="euclidean; or great_circle or chordal, for longitude,latitude")
    add("--family", help="poisson, negbin, zip, zinb, binomial, hurdle_*, truncated_*, ...")
    add("--dependence", help="renewal, copula or lognormal")
    add("--zero-formula", metavar="FORMULA", help='covariates of the excess zeros: "~ depth"')
    add("--dispersion-formula", metavar="FORMULA", help='covariates of the shape: "~ gear"')
    add("--kernel", help="exponential, matern32, matern52, matern, askey, wendland, cauchy, ...")
    add("--fixed", type=_values, action="extend", metavar="NAME=VALUE,...", help="such as nugget=0")

    add = command.add_argument_group("estimation", argument_default=argparse.SUPPRESS).add_argument
    add("--max-distance", type=float, metavar="D", help="use the pairs up to this far apart")
    add("--max-lag", type=_lag, metavar="LAG", help="and in time: a number, or such as 14D")
    add("--neighbors", type=int, metavar="K", help="use each site's nearest K (16, or 8)")
    add("--method", help="pairwise, vecchia, gee, gaussian_pairwise, gaussian_ml or ml")
    add("--calibrate", action=argparse.BooleanOptionalAction, help="the predictor (with gee)")
    add("--start", type=_values, action="extend", metavar="NAME=VALUE,...", help="start values")
    add("--se", help="auto, sandwich, subsampling, bootstrap or none")
    add("--replicates", type=int, metavar="N", help="simulated fields for the standard errors")
    add("--draws", type=int, metavar="N", help="for a simulated full likelihood (128)")
    add("--tolerance", type=float, help="of the gradient (1e-7)")
    add("--max-steps", type=int, metavar="N", help="of the optimiser (500)")
    add("--seed", type=int, help="of all simulation (0)")


def _add_totals_and_draws(command: argparse.ArgumentParser) -> None:
    """Add predict's options for totals, for local means and for conditional simulation."""
    add = command.add_argument_group("totals").add_argument
    add("--total", action="store_true", help="predict the sum over the rows")
    add("--by", type=_names, metavar="COLUMN,...", help="a sum for each group, such as each year")
    add("--relative-to", metavar="GROUP", help="divide by this group of --by, within any strata")
    add("--units", metavar="COLUMN", help="the number of sample-sized plots in each row's cell")

    add = command.add_argument_group("local means").add_argument
    add("--mean", action="store_true", help="predict the local mean in place of a new count")
    add("--kind", help="of mean: presence, positive, rate or relative_risk")
    add("--center-of-gravity", type=_names, metavar="X,Y", help="the mean position of individuals")
    add("--trend", metavar="TIME", help="the proportional change of the total in a unit of time")

    add = command.add_argument_group("conditional simulation").add_argument
    add("--draws", type=int, metavar="N", help="add N joint draws, given the observed counts")
    add("--approximate", action="store_true", help="draw without Markov chains, for huge counts")
    add("--sweeps", type=int, metavar="N", help="the length of each chain (800)")
    add("--seed", type=int, help="of the draws (0)")


def _add_reading(command: argparse.ArgumentParser) -> None:
    """Add the options of `read_survey`, such as --sheet and --decimal, to a subcommand."""
    add = command.add_argument_group("what the file leaves open").add_argument
    add("--sheet", help="the worksheet")
    add("--encoding", help="such as cp1250")
    add("--delimiter", help="the character between cells")
    add("--decimal", help="the decimal mark: . or ,")
    add("--dayfirst", action="store_const", const=True, help="01/02/2024 is in February")
    add("--monthfirst", action="store_const", const=False, dest="dayfirst", help="or in January")
    add(
        "--missing",
        action="append",
        default=[],
        metavar="CODE",
        help="such as -999; may be repeated",
    )


def _names(text: str) -> tuple[str, ...]:
    """Split a list of names at its commas: "lon, lat" gives ("lon", "lat")."""
    return tuple(name.strip() for name in text.split(","))


def _values(text: str) -> list[tuple[str, float]]:
    """Parse parameter values: "nugget=0,scale=50" gives [("nugget", 0.0), ("scale", 50.0)]."""
    try:
        # A coefficient's name can hold commas and equals signs of its own.
        items = [item.rpartition("=") for item in re.split(r"(?<=[\d.]),(?![^(\[]*[)\]])", text)]
        return [(name.strip(), float(value)) for name, _, value in items]
    except ValueError:
        raise argparse.ArgumentTypeError(f"write it as nugget=0,scale=50, not {text!r}") from None


def _lag(text: str) -> float | str:
    """Return a time lag as a float, or unchanged if it is no number, as the duration "14D" is."""
    try:
        return float(text)
    except ValueError:
        return text
