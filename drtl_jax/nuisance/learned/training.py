"""Small networks, one for each fold, trained together under `vmap` with early stopping."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Integer, Shaped

from drtl_jax.core.integration import random_key
from drtl_jax.core.types import Array, Count, PyTree, Scalar
from drtl_jax.errors import ConvergenceError, DataError, Kind, check_count, settle_count, warn, worded
from drtl_jax.nuisance.binding import Folds
from drtl_jax.nuisance.learned.shared import Pooled
from drtl_jax.speed.padding import capacity_for

Loss = Callable[[Float[Array, "outputs"], Float[Array, "..."]], Scalar]  # of one row's outputs and label
_BATCH = 128  # rows
_STEPS_PER_CHECK = 40
_PATIENCE = 5  # checks without improvement, after which training stops
_VALIDATION_SHARE = 0.2
_VALIDATION_ROWS = 1024
_AVERAGING = 0.03  # the weights that are kept are a moving average, which takes out the minibatches' noise


class _Layer(NamedTuple):
    weights: Float[Array, "*folds inputs units"]
    bias: Float[Array, "*folds units"]


class Network(NamedTuple):
    """A multilayer perceptron beside a linear map, so that it starts as the parametric model."""

    layers: list[_Layer]
    linear: Float[Array, "*folds features outputs"]

    def __call__(self, inputs: Float[Array, "rows features"]) -> Float[Array, "rows outputs"]:
        hidden = inputs
        for depth, (weights, bias) in enumerate(self.layers):
            hidden = (jax.nn.silu(hidden) if depth else hidden) @ weights + bias[None]
        return hidden + inputs @ self.linear


class _Split(NamedTuple):
    """One fold's rows, by position."""

    training: Integer[Array, "*folds rows"]  # padded beyond `training_rows`
    training_rows: Integer[Array, "*folds"] | int
    validation: Integer[Array, "*folds validation_rows"]
    validation_weights: Float[Array, "*folds validation_rows"]


class _Progress(NamedTuple):
    network: Network
    average: Network
    optimiser: PyTree
    best: Network
    best_loss: Scalar
    checks: Count
    since_best: Count


class _Trained(NamedTuple):
    outputs: Float[Array, "*folds rows outputs"]
    loss: Float[Array, "*folds"] | float
    since_best: Integer[Array, "*folds"] | Count


def check_settings(options: Any) -> None:
    if not isinstance(options.hidden, tuple | list) or not options.hidden or not options.learning_rate > 0:
        raise DataError("A network needs hidden= as layer widths, such as (32, 32), and a positive learning_rate.")
    widths = tuple(check_count("A hidden layer's width", width, 1, 8192) for width in options.hidden)
    object.__setattr__(options, "hidden", widths)
    settle_count(options, "max_steps", _STEPS_PER_CHECK, 1_000_000_000)


