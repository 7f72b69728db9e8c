"""`emgd run` finds its groups, or says that it needs them."""

from support.daemon import Daemon, until

TWO_NEEDLES = "sim:channels=4,contacts=2,units=3,distant=4,rate=10000"


def test_auto_finds_the_needles_and_a_bank_keeps_them(tmp_path):
    with Daemon(tmp_path, TWO_NEEDLES, "--group", "auto", "--bank", "bank.json") as daemon:
        client = daemon.client(["status", "firing"])
        daemon.wait_running()
        status = until(client, lambda e: e.topic == "status" and e.state == "running" and not e.detail)
        assert status.groups == [[1, 2], [3, 4]]
        for group in (1, 2):
            until(client, lambda event, group=group: event.topic == "firing" and event.group == group)
        assert {unit.template.shape[0] for unit in client.units()} == {2}
        assert daemon.stop() == 0
        daemon.start()
        status = daemon.wait_running()
        assert (status.groups, status.detail) == ([[1, 2], [3, 4]], "")
        assert "Traceback" not in daemon.log


def test_ungrouped_contacts_raise_an_alarm(tmp_path):
    with Daemon(tmp_path, TWO_NEEDLES) as daemon:
        assert daemon.wait_running().groups == [[1], [2], [3], [4]]
        assert daemon.wait_alarm("ungrouped").remedy == "Give --group 1-2 --group 3-4, or --group auto."
