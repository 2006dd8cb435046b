from tests.scenarios.together.conftest import shop  # noqa: F401
