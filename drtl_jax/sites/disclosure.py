"""The rules that a site's sums must meet before they may leave it, and the words that promise so."""

import collections
import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from drtl_jax.data.formula import parsing
from drtl_jax.data.formula.parsing import Term
from drtl_jax.data.study.samples import Rows
from drtl_jax.errors import DataError, DrtlError, listed, spelt, worded
from drtl_jax.sites.products import Few, Product, Search, SiteColumns

Cells = Literal["pairs", "levels"]
_ROWS_PER_PARAMETER = 3


class Rule(NamedTuple):
    min_count: int
    cells: Cells


class Summed(NamedTuple):
    """What a site's messages hold sums of."""

    columns: SiteColumns
    multiplied: Sequence[Term]  # the product of any two
    alone: Sequence[Term]  # each by itself, and its square

    @property
    def of_one_term(self) -> list[Product]:
        terms = [*self.multiplied, *self.alone]
        return list(dict.fromkeys(self.columns.product(*[term] * power) for term in terms for power in (1, 2)))

    @property
    def every_product(self) -> list[Product]:
        return list(dict.fromkeys([*self.of_one_term, *self.columns.products(self.multiplied, 2)]))


def small_sums(summed: Summed, rule: Rule) -> list[Few]:
    search = Search(summed.columns)
    sent = summed.every_product
    checked = sent if rule.cells == "pairs" else summed.of_one_term
    search.contributors(checked, rule.min_count)
    search.counts(checked, sent, rule.min_count)
    if rule.cells == "levels":
        search.contributors([product for product in sent if product.numbers], min(2, rule.min_count))
    return search.found


class Review:
    """One site's rows against its rule. All that is wrong goes into one refusal."""

    def __init__(self, rule: Rule, rows: Rows, summed: Summed, outcome: Sequence[str], x: Sequence[str]) -> None:
        self._rule = rule
        self._rows = rows
        self._summed = summed
        self._outcome = outcome
        self._essential = {*outcome, *x}  # which no remedy may drop
        self._unit = "row" if summed.columns.unit is None else "cluster"
        unit = summed.columns.unit
        if (units := len(rows) if unit is None else len(np.unique(unit))) < rule.min_count:
            raise DataError(
                f"{self._opening}\nThe {rows.frame.sample} has {units} usable {self._unit}(s), and "
                f"{_limit(rule.min_count)}. It needs more to take part."
            )
        self._small = small_sums(summed, rule)

    @property
    def _opening(self) -> str:
        return f"Nothing is sent. Keep this refusal at the {self._rows.frame.sample} site: it gives small counts."

    @contextlib.contextmanager
    def ahead_of_other_errors(self) -> Iterator[None]:
        """Small cells often break the layout of the models too, and the refusal then says more."""
        try:
            yield
        except DrtlError:
            self._refuse_if_any([])
            raise

    def allows_triples(self, terms: Sequence[Term]) -> bool:
        """Whether the products of any three of these terms have enough units, whatever the rule for pairs."""
        search = Search(self._summed.columns)
        triples = self._summed.columns.products([parsing.INTERCEPT, *terms], 3)
        search.contributors(triples, self._rule.min_count)
        search.counts(triples, [*triples, *self._summed.every_product], self._rule.min_count)
        return not search.found

    def passed(self, parameters: int) -> dict[str, Any]:
        """What a message says of the checks. If they fail, this refuses."""
        rows = self._rows
        faults = too_many_parameters(parameters, len(rows), rows.frame.sample)
        if rows.frame.sample == "source" and self._unit == "cluster":  # the target sends no covariance
            faults += _faults_of_clusters(rows, parameters, self._rule.min_count)
        self._refuse_if_any(faults)
        return self._rule._asdict() | {"units": f"{self._unit}s", "parameters": parameters}

    def _refuse_if_any(self, faults: list[str]) -> None:
        if not (self._small or faults):
            return
        lines = [self._opening]
        if self._small:
            lines.append(f"The sums would single out few {self._unit}s, and {_limit(self._rule.min_count)}:")
            lines += map(self._in_words, self._small)
            lines.append("Try these in order. Both sites must make the same change of levels or terms.")
            lines += [f"  {number}. {remedy}" for number, remedy in enumerate(self._remedies(), 1)]
        raise DataError("\n".join(lines + faults))

    def _in_words(self, few: Few) -> str:
        more = f"\n  - and so for {few.more:,} more of the same kind" if few.more else ""
        return f"  - {few.units} {self._rows.frame.sample} {self._unit}(s) have {few.conditions}{more}"

    def _remedies(self) -> list[str]:
        remedies = []
        categories = self._summed.columns.categories
        involved = _commonest_first([few.factors for few in self._small])
        if mergeable := [f.expr for f in involved if f in categories and len(categories[f].categories) > 2]:
            remedies.append(f"Merge levels of {listed(mergeable, 30)}: join each level above to a larger one.")
        numbers = parsing.variables(*(factor for factor in involved if factor not in categories))
        if numbers := [name for name in numbers if name not in self._outcome]:
            remedies.append(
                f"Group the values of {listed(numbers, 30)}, or use them with fewer knots, powers or interactions."
            )
        dropped, is_enough = self._to_drop()
        if dropped:
            remedies.append(f"Drop the terms in {listed(dropped, 30)}.")
        if self._rule.cells == "pairs" and not small_sums(self._summed, self._rule._replace(cells="levels")):
            remedies.append(
                f"If this site's rules allow it, pass {spelt('cells', 'levels')}, which checks each level and not "
                "pairs of them. These rows pass that check."
            )
        elif not (is_enough or remedies):
            remedies.append(f"The outcome or the missing covariates may need more {self._unit}s than this site has.")
        return remedies

    def _to_drop(self) -> tuple[list[str], bool]:
        """A short list of variables without which the small sums would go, and whether all of them would."""
        each = [parsing.variables(*few.factors) for few in self._small]
        each = [[name for name in names if name not in self._essential] for names in each]
        is_enough = all(each)
        dropped: list[str] = []
        while each := [names for names in each if names and not set(names) & set(dropped)]:
            dropped.append(_commonest_first(each)[0])
        return dropped, is_enough


