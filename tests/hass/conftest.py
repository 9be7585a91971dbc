import pytest

from tests.hass.home import PYTHON, Home
from tests.services import Mosquitto


@pytest.fixture(scope="session")
def home(tmp_path_factory):
    if not PYTHON.exists():
        pytest.skip("Home Assistant is not installed")
    folder = tmp_path_factory.mktemp("home")
    with Mosquitto(folder) as broker, Home(folder, broker) as home:
        yield home
