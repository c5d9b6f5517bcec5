import json
import logging
from datetime import datetime

import pytest

from layercast.app import history as module
from layercast.app.history import History
from layercast.app.log import JsonLines, TextLines
from layercast.experiments.lab.testbed import wait_for
from layercast.model.happening import Happening

WARNING = Happening("warning", "tv is off air", {"sessions": ["tv", "news"]}, logging.WARNING)


def join(number, session="tv"):
    return Happening("join", f"h{number} joins", {"session": session, "host": f"h{number}"})


@pytest.fixture
def history(caplog):
    caplog.set_level(logging.INFO)
    return History()


def test_a_storm_of_joins_is_counted_and_hides_no_warning(history, caplog, monkeypatch):
    monkeypatch.setattr(module, "SUMMARY_S", 0.5)
    for number in range(50_000):
        history.add(WARNING if number % 10_000 == 9 else join(number))

    def accounted_for():
        kinds = [record.fields["kind"] for record in caplog.records]
        left_out = sum(record.fields.get("count", 0) for record in caplog.records)
        return kinds.count("join") + left_out == 49_995

    wait_for(accounted_for, "the summary")
    assert len(caplog.records) < 700 and caplog.messages.count("tv is off air") == 5
    assert "join of tv" in caplog.messages[-1]
    kinds = [event["kind"] for event in history.events()]
    assert (kinds.count("join"), kinds.count("warning")) == (module.KEPT_OF_VIEWERS, 5)


def test_events_are_chosen_by_session_viewer_and_number(history):
    for happening in (join(1), join(2, "news"), WARNING, join(1, "news"), join(3)):
        history.add(happening)

    def numbers(**choice):
        return [event["number"] for event in history.events(**choice)]

    assert numbers(sessions=frozenset(["news"])) == [2, 3, 4]
    assert numbers(host="h1") == [1, 4]
    assert numbers(after=3) == [4, 5]
    assert numbers(limit=1) == [3, 5]


def test_a_line_has_its_date_and_no_name_starts_another(history, caplog):
    history.add(join("1\n2020-01-01 WARNING forged"))
    (record,) = caplog.records
    (line,) = TextLines().format(record).splitlines()
    time, level, _ = line.split(" ", 2)
    assert datetime.fromisoformat(time).timestamp() == pytest.approx(record.created, abs=0.002)
    as_json, (event,) = json.loads(JsonLines().format(record)), history.events()
    assert level == "INFO" and as_json.keys() | {"number"} == event.keys()