def out_of_fold(
    rows: Pooled,
    folds: Folds,
    usable: Bool[np.ndarray, "rows"],
    labels: Shaped[np.ndarray, "folds rows ..."],
    loss: Loss,
    bias: Float[Array, "outputs"],
    options: Any,
) -> Float[np.ndarray, "rows outputs"]:
    """Every row's outputs, from the network that was trained without its fold.

    Only `usable` rows are trained on. `bias` starts the outputs.
    """
    size = len(rows.values)
    capacity = capacity_for(size)
    rng = np.random.default_rng(folds.seed)

    def padded(
        values: Shaped[np.ndarray, "_rows *rest"], length: int = capacity
    ) -> Shaped[np.ndarray, "_length *rest"]:
        return np.pad(values, [(0, length - len(values))] + [(0, 0)] * (values.ndim - 1))

    splits, networks = [], []
    for fold in range(folds.total):
        available = usable & (rows.fold != fold)
        checked = rows.inner < _VALIDATION_SHARE
        training = np.flatnonzero(available & ~checked)
        validation = np.flatnonzero(available & checked)
        if not len(training) or not len(validation):
            raise DataError(
                "There are too few rows or clusters to train and validate a network. Use a parametric model."
            )
        length = max(_VALIDATION_ROWS, capacity // 8)
        validation = rng.permutation(validation)[:length]
        weights = rows.weights[validation].astype(np.float32)
        splits.append(
            _Split(padded(training), len(training), padded(validation, length), padded(weights / weights.sum(), length))
        )
        networks.append(_initial(rng, [rows.values.shape[1], *options.hidden], bias))

    # Single precision is ample for a nuisance model, and twice as fast.
    data = [padded(values.astype(np.float32)) for values in (rows.values, rows.weights)]
    stacked = [jax.tree.map(lambda *parts: np.array(parts), *items) for items in (networks, splits)]
    labels = np.array([padded(part.astype(np.float32)) for part in labels])
    most = options.max_steps // _STEPS_PER_CHECK
    outputs, losses, since_best = jax.device_get(
        _train_folds(loss, *stacked, labels, *data, np.float32(options.learning_rate), most, folds.seed)
    )
    if not np.isfinite(losses).all():
        remedy = worded("Lower its learning_rate.", "Use --learned in place of --neural.")
        raise ConvergenceError(f"{type(options).__name__}'s training diverged. {remedy}")
    if (since_best < _PATIENCE).any():
        remedy = worded("Raise its max_steps.", "Use --learned in place of --neural, or train it for longer in Python.")
        warn(
            Kind.WORKING_MODEL,
            f"{type(options).__name__} was still improving after {options.max_steps:,} steps. {remedy}",
        )
    return outputs[rows.fold, np.arange(size)].astype(float)


def _initial(rng: np.random.Generator, widths: Sequence[int], bias: Float[Array, "outputs"]) -> Network:
    layers = [
        _Layer(rng.normal(size=(inputs, units)) / np.sqrt(inputs), rng.normal(size=units) / 2)
        for inputs, units in itertools.pairwise(widths)
    ]
    network = Network([*layers, _Layer(np.zeros((widths[-1], len(bias))), bias)], np.zeros((widths[0], len(bias))))
    return jax.tree.map(lambda values: values.astype(np.float32), network)


@functools.partial(jax.jit, static_argnums=0)
def _train_folds(
    loss: Loss,
    networks: Network,
    splits: _Split,
    labels: Float[Array, "folds rows ..."],
    inputs: Float[Array, "rows features"],
    weights: Float[Array, "rows"],
    rate: Scalar | np.floating,
    most: Count,
    seed: Count,
) -> _Trained:
    import optax  # slow to import

    optimiser = optax.adamw(rate, weight_decay=0.05)

    def train(network: Network, split: _Split, labels: Float[Array, "rows ..."]) -> _Trained:
        def mean_loss(network: Network, batch: Integer[Array, "batch"], shares: Float[Array, "batch"]) -> Scalar:
            return jnp.where(shares > 0, jax.vmap(loss)(network(inputs[batch]), labels[batch]), 0) @ shares

        def step(state: _Progress, batch: Integer[Array, "batch"]) -> tuple[_Progress, None]:
            gradient = jax.grad(mean_loss)(state.network, batch, weights[batch] / _BATCH)
            move, moments = optimiser.update(gradient, state.optimiser, state.network)
            network = optax.apply_updates(state.network, move)
            average = optax.incremental_update(network, state.average, _AVERAGING)
            return state._replace(network=network, average=average, optimiser=moments), None

        def until_next_check(state: _Progress) -> _Progress:
            uniform = jax.random.uniform(jax.random.fold_in(random_key(seed), state.checks), (_STEPS_PER_CHECK, _BATCH))
            state, _ = lax.scan(step, state, split.training[(uniform * split.training_rows).astype(int)])
            now = mean_loss(state.average, split.validation, split.validation_weights)
            better = now < state.best_loss - 1e-4
            return state._replace(
                best=jax.tree.map(lambda new, old: jnp.where(better, new, old), state.average, state.best),
                best_loss=jnp.where(better, now, state.best_loss),
                checks=state.checks + 1,
                since_best=jnp.where(better, 0, state.since_best + 1),
            )

        state = _Progress(network, network, optimiser.init(network), network, jnp.float32(jnp.inf), 0, 0)
        state = lax.while_loop(lambda s: (s.checks < most) & (s.since_best < _PATIENCE), until_next_check, state)
        return _Trained(state.best(inputs), state.best_loss, state.since_best)

    return jax.vmap(train)(networks, splits, labels)
