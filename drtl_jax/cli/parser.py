"""The commands and their flags. Nothing heavy is imported here, so --help is quick."""

import argparse
import contextlib
import csv
from collections.abc import Callable
from typing import Any, NoReturn, get_args

from drtl_jax import __version__
from drtl_jax.options import OPTIONS, MethodName


def whole_number(text: str) -> int:
    """Also takes 500.0 and 1e+05, as R writes them."""
    with contextlib.suppress(ValueError):
        return int(text)
    with contextlib.suppress(ValueError):
        if float(text).is_integer():
            return int(float(text))
    raise argparse.ArgumentTypeError(f"'{text}' is not a whole number")


def named_values(text: str) -> tuple[str, list[str]]:
    """NAME=V1,V2 as words, none of which is evaluated. Backticks may quote the name, and double quotes a value."""
    name, _, values = text[1:].partition("`=") if text.startswith("`") else text.partition("=")
    try:
        words = [word.strip() for word in next(csv.reader([values], skipinitialspace=True, strict=True))]
    except csv.Error:
        words = []
    if not (name.strip() and words and all(words)):
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=V1,V2, as in sleep=6,7,8")
    return name.strip(), words


def named_text(text: str) -> tuple[str, str]:
    name, _, label = text[1:].partition("`=") if text.startswith("`") else text.partition("=")
    if not (name.strip() and label.strip()):
        raise argparse.ArgumentTypeError(f'{text!r} is not NAME=TEXT, as in "bmi=Body mass index"')
    return name.strip(), label.strip()


FILE_FLAGS: dict[str, dict[str, Any]] = {
    "encoding": {"metavar": "NAME", "help": "such as cp1250"},
    "separator": {"metavar": "CHAR", "help": "such as ';', tab or space"},
    "decimal": {"choices": [".", ","], "metavar": "MARK", "help": "the decimal mark: . or ,"},
    "header_line": {"type": whole_number, "metavar": "N", "help": "the line of column names, counted from 1"},
    "skip_rows": {"type": whole_number, "metavar": "N", "help": "rows under the header to leave out; 0 keeps all rows"},
    "sheet": {"metavar": "NAME", "help": "which sheet, zip member, SAS data set or RData frame"},
    "na_values": {"action": "append", "metavar": "WORD", "help": "another word or code for missing; repeatable"},
    "text": {"action": "append", "metavar": "COLUMN", "help": "keep a column as text; repeatable"},
    "codes": {"action": "store_true", "default": None, "help": "use Stata's or SPSS's codes, not their labels"},
}
SURVEY_FLAGS: dict[str, dict[str, Any]] = {
    "weights": {"metavar": "COLUMN", "help": "sampling weights"},
    "strata": {"metavar": "COLUMN"},
    "cluster": {"metavar": "COLUMN", "help": "primary sampling units"},
    "subpopulation": {"metavar": "CONDITION", "help": 'the rows to analyse, such as "age >= 16"'},
    "single_cluster": {"choices": ["error", "adjust", "certainty"], "help": "for a stratum with one cluster"},
    "shared_clusters": {"choices": ["yes", "no"], "help": "whether an id means the same cluster in each sample"},
}
_PER_SAMPLE = "Write --source-FLAG or --target-FLAG to set one sample alone, as in {}."
_EXAMPLES = {
    "fit": """
  drtl fit "obese ~ sleep + age + sex" source.csv target.dta --odds-ratios --report report.html
  drtl fit "relapse ~ histology + age" cohort.csv                  # only some rows have histology
  drtl fit "obese ~ sleep + age" 2016.csv 2018.csv target.csv      # two sources
  drtl fit "obese ~ sleep + age" both.xlsx --target-rows "wave == 2001" --compare --bootstrap 500
  drtl fit "obese ~ sleep + age" a.xpt b.xpt --weights WT --strata STRATUM --cluster PSU --json
  drtl fit "obese ~ sleep + age" a.csv b.csv --marginal-effects sleep --marginal-means sleep=6,8 --plot sleep.png""",
    "exchange": """
  drtl exchange "obese ~ sleep + age" target.csv --role target --send 1.json
  drtl exchange "obese ~ sleep + age" source.csv --role source --received 1.json --send 2.json
  drtl exchange "obese ~ sleep + age" target.csv --role target --received 2.json --send 3.json
  drtl exchange "obese ~ sleep + age" source.csv --role source --received 3.json --send 4.json
  drtl exchange "obese ~ sleep + age" target.csv --role target --received 4.json --report report.html""",
    "demo": """
  drtl demo
  drtl demo nhanes --compare --report nhanes.html""",
    "simulate": """
  drtl simulate --output results.csv --plot results.png
  drtl simulate --configurations I II III --rows 1500 3000 --bootstrap 500    # the paper's protocol""",
    "validate": """
  drtl validate "obese ~ hdl + energy + female" data.csv --target "age >= 65" --mask hdl""",
}
_SUMMARIES = {
    "fit": "estimate the target's regression from data files",
    "exchange": "take one site's step in a fit of two sites that share only sums",
    "demo": "fit a simulated sample, or the paper's NHANES analysis",
    "simulate": "run the paper's simulation",
    "validate": "mask a measured covariate, and see how well it is recovered",
}
_MOST_NEEDED = {
    "fit": """

  drtl fit "died ~ smoking + bmi + age" source.csv target.csv --exposure smoking --report report.html

The source comes first. What the formula names and the target lacks is the missing covariate, X.
Most analyses need only these flags:

  --report FILE.html     write a page with the estimates, Table 1, the checks and a draft of the methods
  --exposure VARIABLE    make that page about this covariate
  --odds-ratios          show ratios in place of their logs
  --impute-gaps 20       keep the rows that have gaps in other covariates
  --describe FILE        write Table 1 as .csv, .tex or .md
  --table FILE           write the results table likewise

All the flags follow."""
}
_FORMATS = "CSV, TSV, Excel, ods, Parquet, Feather, R, SAS, Stata or SPSS, compressed or not; - reads stdin"
_FORMULA = 'such as "y ~ x + age"; it is Python code, so take it only from someone you trust'


