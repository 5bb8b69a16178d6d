"""The commands and their flags."""

import argparse

from drtl_jax import __version__


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="drtl", description="Regression for a cohort that lacks a covariate.")
    parser.add_argument("--version", action="version", version=f"drtl-jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    fit = commands.add_parser("fit", help="fit a regression from two CSV files")
    fit.add_argument("formula")
    fit.add_argument("source")
    fit.add_argument("target")
    fit.add_argument("--link", choices=["identity", "logit", "probit", "log", "cloglog"])
    demo = commands.add_parser("demo", help="fit a simulated sample, or NHANES")
    demo.add_argument("data", nargs="?", choices=["simulated", "nhanes"], default="simulated")
    for command in (fit, demo):
        command.add_argument("--method", choices=["dr", "iw", "imp"], default="dr")
        command.add_argument("--bootstrap", type=int, metavar="N")
        command.add_argument("--json", action="store_true", help="print one JSON object")
    return parser
