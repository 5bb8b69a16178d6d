"""What each command does."""

import json
from argparse import Namespace

import pandas as pd

from drtl_jax import api, datasets
from drtl_jax.errors import DataError
from drtl_jax.results.fit import Fit
from drtl_jax.studies import designs, nhanes


def fit(arguments: Namespace) -> None:
    try:
        frames = [pd.read_csv(path) for path in (arguments.source, arguments.target)]
    except ValueError as error:
        raise DataError(f"A file is not plain CSV: {error}") from error
    _show(api.fit(arguments.formula, *frames, link=arguments.link, method=arguments.method), arguments)


def demo(arguments: Namespace) -> None:
    if arguments.data == "nhanes":
        formula, frames = nhanes.SLEEP_FORMULA, datasets.nhanes_sleep()
    else:
        formula, frames = designs.FORMULA, datasets.simulated()
    _show(api.fit(formula, *frames, method=arguments.method), arguments)


def _show(fitted: Fit, arguments: Namespace) -> None:
    result = fitted if arguments.bootstrap is None else fitted.bootstrap(arguments.bootstrap)
    print(json.dumps({"coefficients": result.tidy().to_dict("records")}) if arguments.json else result.summary())
