"""What the tests of the exchange share."""

import json

import drtl_jax as drtl


def exchanged(formula, source, target, received=None, carried=json.loads, **options):
    """Every further message, each of which has been through JSON, and then the result."""
    rows = {"source": source, "target": target}
    steps = []
    while not steps or isinstance(steps[-1], drtl.Message):
        role = received["to"] if received else "target"
        steps.append(drtl.exchange(formula, rows[role], role, received and carried(json.dumps(received)), **options))
        received = steps[-1]
    return steps


def assert_pooled(found, pooled):
    """Tidy tables, to 1e-4 standard errors."""
    assert list(found.term) == list(pooled.term)
    columns = ["estimate", "std_error", "conf_low"]
    assert (
        (found[columns] - pooled[columns]).abs().to_numpy() < 1e-4 * pooled[["std_error"]].to_numpy() * [1, 1, 3]
    ).all()
