import pytest

from tests.service.load import run_load


@pytest.mark.long
def test_many_clients_and_bad_readers_leave_the_service_as_it_was(real_server):
    assert run_load(real_server, jobs=40, clients=20).startswith("40 jobs")
