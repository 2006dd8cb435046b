import pytest

from tests.scenarios.together.conftest import JuneShop


@pytest.fixture
def shop(open_shop):
    return open_shop(JuneShop, on="2027-03-01")