def _commonest_first(groups: Sequence[Sequence[Any]]) -> list[Any]:
    return [item for item, _ in collections.Counter(item for group in groups for item in group).most_common()]


def _limit(min_count: int) -> str:
    return f"{worded('min_count', '--min-count')} is {min_count}"


def too_many_parameters(count: int, rows: int, site: str) -> list[str]:
    if _ROWS_PER_PARAMETER * count <= rows:
        return []
    return [
        f"The models have {count:,} parameters, over a third of the {site}'s {rows:,} rows, and so many sums could "
        "reveal rows. Use fewer terms."
    ]


def _faults_of_clusters(rows: Rows, parameters: int, min_count: int) -> list[str]:
    """A covariance is a sum of squares of clusters' totals. If they are few, it shows each of them."""
    design = rows.design
    assert design is not None  # as the units are clusters
    clusters, sizes = np.unique(rows.in_use(design.cluster), return_counts=True)
    strata = design.stratum[clusters]
    in_stratum = np.bincount(design.stratum)[strata]
    adds_variance = (in_stratum > 1) | (design.survey.single_cluster == "adjust")
    is_one_row = sizes == 1
    if len(clusters) - len(np.unique(strata)) >= _ROWS_PER_PARAMETER * parameters:
        is_small = is_one_row & (is_one_row.sum() < min_count)
    else:  # of a stratum's two clusters, only the difference enters
        is_small = np.where((in_stratum == 2) & ~is_one_row, np.bincount(strata, sizes)[strata], sizes) < min_count

    faults = []
    if adds_variance.sum() < min_count:
        faults.append(
            f"The covariance would be over {adds_variance.sum()} cluster(s), and {_limit(min_count)}. Merge each "
            "stratum that has one cluster with another."
        )
    if is_small.any():
        names = [f"'{name}'" for name in design.cluster_names[clusters[is_small]]]
        if design.survey.strata:
            in_strata = zip(names, design.stratum_names[strata[is_small]], strict=True)
            names = [f"{name} of stratum '{stratum}'" for name, stratum in in_strata]
        more = f" and {len(names) - 30:,} more" if len(names) > 30 else ""
        faults.append(
            f"The covariance could show the rows of the small cluster(s) {', '.join(names[:30])}{more}. Merge each "
            "with another cluster."
        )
    return faults


def promises(site: str, checked: Mapping[str, Any]) -> list[str]:
    """What `Review.passed` has made sure of, and what it has not, from the fields that it gave."""
    least = checked["min_count"]
    units = checked["units"]
    of_pairs = checked["cells"] == "pairs"
    subject = "each column of the models" + (", and each product of two" if of_pairs else "")
    sentences = [
        f"The {site} site applied the rule '{checked['cells']}', with a bound of {least} {units}, to {subject}. Each "
        "level of a category, and each value of a number with two, counts as a column.",
        f"Checked: at least {least} {units} contribute to each, or none. A row does not contribute where a number is "
        "zero, nor where it has the value that more than half of the rows in that sum have.",
        f"Checked: where a number in one of those sums has up to 50 values, the sums of its powers and products give "
        f"none of those values a count under {least} {units}.",
    ]
    if not of_pairs:
        sentences.append(
            f"Checked: at least {min(2, least)} {units} contribute to each product of two columns with a number in it, "
            "or none."
        )
    counting = ", if each missing covariate is one number," if site == "target" else ""
    sentences.append(f"Checked: the models' parameters{counting} are at most a third of its rows.")
    if site == "source" and units == "clusters":
        sentences.append(
            f"Checked: at least {least} clusters add to the covariance, and the number that have one row is none or "
            f"at least {least}. Unless the design has three degrees of freedom for each parameter, each cluster has "
            f"at least {least} rows, or is one of a stratum's two, which have so many together."
        )
    if not of_pairs:
        sentences.append(
            f"Left open: a cell of two levels may have fewer than {least} {units}, or just one. Its count may follow "
            "from the sums, and so may the weights or residuals that the models give its rows."
        )
    sentences.append(
        "Left open: the rows in a sum are weighted by fitted values and by any score of the analyst's, so one with an "
        "extreme value or weight can dominate it. A covariance over few clusters can show a cluster's totals. No noise "
        "is added, so messages about two sets of rows that nearly coincide reveal the rows that differ."
    )
    return sentences
