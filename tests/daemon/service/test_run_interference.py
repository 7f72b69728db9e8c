"""`emgd run` decomposes the cleaned signal, keeps the raw one, and says what it found."""

import numpy as np
from support.daemon import Daemon, until

WARD = "sim:channels=1,units=3,distant=4,rate=10000,hum_uv=800,fibrillations=1"


def test_hum_is_subtracted_and_told_and_a_fibrillation_has_its_own_topic(tmp_path):
    with Daemon(tmp_path, WARD) as daemon:
        others = daemon.client(["interference", "spontaneous"])
        daemon.wait_running()
        alarm = daemon.wait_alarm("interference")
        assert "Channel 1 has hum" in alarm.message and "subtracted" in alarm.message
        hum = until(others, lambda event: event.topic == "interference")
        assert (hum.kind, hum.channel, round(hum.rate_hz)) == ("hum", 1, 50)
        assert until(others, lambda event: event.topic == "spontaneous").kind == "fibrillation"
        client = daemon.client(["raw", "cleaned", "firing"])
        raw, cleaned = (
            until(client, lambda e, topic=topic: e.topic == topic) for topic in ("raw", "cleaned")
        )
        assert np.nanstd(cleaned.samples.array) < 0.3 * np.nanstd(raw.samples.array)
        until(
            daemon.client(["status"]), lambda s: s.quality and s.quality[0]["activity_uv"] < 150
        )  # with hum, 300
        until(client, lambda event: event.topic == "firing")
        assert "Traceback" not in daemon.log
