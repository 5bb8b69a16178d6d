"""A fit's table with further columns: the regression's, as they would be at other values."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from drtl_jax.core.means import Scenarios
from drtl_jax.data.arrays import scenarios as scenario_data
from drtl_jax.data.arrays.layout import Encoded
from drtl_jax.engine.stages.prepare import Prepared, samples_of


class Scenario(NamedTuple):
    """Variables that are set to a value in every row, and one that is raised by a unit."""

    fixed: Mapping[str, Any] = {}
    raised: str | None = None


class WiderTable:
    def __init__(self, prepared: Prepared) -> None:
        self._prepared = prepared
        self.columns = list(prepared.columns)

    def add(self, column: Encoded) -> int:
        self.columns.append(column)
        return len(self.columns) - 1

    def with_changed(self, changed: Mapping[int, Encoded], otherwise: Sequence[int]) -> list[int]:
        """Where each of the regression's columns is, once the changed ones are added."""
        return [self.add(changed[column]) if column in changed else place for column, place in enumerate(otherwise)]

    def add_scenarios(self, scenarios: Sequence[Scenario]) -> Scenarios:
        table = self._prepared.table
        lines = []
        fixed = []
        shift = []
        for values, raised in scenarios:
            changed = scenario_data.columns_when(table, values, raised)
            lines.append(self.with_changed(changed, range(len(table.columns))))
            fixed.append(
                [scenario_data.x_code(table, x, values[x]) if x in values else np.nan for x in table.variables]
            )
            shift.append([1.0 * (x == raised) for x in table.variables])
        return Scenarios(np.array(lines), np.array(fixed), np.array(shift))

    def prepared(self) -> Prepared:
        """With the columns added so far."""
        prepared = self._prepared
        columns = tuple(self.columns)
        samples = samples_of(prepared.table, columns, prepared.sampling)
        return dataclasses.replace(prepared, columns=columns, samples=samples)
