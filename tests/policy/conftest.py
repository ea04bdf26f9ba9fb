import pytest

from dfal_api.cli import main
from tests.policy.clinic import Clinic


@pytest.fixture
def clinic(tmp_path):
    return Clinic(tmp_path)


@pytest.fixture
def run(capsys):
    def run(*words):
        code = main(list(map(str, words)))
        return code, "".join(capsys.readouterr())

    return run
