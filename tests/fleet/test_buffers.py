from tests.fleet.freezers import Site, readings, template, with_outage


def test_a_buffer_within_a_long_max_delay_is_not_counted_as_used_when_no_estimate_shows_it(caplog):
    site = Site(template(max_delay=300)).play(with_outage(readings(6.1), after=0))
    assert max(each["value"] for each in site.on("estimate")) < -19
    assert 225 <= site.counts("1")["too_late"] <= 240
    assert "`backfill`" in caplog.text
