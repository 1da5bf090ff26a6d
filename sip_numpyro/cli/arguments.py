"""The flags of the command, and its entry point."""

import argparse
import csv
import io
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from ..families.options import COVARIANCES, SHAPES
from ..system.messages import for_command
from ..system.version import __version__
from .folder import CHECKPOINT

TYPES = {"rounded": "ratings or other whole scores", "count": "counts", "categorical": "categories"}
SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}


def _limit(text: str) -> tuple[str, tuple[float | None, float | None]]:
    name, _, ends = text.rpartition("=")
    try:
        floor, ceiling = (float(end) if end.strip() else None for end in ends.split(":"))
    except ValueError:
        name = ""
    if not name:
        raise argparse.ArgumentTypeError(
            f"write NAME=FLOOR:CEILING, such as cd4=:7.5 or lead=0.1:, not {text!r}"
        )
    return name, (floor, ceiling)


def _named(convert: Callable[[str], Any], text: str) -> tuple[str, Any]:
    name, _, value = text.rpartition("=")
    try:
        return name, convert(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"write NAME=NUMBER, such as agree=0.2, not {text!r}") from None


def _levels(text: str) -> tuple[str, list[str]]:
    name, _, order = text.partition("=")
    if not (name and order):
        raise argparse.ArgumentTypeError(
            f"write NAME=LOWEST,...,HIGHEST, such as pain=low,high, not {text!r}"
        )
    return name, next(csv.reader([order], skipinitialspace=True))


def _sizes(text: str) -> int | range:
    try:
        first, *last = map(int, text.split(":", 1))
    except ValueError:
        raise argparse.ArgumentTypeError(f"write a number, or a range such as 1:6, not {text!r}") from None
    if last and not 1 <= first <= last[0]:
        raise argparse.ArgumentTypeError(f"a range runs upwards from 1 or more, such as 1:6, not {text!r}")
    return range(first, last[0] + 1) if last else first


def _add_file_flags(parser: argparse.ArgumentParser, chooses_columns: bool = True) -> None:
    add = parser.add_argument_group("reading the file; by default all of this is detected").add_argument
    missing = "further spellings or codes of a missing value; NAME= alone keeps NA or - as a level there"
    add("--na", metavar="[NAME=]TEXT", help=missing, **SEVERAL)
    if chooses_columns:
        add("--columns", metavar="NAME", help="the columns to cluster", **SEVERAL)
        add("--exclude", metavar="NAME", help="columns to leave out", **SEVERAL)
        for kind, meaning in TYPES.items():
            add(
                f"--{kind}",
                metavar="NAME",
                help=f"take these columns as {meaning}, and cluster any that have no other role",
                **SEVERAL,
            )
        ratings = "cluster these columns too, as ratings whose words have this order"
        add("--levels", type=_levels, metavar="NAME=LOWEST,...,HIGHEST", help=ratings, **SEVERAL)
        add(
            "--known-labels",
            metavar="NAME",
            help="a column that names the cluster of some rows, and is else empty",
        )
        add("--frequencies", metavar="NAME", help="a column that says how many times each row was observed")
    add("--encoding", help="such as cp1250")
    add(
        "--delimiter",
        type=lambda text: "\t" if text in ("tab", "\\t") else text,
        help="a character, or 'tab'",
    )
    add("--decimal", choices=[".", ","], metavar="MARK", help=". or ,")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a line names the columns")
    add("--sheet", help="the sheet of a workbook")


def _add_model_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the model").add_argument
    add("--auto", action="store_true", help="choose the settings below that suit the columns, and say why")
    add("--family", choices=["gaussian", *SHAPES], help="the clusters' shape (default: gaussian)")
    add(
        "--limits",
        type=_limit,
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=FLOOR:CEILING",
        help="cells at or past these, such as <5, are censored; either may be empty",
    )
    steps = "the step in which values were recorded, such as agree=0.2"
    add("--resolution", type=partial(_named, float), metavar="[NAME=]STEP", help=steps, **SEVERAL)
    scales = "model a column on another scale: log, log1p, sqrt or logit, such as bili=log"
    add("--transforms", type=partial(_named, str), metavar="[NAME=]TRANSFORM", help=scales, **SEVERAL)
    add(
        "--num-components",
        type=_sizes,
        metavar="N[:M]",
        help="fix the number of components, or compare N to M (default: learned)",
    )
    add("--max-components", type=int, help="the most components there can be (default: 20)")
    add("--rate", type=float, default=3.0, help="of the prior on the number of components (default: 3)")
    add(
        "--size-prior", choices=["geometric", "poisson", "sparse"], default="sparse", help="(default: sparse)"
    )
    add("--no-symmetric", dest="symmetric", action="store_false", help="the last weight does not repel")
    add("--alpha", type=float, default=1.0, help="concentration of the weights (default: 1)")
    add("--gamma", type=float, help="fix the repulsion of the weights (default: learned)")
    add("--zeta", type=float, help="repulsion of the means (default: 0.1)")
    add("--rho", type=float, help="in place of --zeta: zeta = rho * gamma")
    add("--covariance", choices=list(COVARIANCES), help="diagonal suits many columns (default: full)")
    add("--cov-scale", type=float, help="fix the scale of the covariances' prior (default: learned)")
    add("--cov-df", type=float, help="its degrees of freedom")
    add(
        "--no-standardize",
        dest="standardize",
        action="store_false",
        help="apply the prior to the raw columns",
    )
    add(
        "--missing",
        choices=["impute", "error"],
        default="impute",
        help="what to do with missing values (default: impute)",
    )


