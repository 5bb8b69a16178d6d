"""How many rows a block holds, and how many solves run side by side."""

from typing import Any

import jax

from drtl_jax.core.equations import Problem
from drtl_jax.core.glm import GlmScore
from drtl_jax.core.models import Component
from drtl_jax.core.tree import flatten
from drtl_jax.speed.padding import Padded

WORKSPACE = 1 << 18  # floats that the derivatives of one block may take


def floats_per_row(work: Any) -> int:
    """Roughly what a row takes while a Jacobian is formed, for the problem or model inside `work`."""
    parts = jax.tree.leaves(work, is_leaf=lambda part: isinstance(part, Problem | Component))
    return max(map(_floats_per_row, parts), default=1)


def _floats_per_row(part: Any) -> int:
    if isinstance(part, Component):
        return part.patterns * max(1, len(flatten(part.start))) if part.patterns > 1 else 1
    if not isinstance(part, Problem):
        return 1
    score, nodes = part.score, part.rule.size * part.covariate_model.patterns
    return nodes * (2 + 2 * len(score.design.products) if isinstance(score, GlmScore) else len(score.to_user) ** 2)


def in_blocks(table: Padded, floats: int) -> Padded:
    """The table in blocks small enough for so many floats a row."""
    return table.in_blocks_of(WORKSPACE // floats)


def lanes_in_cache(table: Padded, floats: int) -> int:
    """How many solves a CPU can run side by side. Beyond that, `vmap` is slower than taking turns."""
    return max(1, WORKSPACE // (floats * table.block))
