import pytest

pytest.register_assert_rewrite("tests.walk.invariants", "tests.walk.machine")