# The options whose flag gives their value as it is. --missing is not for every command.
MODEL_OPTIONS = [name for name, option in OPTIONS.items() if option.argument and name != "missing_covariates"]


def _add_option(add: Callable[..., Any], name: str) -> None:
    add(OPTIONS[name].flag, **(OPTIONS[name].argument or {}))


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See '{self.prog} --help'.\n")


def build_parser() -> argparse.ArgumentParser:
    # No abbreviations: a flag added later would make one ambiguous, and break the scripts that use it.
    style: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
    parser = _Parser(
        prog="drtl",
        description="Regression in a target cohort that never measured a covariate, with help from a source that did.",
        epilog="examples:" + "".join("\n" + text.splitlines()[1] for text in _EXAMPLES.values()),
        **style,
    )
    parser.add_argument("--version", action="version", version=f"drtl-jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    usages = {
        "fit": "FORMULA [SOURCE ...] TARGET",
        "exchange": "FORMULA DATA --role ROLE [--received FILE] [--send FILE]",
        "demo": "[nhanes]",
        "validate": "FORMULA DATA --target CONDITION --mask X",
    }
    fit, exchange, demo, simulate, validate = (
        commands.add_parser(
            name,
            help=summary,
            description=summary[0].upper() + summary[1:] + "." + _MOST_NEEDED.get(name, ""),
            usage=f"drtl {name} {usages.get(name, '')} [options]".replace("  ", " "),
            epilog="examples:" + _EXAMPLES[name],
            **style,
        )
        for name, summary in _SUMMARIES.items()
    )

    fit.add_argument("formula", metavar="FORMULA", help=_FORMULA)
    fit.add_argument("source", metavar="SOURCE", help=f"a file with every variable: {_FORMATS}")
    fit.add_argument("target", metavar="TARGET", nargs="?", help="the last file; it lacks X in some or all rows")
    fit.add_argument("more", nargs="*", default=[], help=argparse.SUPPRESS)
    fit.add_argument("--target-rows", metavar="CONDITION", help='with one file: a 0/1 column, or such as "wave == 1"')
    _add_option(fit.add_argument, "missing_covariates")
    fit.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="leave Parquet folders on disk, and sum them on this Dask cluster, or 'local'",
    )
    _exchange(exchange)
    demo.add_argument(
        "data", nargs="?", choices=["simulated", "nhanes"], default="simulated", help="default: simulated"
    )
    validate.add_argument("formula", metavar="FORMULA", help=_FORMULA)
    validate.add_argument("data", metavar="DATA", help=f"a file with every variable: {_FORMATS}")
    validate.add_argument("--target", required=True, metavar="CONDITION", help='its rows, such as "age >= 65"')
    validate.add_argument(
        "--mask", required=True, action="extend", nargs="+", metavar="X", help="the covariate to hide"
    )
    _simulation(simulate)

    for command in (fit, exchange, demo, validate):
        _models(command)
    for command in (fit, demo):
        _inference(command)
        _for_a_paper(command)
        _marginal(command)
        _curves(command)
        group = command.add_argument_group("survey design", _PER_SAMPLE.format("--target-weights"))
        _add(group, SURVEY_FLAGS, per_sample=True)
        if command is fit:
            group.add_argument(
                "--source-design",
                action="append",
                nargs="+",
                metavar=("FILE", "FLAG=VALUE"),
                help="one source's whole design, as in a.csv weights=WT cluster=PSU; repeatable",
            )
    for command, per_sample in [(fit, True), (exchange, False), (validate, False)]:
        note = "These are worked out from the file unless given. " + ("\n" if per_sample else "")
        group = command.add_argument_group("files", note + _PER_SAMPLE.format("--source-decimal") * per_sample)
        _add(group, FILE_FLAGS, per_sample)
        group.add_argument("--letter-case", choices=["ignore", "keep"], help="for levels such as 'Male' and 'male'")
    for command in (fit, exchange, demo, simulate, validate):
        _output(command, report=command in (fit, exchange, demo))
    return parser


