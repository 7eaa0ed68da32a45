from mavevents.history.readings import MAX_CURVE_LENGTH
from mavevents.history.schema import deserialize_history, serialize_history
from mavevents.models.vehicle import Battery, Firmware, Readings
from mavevents.presentation.html.report import render_stored_report
from support.flights import ChangeSequence

FIRMWARE = Firmware(version="4.5.7", type="release")


def build_one_hour_record():
    """The second battery drains from 90% to 30%, and sags once. The worker restarts halfway."""
    sequence = ChangeSequence().add_takeoff(10)
    history = sequence.apply_to_history()
    for second in range(3601):
        draining = Battery(id=1, percent=90 - second // 60, voltage=11 if second == 777 else 16 - second / 3600)
        readings = Readings(batteries=(Battery(id=0, percent=100), draining), firmware=FIRMWARE, uid="ab")
        history.on_position("scout", 10 + second, None, None, readings, 3.1 if second == 777 else None)
        if second == 1800:
            history.drones["scout"] = deserialize_history(serialize_history(history.drones["scout"]))
    sequence.add_landing(3610).apply_to_history(history)
    history.on_position("scout", 3700, None, None, Readings(batteries=(Battery(id=1, percent=99),)))
    (record,) = history.build_records({})
    return record


def test_record_has_the_identity_the_charges_and_the_lowest_cell():
    record = build_one_hour_record()
    assert (record.firmware, record.uid) == (FIRMWARE, "ab")
    assert (record.battery_start_percent, record.battery_end_percent, record.min_cell_voltage) == (90, 30, 3.1)


def test_curve_is_thinned_evenly_and_keeps_a_sag():
    curve = [point for point in build_one_hour_record().battery if point.id == 1]
    assert MAX_CURVE_LENGTH / 2 < len(curve) <= MAX_CURVE_LENGTH
    assert sum(point.at < 1800 for point in curve) > MAX_CURVE_LENGTH / 4
    assert min(point.voltage for point in curve) == 11


def test_report_draws_each_battery():
    html = render_stored_report([(build_one_hour_record(), [])])
    assert "Battery 1: 100% to 100%" in html
    assert "Battery 2: 90% to 30%, between 16.0 V and 11.0 V" in html
