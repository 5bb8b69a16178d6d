"""The shapes in the annotations, checked at run time.

The hook must precede the package's import, so this file runs itself in a new process. Fits are traced, not compiled.
"""

import subprocess
import sys
from typing import get_args, get_origin


def test_annotated_shapes_hold():
    done = subprocess.run([sys.executable, __file__], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr[-6000:]


def checked(function):
    """beartype, except on constructors, to which JAX passes placeholders, and on `Self`, which needs a class."""
    from beartype import beartype

    if function.__name__ == "__init__" or "Self" in str(function.__annotations__):
        return function
    for name, hint in function.__annotations__.items():
        if getattr(get_origin(hint), "__name__", None) == "Pair":  # beartype refuses a generic NamedTuple
            (side,) = get_args(hint)
            function.__annotations__[name] = tuple[side, side]
    return beartype(function)


def trace_a_fit(formula, source, target, **options):
    import jax

    from drtl_jax.core import bootstrap, sandwich, solve
    from drtl_jax.core.equations import DR, Params
    from drtl_jax.core.newton import Limits
    from drtl_jax.core.tree import flatten
    from drtl_jax.core.types import Pair
    from drtl_jax.engine.checks.accuracy import plans
    from drtl_jax.engine.stages.prepare import prepare
    from drtl_jax.engine.stages.reading import read_study
    from drtl_jax.options import Options

    prepared = prepare(read_study(formula, source, target, Options(**options)), [DR])
    estimand = prepared.regression.estimand
    coarsest, *_ = plans(None, estimand, prepared.models.covariates)
    problem = prepared.models.problem(estimand, coarsest.rule, DR)
    gamma = tuple(flatten(component.start) for component in problem.covariate_model.components)
    start = Params(prepared.regression.start, flatten(problem.density_ratio.start), gamma)
    tables = Pair(*(sample.tables.exact for sample in prepared.samples))
    solutions = jax.eval_shape(solve.solve_all, problem, tables, start, Limits())
    jax.eval_shape(sandwich.sandwich, problem, tables, solutions)
    schemes = Pair(bootstrap.Multinomial(), bootstrap.Bayesian())
    resampling = bootstrap.Resampling(schemes, 0, problem.working_models, start)
    resampled = jax.eval_shape(bootstrap.refit_models, resampling, tables, 0)
    influence = Pair(*(jax.ShapeDtypeStruct((len(start.beta), table.capacity), float) for table in tables))
    jax.eval_shape(bootstrap.estimate, bootstrap.Estimation(problem, start, influence), tables, resampled)


def main():
    import jax
    import jaxtyping
    import numpy as np
    import pandas as pd
    import pytest
    from sklearn.linear_model import LinearRegression, LogisticRegression

    jax.config.update("jax_enable_x64", True)
    jaxtyping.install_import_hook(["drtl_jax.core", "drtl_jax.nuisance", "drtl_jax.scores"], "__main__.checked")
    import drtl_jax as drtl
    from drtl_jax.nuisance.compression import compress

    with pytest.raises(jaxtyping.TypeCheckError, match="weights"):
        compress(np.zeros((5, 2)), np.ones(4), 3)

    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(150, 4)), columns=["x", "w", "z", "y"])
    rows = rows.assign(case=rng.integers(2, size=150), smoker=rng.integers(2, size=150))
    rows = rows.assign(group=rng.choice(["a", "b", "c"], 150))
    source, target = rows[:80], rows.loc[80:, ["z", "y", "case"]]

    trace_a_fit("case ~ x + w + z", source, target)
    chain = drtl.Chain(group=drtl.Categorical(), smoker=drtl.Bernoulli(), x=drtl.Gaussian(variance="z"))
    options = {"covariate_model": chain, "density_ratio": drtl.LogisticRatio(), "score": drtl.scores.huber()}
    trace_a_fit("y ~ group + smoker + x + z", source, target, **options)
    known = drtl.KnownRatio(np.ones(80), normalise=True)
    trace_a_fit("y ~ x + z", source, target, covariate_model=drtl.Tilting(points=8), density_ratio=known)
    small = {"hidden": (4,), "max_steps": 40}
    options = {"covariate_model": drtl.MixtureDensity(**small), "density_ratio": drtl.NeuralRatio(**small)}
    trace_a_fit("y ~ x + z", source, target, cross_fit=drtl.CrossFit(folds=2), **options)
    learned = drtl.LearnedCovariates(LinearRegression(), nodes=4)
    options = {"covariate_model": learned, "density_ratio": drtl.LearnedRatio(LogisticRegression())}
    trace_a_fit("y ~ x + z", source, target, cross_fit=drtl.CrossFit(folds=2), **options)


if __name__ == "__main__":
    main()