def _add(group: Any, flags: dict[str, dict[str, Any]], per_sample: bool) -> None:
    for name, settings in flags.items():
        group.add_argument("--" + name.replace("_", "-"), **settings)
        for sample in ("source", "target") if per_sample else ():
            group.add_argument(f"--{sample}-" + name.replace("_", "-"), **settings | {"help": argparse.SUPPRESS})


def _exchange(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("formula", metavar="FORMULA", help="the same at both sites, as are the flags for the models")
    add("data", metavar="DATA", help=f"this site's file: {_FORMATS}")
    add("--role", required=True, choices=["target", "source"], help="the target lacks a covariate, and begins")
    add("--received", metavar="FILE", help="the other site's last message")
    add("--send", metavar="FILE", help="where to write this site's message")
    add("--min-count", type=whole_number, default=11, metavar="N", help="the smallest cell allowed; default: 11")
    add(
        "--cells",
        choices=["pairs", "levels"],
        default="pairs",
        help="check each pair of columns for small cells, or only each level; default: pairs",
    )
    add("--missing", action="extend", nargs="+", metavar="X", help="default: those that the target lacks")
    _add(command.add_argument_group("this site's survey design"), SURVEY_FLAGS, per_sample=False)
    add = command.add_argument_group("at the last step").add_argument
    add("--compare", action="store_true", help="show IW, IMP and DR side by side")
    add("--diagnostics", action="store_true", help="show the checks that sums allow")
    add("--odds-ratios", "--exponentiate", action="store_true", help="exponentiate estimates and intervals")
    add("--alpha", type=float, default=0.05, help="default: 0.05, for 95%% intervals")
    command.set_defaults(target=None, target_rows=None)


def _models(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("models").add_argument
    for name in MODEL_OPTIONS:
        _add_option(add, name)
    add(
        "--impute-gaps",
        type=whole_number,
        metavar="COPIES",
        help="keep rows with scattered gaps in other covariates, by so many imputations, such as 20",
    )
    scores = ["probit", "gamma", "huber", "expectile", "quantile", "multinomial", "ordinal"]
    add("--score", choices=scores, metavar="NAME", help="in place of a link: " + ", ".join(scores))
    add("--tau", type=float, help="for the expectile and quantile scores; default: 0.5")
    add("--ratio-model", choices=["tilt", "logistic"], help="the density ratio; default: tilt")
    add("--ratio-formula", metavar="TERMS", help='default, or ".": the outcome and the other covariates')
    add("--known-ratio", metavar="COLUMN", help="a source column of known density ratios")
    models = ["gaussian", "log-gaussian", "bernoulli", "categorical", "tilting", "chain"]
    add(
        "--covariate-model",
        choices=models,
        metavar="NAME",
        help=", ".join(models) + "; default: by the covariate's type",
    )
    add("--covariate-formula", metavar="TERMS", help='default, or ".": the outcome and the other covariates')
    add("--variance-formula", metavar="TERMS", help="for a Gaussian model's variance")
    add("--learned", action="store_true", help="learn both models by cross-fitted scikit-learn defaults")
    add("--neural", action="store_true", help="learn both by cross-fitted neural networks")
    add("--folds", type=whole_number, metavar="K", help="for cross-fitting; default: 5")
    add("--repeats", type=whole_number, metavar="R", help="for cross-fitting; default: 1")
    add(
        "--nodes",
        type=whole_number,
        metavar="N",
        help="integrate by quadrature with N nodes; default: the best exact way",
    )
    add("--draws", type=whole_number, metavar="N", help="integrate by Monte Carlo with N draws")


def _inference(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("analysis").add_argument
    add("--method", choices=list(get_args(MethodName)), default="dr", help="default: dr, doubly robust")
    add("--write-weights", metavar="FILE.csv", help="for raking: the weights that repeat its estimates elsewhere")
    add("--compare", action="store_true", help="show IW, IMP and DR side by side")
    add("--odds-ratios", "--exponentiate", action="store_true", help="exponentiate estimates and intervals")
    add("--hazard-ratios", action="store_true", help="the same, for a Surv(time, event) outcome")
    add("--alpha", type=float, default=0.05, help="default: 0.05, for 95%% intervals")
    add("--bootstrap-weights", choices=["multinomial", "bayesian", "multiplier"])
    add("--interval", choices=["normal", "percentile", "basic", "simultaneous"], help="of the bootstrap")
    add("--diagnostics", action="store_true", help="check overlap and both working models")
    add("--sensitivity", action="store_true", help="vary the assumption over a default grid")
    add("--shift", type=float, nargs="+", metavar="S", help="or over these shifts of the covariate")
    add("--outcome-shift", type=float, nargs="+", metavar="S", help="and these shifts per unit of the outcome")
    add(
        "--shift-by",
        action="append",
        type=named_values,
        metavar="NAME=S1,S2",
        help="and these shifts per unit of a covariate, such as the exposure; repeatable",
    )
    add("--shifted-covariate", metavar="X", help="which to shift, if several are missing")


def _for_a_paper(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("for a paper").add_argument
    add("--exposure", metavar="VARIABLE", help="the covariate that the report is about")
    add("--describe", metavar="FILE", help="write Table 1 as .csv, .tex or .md")
    add("--table", metavar="FILE", help="write the results likewise, with labels and reference levels")
    add(
        "--labels",
        action="extend",
        nargs="+",
        type=named_text,
        metavar="NAME=TEXT",
        help='for these and the report, such as "bmi=Body mass index"; default: the files\' own',
    )


def _marginal(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("marginal effects and means, averaged over the target").add_argument
    add("--marginal-effects", action="append", metavar="VARIABLE", help="its average slope or contrasts; repeatable")
    add(
        "--marginal-means",
        action="append",
        type=named_values,
        metavar="NAME=V1,V2",
        help="the mean had everyone these values; repeatable, and crossed",
    )
    add(
        "--scale",
        choices=["difference", "ratio", "odds_ratio", "odds-ratio"],
        metavar="NAME",
        help="of the effects: difference, ratio or odds_ratio; default: difference",
    )
    add("--by", metavar="COLUMN", help="average within each group of this covariate")
    add(
        "--plot",
        metavar="FILE",
        help="draw the mean against the missing covariate, or the curves, as .png, .pdf or .svg",
    )
    add("--plot-against", metavar="VARIABLE", help="another covariate to draw it against, or which missing one")


def _curves(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("curves of a censored outcome, averaged over the target").add_argument
    times: dict[str, Any] = {"type": float, "nargs": "+", "metavar": "TIME"}
    add("--survival", **times, help="the chance of no event by these times")
    add("--cumulative-incidence", **times, help="for CompetingRisks(time, cause): the chance of each cause")
    add("--restricted-mean", **times, help="the mean time free of any event, up to this time")
    add("--at", action="append", type=named_values, metavar="NAME=V1,V2", help="had everyone these values; repeatable")
    add("--contrast", choices=["difference", "ratio"], help="compare the later values of --at with the first")


def _simulation(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    configurations = ["I", "II", "III", "IV"]
    add(
        "--configurations",
        nargs="+",
        choices=configurations,
        default=configurations,
        metavar="C",
        help="I to IV; default: all",
    )
    add("--rows", nargs="+", type=whole_number, default=[1500, 3000], metavar="N", help="default: 1500 3000")
    add("--replications", type=whole_number, default=200, metavar="N", help="default: 200")
    add(
        "--methods",
        nargs="+",
        choices=["ipw", "ptd", "dr", "iw", "imp"],
        metavar="M",
        help="default: ipw ptd iw imp dr",
    )
    add(
        "--membership",
        choices=["tables", "printed"],
        default="tables",
        help="the model behind the tables, or as printed",
    )
    add("--draws", type=whole_number, metavar="N", help="integrate by Monte Carlo with N draws; default: exactly")
    add("--workers", type=whole_number, default=1, metavar="N", help="processes to share the replications")
    add("--plot", metavar="FILE", help="write a .png, .pdf or .svg")


def _output(command: argparse.ArgumentParser, report: bool) -> None:
    add = command.add_argument_group("resampling and output").add_argument
    add("--bootstrap", type=whole_number, metavar="N", help="bootstrap standard errors from N replicates")
    add("--seed", type=whole_number, default=0, help="for everything random; default: 0")
    add("--json", action="store_true", help="print one JSON object in place of text")
    add(
        "--output",
        "-o",
        action="append",
        default=[],
        metavar="FILE",
        help="write the table as .csv, .tex or .md; repeatable",
    )
    if report:
        add("--report", metavar="FILE.html", help="write a page with estimates, diagnostics and sensitivity")
        add("--save", metavar="FILE", help="keep the fit, for drtl.load in Python")
