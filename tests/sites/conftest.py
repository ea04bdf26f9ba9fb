import threading

import pytest

from dfal.backends.ray.backend import RayBackend
from dfal.backends.switchboard import Switchboard
from dfal_api.site_keys import SiteKeys
from dfal_workers.site.agent.agent import Agent
from dfal_workers.site.agent.connection import Dialler
from tests.service.harness import ThreadServer, eventually
from tests.sites.hospitals import Hospitals


class RunningAgent:
    """The real agent, on a thread of this process."""

    def __init__(self, folder, url, authority=None):
        self._agent = Agent(folder, Dialler(url, authority), 1)
        self._thread = threading.Thread(target=self._agent.run, daemon=True)
        self._thread.start()

    def stop(self):
        self._agent.stop()
        self._thread.join()


class Consortium:
    """A service on Ray, with three masked sites that have dialled in."""

    def __init__(self, folder):
        self.hospitals = Hospitals(folder / "sites")
        self.keys_file = self.hospitals.write_keys(folder / "sites.txt")
        self.switchboard = Switchboard(SiteKeys(self.keys_file))
        self.backend = RayBackend(warm=True, switchboard=self.switchboard)
        self.server = ThreadServer(folder, self.backend, token="secret", checkpoint_seconds=0.05)
        self.server.context.switchboard = self.switchboard
        self.client = self.server.client
        self.agents = {}
        for name in self.hospitals.folders:
            self.connect(name)

    def connect(self, name):
        self.agents[name] = RunningAgent(self.hospitals.folders[name], self.server.url)
        eventually(lambda: self.switchboard.address_of(name))

    def close(self):
        for agent in self.agents.values():
            agent.stop()
        self.server.stop()
        self.backend.close()


@pytest.fixture(scope="module")
def consortium(tmp_path_factory, ray_runtime):
    consortium = Consortium(tmp_path_factory.mktemp("consortium"))
    yield consortium
    consortium.close()
