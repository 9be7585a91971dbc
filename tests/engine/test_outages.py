"""Time in which fusiond was not listening is no evidence that nothing changed."""

import numpy as np
import pytest

from fusiond.formats import totals
from fusiond.formats.packets import PacketError
from tests.conformance.driving import START, Driver
from tests.level.levels import wandering

STATED = {"noise": 1, "offset": 0}


@pytest.mark.parametrize("hold", [False, True])
@pytest.mark.parametrize("keys", [{}, STATED], ids=["learned", "stated"])
@pytest.mark.parametrize("ticks", [20, 200], ids=["while learning", "later"])
def test_after_an_outage_a_sensor_is_late_and_the_interval_grows_until_it_speaks(hold, keys, ticks):
    table = wandering([1, 1, 1], ticks=ticks + 401, runs=1)[1][:, 0].T
    table[:, ticks:-1] = table[1:, -1] = np.nan
    group = {"timeout": "2h", "sensors": {name: {"hold": hold, **keys} for name in "abc"}}
    readings = {"g": dict(zip("abc", table, strict=True))}
    driver = Driver({"g": group | ({"model": {"process_noise": 0.09}} if keys else {})})
    driver.run(readings, range(ticks)).restart()
    driver.centre.interrupt()
    driver.restart()  # as in a reload, which must not forget the outage
    estimates = driver.run(readings, range(ticks + 300, ticks + 400)).estimates["g"]
    assert set(estimates[ticks + 300].sensors.values()) == {"late"}
    assert (
        3 * estimates[ticks - 1].uncertainty
        < estimates[ticks + 300].uncertainty
        < estimates[ticks + 399].uncertainty
    )
    assert driver.centre.report("g", START + ticks + 400).sensors["a"].age == pytest.approx(401)
    statuses = driver.run(readings, [ticks + 400]).estimates["g"][ticks + 400].sensors
    assert statuses["a"] in ("ok", "learning")
    assert statuses["b"] == "late"


COUNTER = {"g": {"model": "counter", "sensors": {"a": {}, "b": {}}}}
TOTAL = 1000 + np.arange(300.0)
METERS = {
    "g": {
        "a": np.where(TOTAL < 1100, TOTAL, TOTAL - 1100),
        "b": np.where(TOTAL < 1100, TOTAL, TOTAL - 1099.5),
    }
}


def test_a_restored_total_is_not_published_before_a_reading():
    driver = Driver(COUNTER).run(METERS, range(50))
    driver.restart()
    driver.centre.interrupt()
    driver.run({"g": dict.fromkeys("ab", np.full(300, np.nan))}, range(50, 55))
    assert max(driver.estimates["g"]) == 49


@pytest.mark.parametrize("known", [0, 50], ids=["with no checkpoint", "from before the reset"])
def test_a_process_goes_on_from_the_total_that_another_has_published(known):
    first, second = Driver(COUNTER).run(METERS, range(150)), Driver(COUNTER).run(METERS, range(known))
    second.centre.adopt_total("g", totals.decode(totals.encode(first.centre.total("g"), "first"))[0])
    expected, found = (
        each.run(METERS, range(150, 300)).series("g", 300).value[150:] for each in (first, second)
    )
    assert found == pytest.approx(expected, abs=0.6)


def test_an_older_total_or_one_of_other_meters_changes_nothing():
    driver = Driver(COUNTER).run(METERS, range(50))
    old = driver.centre.total("g")
    other = Driver({"g": {"model": "counter", "sensors": {"x": {}}}}).run({"g": {"x": 50 * TOTAL}}, range(9))
    driver.run(METERS, range(50, 150))
    for total in (old, other.centre.total("g")):
        driver.centre.adopt_total("g", total)
    assert driver.run(METERS, range(150, 160)).estimates["g"][159].value == pytest.approx(1159, abs=1.5)


def test_no_damage_to_a_total_gets_further_than_an_error():
    driver, random = Driver(COUNTER).run(METERS, range(105)), np.random.default_rng(0)
    payload = totals.encode(driver.centre.total("g"), "first")
    for _ in range(500):
        damaged = bytearray(payload)
        damaged[random.integers(len(payload))] = random.integers(256)
        try:
            total, _ = totals.decode(bytes(damaged))
        except PacketError:
            continue
        assert np.isfinite(
            [total.value, *(meter.total + meter.doubt for meter in total.meters.values())]
        ).all()


@pytest.mark.parametrize("hold", [False, True])
def test_a_rise_that_lasts_is_real_and_is_in_the_interval_meanwhile(hold):
    total = 500 + np.arange(200.0) + 115 * np.clip(np.arange(200) - 100, 0, 2)
    found = Driver({"g": {"model": "counter", "sensors": {"a": {"hold": hold}}}})
    found = found.run({"g": {"a": total}}, range(200)).series("g", 200)
    assert (found.errors(total) <= found.uncertainty)[5:].all()
    assert found.errors(total)[140:].max() < 0.01
