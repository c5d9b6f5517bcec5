from layercast.control.events import Answered
from layercast.experiments.simulation.agenda import Agenda
from layercast.experiments.simulation.decoding import split_messages
from layercast.experiments.simulation.switch import Switch
from layercast.model.clock import Clock
from layercast.openflow.outbox import Outbox
from layercast.openflow.tables import SwitchTables


def test_a_switch_that_answers_late_is_not_taken_to_lack_groups_and_meters():
    clock, switch = Clock(), Switch(1, Agenda())
    outbox = Outbox(clock)
    tables = SwitchTables(outbox, post=lambda change: None, seed=0)
    outbox.connect(1)
    tables.connect(1)
    while clock.now < 30:
        clock.advance(clock.next_due)
        clock.run_due()
    for message in split_messages(outbox.take()[1]):
        for reply in switch.apply(message):
            assert isinstance(reply, Answered)
            outbox.answer(*reply)
    assert tables.group_features(1).allows_detours and tables.meter_features(1).bursts
    assert tables.has_been_listed(1)
