import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

from layercast.experiments.lab import processes


def test_the_lab_and_its_dashboard_may_read_a_receivers_log_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(processes, "SCRATCH", tmp_path)
    commands = []
    testbed = SimpleNamespace(start=lambda *words, **_: commands.extend(words))
    receiver = processes.ReceiverProcess(testbed, "h1", "tv")
    path = Path(commands[commands.index("--log") + 1])
    with ThreadPoolExecutor(2) as threads, path.open("w", buffering=1) as log:
        for packets in range(1000):
            print(json.dumps({"packets": packets}), file=log)
            readings = [threads.submit(receiver.counted) for _ in range(2)]
            assert [reading.result()["packets"] for reading in readings] == [packets] * 2
