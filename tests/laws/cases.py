"""Which deal, state and way in each check is tried with.

Faults sit in particular states, which random twins seldom reach. So the cases are chosen, in a fixed order, to
cover every pair: each deal meets each state, each check and each way in, and so on.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations, product
from typing import NamedTuple

from tests.laws.deals import DEALS
from tests.laws.states import STATES

WAYS = ("plan", "items", "portal")
API_WAYS = ("plan", "items")


@dataclass(frozen=True)
class Check:
    law: int
    run: Callable
    ways: tuple
    states: tuple
    applies: Callable
    # Refusing the action obeys the law too. Otherwise a running subscription must allow it.
    may_be_refused: bool
    # It is tried with every deal in every state, and not only with every pair.
    exhaustive: bool


CHECKS = {}


def check(
    law, *, ways=API_WAYS, states=STATES, deals=lambda deal: True, may_be_refused=False, exhaustive=False
):
    """Declares a check of a law. `deals` is a test of a deal, or the names of those that it applies to."""
    applies = deals if callable(deals) else lambda deal: any(deal is DEALS[name] for name in deals)

    def declare(run):
        CHECKS[run.__name__] = Check(
            law, run, tuple(ways), tuple(states), applies, may_be_refused, exhaustive
        )
        return run

    return declare


class Case(NamedTuple):
    check: str
    deal: str
    state: str
    way: str

    def __str__(self):
        return f"{CHECKS[self.check].law}.{self.check}/{self.deal}/{self.state}/{self.way}"

    @property
    def pairs(self):
        return set(combinations(zip(self._fields, self, strict=True), 2))


def possible_cases():
    for name, each in CHECKS.items():
        for deal, state, way in product(DEALS, each.states, each.ways):
            sold = DEALS[deal]
            reachable = STATES[state].possible_in_trial or not sold.in_trial
            if each.applies(sold) and sold.can_be_sold(way) and reachable:
                yield Case(name, deal, state, way)


def chosen_cases():
    """Returns cases that between them have every pair that a possible case has."""
    groups = {}
    for case in possible_cases():
        state = case.state if CHECKS[case.check].exhaustive else None
        groups.setdefault((case.check, case.deal, state), []).append(case)

    # First each check gets each of its deals, in the state and the way in whose pairs have been tried least.
    chosen, tried = [], Counter()
    for group in groups.values():
        chosen.append(min(group, key=lambda case: sum(tried[pair] for pair in case.pairs)))
        tried.update(chosen[-1].pairs)
    for case in possible_cases():
        if not case.pairs <= tried.keys():
            chosen.append(case)
            tried.update(case.pairs)
    return chosen
