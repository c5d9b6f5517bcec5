"""Sources with two cards, with a twin, and with backups."""

from harness.foreign import ip
from harness.lab import (
    GROUP,
    await_warning,
    controlled,
    in_lab,
    keep_receiving,
    policy_flag,
    warned,
)
from harness.networks import topology_of
from harness.sockets import answers_ping, arrives_whole, counted, probe, shell, stopped
from layercast.experiments.lab.processes import LAYERCAST, ReceiverProcess
from layercast.experiments.lab.testbed import wait_for

PLAIN = "239.77.0.1"
MAIN, BACKUP = "10.0.0.1", "10.0.0.2"
ENCODERS = topology_of(
    "main backup stranger h1 h2", "main-s1 backup-s2 stranger-s3 h1-s3 h2-s1 s1-s2 s2-s3 s1-s3"
)


def comes_from(testbed, address):
    def is_heard():
        return counted(testbed, ["h1"], GROUP, seconds=0.3)["h1"][GROUP]["sources"] == [address]

    return wait_for(is_heard, f"the stream from {address}")


@in_lab
def test_an_encoder_with_two_cards_is_where_its_stream_is():
    """Linux answers ARP for the second card's address on the first card too."""
    second = "10.0.0.21"
    testbed, _ = controlled(ENCODERS, *policy_flag(source=second))
    shell(testbed, "backup", f"ip link set backup-eth0 netns {testbed.net['main'].pid}")
    shell(
        testbed,
        "main",
        "sysctl -qw net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.main-eth0.rp_filter=0",
        f"ip address add {second}/8 dev backup-eth0",
    )
    assert answers_ping(testbed, "h1", second)
    shell(testbed, "main", "ip link set backup-eth0 up")
    probe(testbed, "main", "send", GROUP, 3e5, 60, second)
    probe(testbed, "h1", "listen", 60, GROUP)
    assert comes_from(testbed, second)
    assert arrives_whole(counted(testbed, ["h1", "h2"], GROUP, seconds=3))


@in_lab
def test_a_second_encoder_with_the_same_address_takes_over_as_it_does_a_plain_group():
    testbed, controller = controlled(ENCODERS, *policy_flag())
    shell(testbed, "backup", f"ip address add {MAIN}/8 dev backup-eth0")
    first = probe(testbed, "main", "send", f"{GROUP},{PLAIN}", 3e5, 60)
    listeners = [probe(testbed, host, "listen", 60, GROUP, PLAIN) for host in ("h1", "h2")]
    assert comes_from(testbed, MAIN)
    probe(testbed, "backup", "send", f"{GROUP},{PLAIN}", 3e5, 60, MAIN)
    assert arrives_whole(counted(testbed, ["h1"], GROUP, seconds=2))
    first.kill()
    wait_for(lambda: "now comes from" in controller.log(), "the change")
    assert arrives_whole(counted(testbed, ["h1", "h2"], GROUP, PLAIN))
    for totals in map(stopped, listeners):
        assert totals[GROUP]["turns"] == 2 and totals[GROUP]["gap_s"] < 1.5, totals


@in_lab
def test_a_stock_backup_takes_over_and_gives_back_and_a_stranger_never_does():
    testbed, controller = controlled(ENCODERS, *policy_flag(source=[MAIN, BACKUP]))
    main, backup, _ = (probe(testbed, h, "send", GROUP, 3e5, 90) for h in ENCODERS["hosts"][:3])
    assert comes_from(testbed, MAIN)
    listeners = [probe(testbed, host, "listen", 90, GROUP) for host in ("h1", "h2")]
    assert arrives_whole(counted(testbed, ["h1", "h2"], GROUP))
    main.kill()
    assert "its backup 10.0.0.2" in await_warning(controller, "backup")
    assert comes_from(testbed, BACKUP)
    probe(testbed, "main", "send", GROUP, 3e5, 90)
    assert comes_from(testbed, MAIN) and not warned(controller, "backup")
    ip("link set s1-eth1 down")
    assert comes_from(testbed, BACKUP)
    for totals in (stopped(listener)[GROUP] for listener in listeners):
        assert totals["sources"] == [MAIN, BACKUP] * 2 and totals["gap_s"] < 1.5, totals
    backup.kill()
    backup.wait()
    assert not counted(testbed, ["h1"], GROUP, seconds=3)["h1"][GROUP]["packets"]


@in_lab
def test_a_backup_that_runs_send_takes_over():
    testbed, controller = controlled(ENCODERS, *policy_flag(source=[MAIN, BACKUP]))
    main, _ = (testbed.start(host, *LAYERCAST, "send", "tv") for host in ("main", "backup"))
    receiver = ReceiverProcess(testbed, "h1", "tv")
    assert comes_from(testbed, MAIN)
    listener = probe(testbed, "h2", "listen", 60, GROUP)
    keep_receiving(receiver)
    before = receiver.counted()
    main.kill()
    await_warning(controller, "backup")
    keep_receiving(receiver, packets=600)
    totals = stopped(listener)[GROUP]
    assert totals["sources"] == [MAIN, BACKUP] and totals["gap_s"] < 1.5, totals
    after = receiver.counted()
    assert after["duplicates"] == before["duplicates"] and after["lost"] - before["lost"] < 500
