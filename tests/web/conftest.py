import pytest

from tests.web.support import Server


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    pytest.importorskip("nicegui", reason="needs the web extra")
    with Server(tmp_path_factory.mktemp("server")) as running:
        yield running
    assert running.errors() == ""
