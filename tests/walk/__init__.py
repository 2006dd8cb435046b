import pytest

pytest.register_assert_rewrite(
    "tests.walk.invariants",
    "tests.walk.life_rules",
    "tests.walk.machine",
    "tests.walk.stage",
    "tests.walk.usage_rules",
)
