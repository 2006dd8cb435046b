import pytest
from hypothesis import Phase, seed, settings
from hypothesis.stateful import run_state_machine_as_test

from tests.walk.machine import Walk

STEPS = 60


def walk(number, actions):
    """Runs until it has taken that many actions. A failure prints its steps; shrinking them would take hours."""
    until = Walk.actions + actions
    for round_ in range(1000):
        if Walk.actions >= until:
            return
        options = settings(
            max_examples=min(20, actions // 30),
            stateful_step_count=STEPS,
            phases=[Phase.generate],
            derandomize=False,
        )
        run_state_machine_as_test(
            seed(number * 1000 + round_)(type("Walk", (Walk,), {})), settings=options, _min_steps=STEPS // 2
        )
    pytest.fail("the walk takes no actions")


@pytest.mark.ci
def test_a_short_walk(site):
    walk(0, 120)


@pytest.mark.ci
@pytest.mark.parametrize("number", [1, 2])
def test_a_longer_walk(site, number):
    walk(number, 1000)


@pytest.mark.long
@pytest.mark.parametrize("number", range(100, 150))
def test_fifty_thousand_actions(site, number):
    walk(number, 1000)
