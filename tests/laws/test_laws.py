from contextlib import closing
from pathlib import Path

import pytest

from tests.laws import checks  # noqa: F401  Importing it declares them.
from tests.laws.cases import CHECKS, chosen_cases, possible_cases
from tests.laws.twin import Refused
from tests.laws.twins import Twins

CASES = chosen_cases()
# `make test` runs one case in this many, and `-m laws` the others.
QUICK_EVERY = 100


def known_failures():
    """Returns the cause of each case that is known to fail."""
    causes, cause = {}, ""
    for line in (Path(__file__).parent / "known_failures.txt").read_text().splitlines():
        if line.startswith("#"):
            cause = line.lstrip("# ")
        elif line:
            causes[line] = cause
    return causes


def parameters():
    causes = known_failures()
    for number, case in enumerate(CASES):
        # One process takes all of a deal's cases, so that they share their idle twins.
        marks = [pytest.mark.xdist_group(case.deal)]
        if number % QUICK_EVERY:
            marks.append(pytest.mark.laws)
        if cause := causes.get(str(case)):
            marks.append(pytest.mark.xfail(reason=cause, raises=(AssertionError, Refused), strict=True))
        yield pytest.param(case, id=str(case), marks=marks)


def try_case(site, case):
    """Runs a case. If its state does not allow the action, the check is tried on a running subscription."""
    check = CHECKS[case.check]
    with closing(Twins(site, case)) as twins:
        try:
            check.run(twins)
        except Refused:
            if case.state == "running" and not check.may_be_refused:
                raise
            if case.state != "running" and "running" in check.states:
                try_case(site, case._replace(state="running"))
        twins.audit()


@pytest.mark.parametrize("case", list(parameters()))
def test_law(site, case):
    try_case(site, case)


def test_the_cases_have_every_pair_and_every_law():
    def pairs(cases):
        return set().union(*(case.pairs for case in cases))

    assert pairs(CASES) == pairs(possible_cases())
    assert {CHECKS[case.check].law for case in CASES} == set(range(1, 10))


def test_each_known_failure_is_a_case():
    assert known_failures().keys() - set(map(str, CASES)) == set()
