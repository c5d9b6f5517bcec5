"""Stock ffmpeg on three hosts, all at one address."""

from itertools import groupby

import httpx
import pytest

from harness import packets
from harness.lab import in_lab
from harness.players import (
    ADDRESS,
    HOSTS,
    Player,
    adaptive_lab,
    seconds_to_move,
    start_stock_sender,
)
from harness.sockets import sniffing
from harness.video import clip
from layercast.experiments.lab.processes import LAYERCAST
from layercast.experiments.lab.testbed import wait_for

pytestmark = pytest.mark.needs("ffmpeg")


def heights(players):
    return [wait_for(player.height, "a steady picture", 40) for player in players]


@pytest.mark.alone  # Its sender must encode three streams in real time.
@in_lab
def test_players_adapt_to_the_manuals_ffmpeg_command_and_never_get_two_streams(tmp_path):
    video = clip(tmp_path / "in.mp4", "testsrc2=128x96:rate=15", "-f", "lavfi", "-i", "sine")
    running = adaptive_lab()
    players = [Player(running.testbed, host) for host in HOSTS]
    start_stock_sender(running.testbed, video)
    assert heights(players) == [180, 360, 540]
    with sniffing(running.testbed, "h3") as frames:
        seconds_to_move(running, players[2], 1.5e6)
        assert heights(players) == [180, 360, 360]
    headers = [h for h in map(packets.header_fields, frames) if h.get("udp_dst") == 5004]
    assert {header["ipv4_dst"] for header in headers} == {ADDRESS}
    assert len([port for port, _ in groupby(header["udp_src"] for header in headers)]) == 2
    assert all(player.process.poll() is None for player in players)


@in_lab
def test_a_player_carries_on_down_and_up_between_our_transport_streams(tmp_path):
    grainy = "smptebars=640x480:rate=15,noise=alls=14:allf=t"  # too hard for the slowest stream
    video = clip(tmp_path / "in.mp4", grainy, "-f", "lavfi", "-i", "sine")
    running = adaptive_lab()
    player = Player(running.testbed, "h3")
    running.testbed.start(
        "studio", *LAYERCAST, "send", "tv", "--video", video, "--format", "mpegts"
    )
    (high,) = heights([player])
    seconds_to_move(running, player, 6e5)
    (low,) = heights([player])
    seconds_to_move(running, player, 4e6)
    assert high > low < heights([player])[0] and player.process.poll() is None
    listed = httpx.get(
        f"http://127.0.0.1:{running.controller.http_port}/playlist.m3u", trust_env=False
    )
    assert listed.text.split()[1:] == ["#EXTINF:-1,tv", f"udp://@{ADDRESS}:5004"]