def _add_run_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the run").add_argument
    for flag, default in {"--num-chains": 4, "--num-samples": 1000}.items():
        add(flag, type=int, default=default, metavar="N", help="(default: %(default)s)")
    add("--num-warmup", type=int, metavar="N", help="draws to discard (default: until the chains agree)")
    add("--sweeps-per-draw", type=int, metavar="N", help="thinning (default: until the chains agree)")
    add("--time-limit", type=float, metavar="SECONDS", help="stop sampling then, and report the draws so far")
    add("--quiet", action="store_true", help="no progress bar")


def _add_cluster_flags(parser: argparse.ArgumentParser, is_saved: bool) -> None:
    add = parser.add_argument_group("the clusters").add_argument
    loss = "that the partition minimises (default: each row goes to its most probable cluster)"
    add("--loss", choices=["binder", "vi"], help=loss)
    merge = "join the components that make one shape, or join them until N clusters are left"
    add("--merge", type=int, nargs="?", const=True, default=False, metavar="N", help=merge)
    if is_saved:
        names = "a name for each cluster in turn; or pairs such as 2=low 0=high, whose order is the new order"
        add("--names", metavar="[CLUSTER=]NAME", help=names, **SEVERAL)
        add(
            "--order",
            metavar="CLUSTER",
            help="all clusters, by name or number, in the order to show them",
            **SEVERAL,
        )


def _add_report_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the results; the columns named here are not clustered").add_argument
    add("--out", type=Path, metavar="DIR", help="the folder for the results")
    add("--overwrite", action="store_true", help="replace earlier results in that folder")
    add("--outcomes", metavar="NAME", help="columns to estimate for each cluster", **SEVERAL)
    odds = (
        "columns for which to give odds ratios of membership; name codes such as 1, 2, 3 in --categorical too"
    )
    add("--predictors", metavar="NAME", help=odds, **SEVERAL)
    add("--reference", metavar="CLUSTER", help="the cluster with which those compare (default: the first)")
    add("--weights", metavar="NAME", help="a column of survey weights")
    add("--prob", type=float, help="the mass of the intervals (default: 0.9)")


def _add_saved_commands(add_parser: Callable[..., argparse.ArgumentParser]) -> None:
    report = add_parser("report", help="write the results of a saved fit again, with names, weights and more")
    predict = add_parser("predict", help="assign the rows of a new file to the clusters of a saved fit")
    for parser, name in ((report, "report"), (predict, "predict")):
        parser.add_argument("posterior", type=Path, metavar="POSTERIOR", help="a posterior.nc")
        parser.set_defaults(command=f"saved:{name}")
    report.add_argument("--file", type=Path, help="the fitted file, if it has moved or has gained columns")
    predict.add_argument("file", type=Path, metavar="FILE")
    predict.add_argument(
        "--out", type=Path, metavar="CSV", required=True, help="the rows with their clusters"
    )
    predict.add_argument("--overwrite", action="store_true", help="replace that file")
    _add_report_flags(report)
    for kind, meaning in {"categorical": "levels", "rounded": "numbers"}.items():
        words = f"take these outcomes or predictors as {meaning}"
        report.add_argument(f"--{kind}", metavar="NAME", help=words, **SEVERAL)
    for parser in (report, predict):
        _add_cluster_flags(parser, is_saved=True)
        _add_file_flags(parser, chooses_columns=False)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "sip-numpyro", description="Bayesian clustering with repulsive mixtures."
    )
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    demo = subparsers.add_parser("demo", help="cluster the Palmer penguins")
    demo.add_argument("--figure", type=Path, help="where to save the overview (default: a new sip-demo.png)")
    demo.set_defaults(command="demo:demo")
    fit = subparsers.add_parser(
        "fit", help="cluster the rows of a CSV, TSV, xlsx, Parquet, SPSS or Stata file"
    )
    fit.add_argument("file", type=Path, metavar="FILE")
    fit.add_argument(
        "--dry-run", action="store_true", help="only show how the file is read, and check the settings"
    )
    fit.set_defaults(command="preparation:fit_file")
    _add_saved_commands(subparsers.add_parser)
    checker = subparsers.add_parser(
        "check", help="check the installation, such as on a GPU, in a few minutes"
    )
    checker.add_argument("--rows", type=int, default=100_000, help="of the timed fit (default: 100000)")
    checker.set_defaults(command="check:check")
    for subparser in (demo, fit, checker):
        subparser.add_argument("--seed", type=int, default=0, help="(default: 0)")
    _add_report_flags(fit)
    _add_file_flags(fit)
    _add_model_flags(fit)
    _add_run_flags(fit)
    _add_cluster_flags(fit, is_saved=False)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    arguments.words = list(sys.argv[1:] if argv is None else argv)
    # JAX would take three quarters of a GPU's memory, which another process may be using.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a column's name must not crash a legacy console
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(
                f"warning: {for_command(message)}", file=sys.stderr
            )
            # Imported only now, so that --help does not wait for JAX.
            resolve_name(f"{__package__}.{arguments.command}")(arguments)
    except (ValueError, OSError, MemoryError, ImportError) as error:
        print(f"error: {for_command(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        is_saved = getattr(arguments, "out", None) and (arguments.out / CHECKPOINT).exists()
        rest = (
            "The run so far is saved, and the same command resumes it." if is_saved else "Nothing was saved."
        )
        print(f"\nInterrupted. {rest}", file=sys.stderr)
        return 130
    return 0
