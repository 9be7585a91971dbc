import pytest

from tests.services import Listener, Mosquitto


@pytest.fixture(params=["aiomqtt", "gmqtt"])
def library(request):
    pytest.importorskip(request.param)
    return request.param


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
def heard(mosquitto):
    with Listener(mosquitto.port, "fusiond/+/estimate", "fusiond/+/availability") as listener:
        yield listener
