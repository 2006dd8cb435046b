import pytest

from tests.support.shop import Client


@pytest.fixture
def client_at(shop):
    clients = []

    def make(prefix):
        clients.append(Client(f"{shop.site}{prefix}", shop.token))
        return clients[-1]

    yield make
    for client in clients:
        client.close()
