"""A few cases that between them hold every pair of features that is not refused. A case is a set of features."""

import itertools

from pairs.features_table import AXES, EXTRAS, NO_EFFECT, PAIRS, REFUSED, REFUSED_TRIPLES, sets

from drtl_jax.engine.features import DERIVED

# This report is written, but warns that it lacks the sensitivity analysis, which is refused.
_WARNS = sets(("imp", "one frame", "report"))
_NEVER_TOGETHER = REFUSED | REFUSED_TRIPLES | _WARNS
# These are kept only where a pair needs them. The first cost time, and the last have an absence that is worth trying.
# Every other option stays in every case that can have it, because cases with the same options share their programs.
_ONLY_IF_NEEDED = {*DERIVED, "cross_fit", "stabilise", "survey", "ties", "start", "gaps", "small_sample", "person"}


def is_allowed(case):
    return not any(group <= case for group in _NEVER_TOGETHER)


def idle_options(case):
    """Those that have no effect on the case's method."""
    return {name for pair in NO_EFFECT if pair <= case for name in pair if name in EXTRAS}


def pairs_in(case):
    """An idle option tests nothing else, so it counts only for its pair with the method."""
    idle_pairs = {pair for pair in NO_EFFECT if pair <= case}
    return sets(*itertools.combinations(case - idle_options(case), 2)) | idle_pairs


def _filled(case):
    for name in EXTRAS:
        if is_allowed(case | {name}):
            case |= {name}
    return case


def _fullest_cases():
    """Each outcome, method, design and place, with all that can join them. Of two rivals, each gets a case."""
    found = []
    for bare in filter(is_allowed, map(frozenset, itertools.product(*AXES))):
        first = _filled(bare)
        rivals = [name for name in EXTRAS if name not in first and is_allowed(bare | {name})]
        together = [{*names} for count in (1, 2) for names in itertools.combinations(rivals, count)]
        found += [first, *(_filled(bare | names) for names in together if is_allowed(bare | names))]
    return found


def _worth(pairs):
    """A case has room for many options, and for only one outcome, method, design and place. Those count double."""
    return sum(2 ** len(pair.difference(EXTRAS)) for pair in pairs)


def _chosen_greedily():
    candidates = {case: pairs_in(case) for case in _fullest_cases()}
    cases, left = [], PAIRS - REFUSED
    while True:
        best = max(candidates, key=lambda case: _worth(candidates[case] & left))
        if not candidates[best] & left:
            return cases
        cases.append(best)
        left -= candidates[best]


def _without_repeats(cases):
    cases = list(cases)
    for position in reversed(range(len(cases))):
        elsewhere = set().union(*map(pairs_in, cases[:position] + cases[position + 1 :]))
        needed = pairs_in(cases[position]) - elsewhere
        cases[position] -= _ONLY_IF_NEEDED.difference(*needed)
    return cases


CASES = _without_repeats(_chosen_greedily())
