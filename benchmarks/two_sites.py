"""How many messages two sites need, and how near they come to the pooled fit. It takes about a minute."""

import contextlib
import io
import warnings

import numpy as np

import drtl_jax as drtl

FORMULA, SAMPLES = "y ~ x + z2 + z3", 50


def against_the_pooled_fit(source, target):
    found, messages = drtl.exchange(FORMULA, target), 0
    while isinstance(found, drtl.Message):
        role, messages = found["to"], found["step"]
        found = drtl.exchange(FORMULA, source if role == "source" else target, role, found)
    pooled = drtl.fit(FORMULA, source, target)
    return messages, (abs(found.params - pooled.params) / pooled.bse).max(), abs(found.bse / pooled.bse - 1).max()


if __name__ == "__main__":
    warnings.simplefilter("ignore", drtl.DrtlWarning)
    for configuration in ["I", "II", "III", "IV"]:
        with contextlib.redirect_stderr(io.StringIO()):
            each = [
                against_the_pooled_fit(*drtl.datasets.simulated(configuration, seed=seed)) for seed in range(SAMPLES)
            ]
        messages, estimates, errors = np.transpose(each)
        print(
            f"{configuration}: four messages in {np.sum(messages == 4)} of {SAMPLES}, and at most {messages.max():g}; "
            f"estimates off by at most {estimates.max():.1e} standard errors, and errors by {errors.max():.1e}"
        )
