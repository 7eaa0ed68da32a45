import struct

from support.onboard import (
    COPTER_FLIGHT,
    DATAFLASH_FORMATS,
    ULOG_TOPICS,
    build_dataflash,
    build_ulog,
    encode_ulog_message,
)

TOPICS = ULOG_TOPICS | {
    "battery_status": "float remaining;float voltage_cell_v[0];float voltage_cell_v[1];uint8_t warning;uint16_t faults",
    "sensor_gps": "uint8_t fix_type;uint8_t satellites_used",
    "mission_result": f"{ULOG_TOPICS['mission_result']};bool valid",
    "vehicle_command": "uint16_t command;float param1;uint8_t source_system;uint8_t source_component",
    "vehicle_command_ack": "uint16_t command;uint8_t result;uint8_t target_system;uint8_t target_component",
}
FORMATS = DATAFLASH_FORMATS | {
    "BAT": ("QBBfB", "TimeUS,Inst,RemPct,Volt,H"),
    "BCL": ("QBHHH", "TimeUS,Instance,V1,V2,V3"),
    "ORGN": ("QBfff", "TimeUS,Type,Lat,Lng,Alt"),
    "MAVC": ("QBBHfffffffB", "TimeUS,SS,SC,Cmd,P1,P2,P3,P4,X,Y,Z,Res"),
}
ARMED_IN_MISSION = ("vehicle_status", 1, 3, 3, 2, False, False)


def list_refused_commands(log):
    refusals = dict.fromkeys(status.refused_command for status in log.statuses)
    return [(refusal.command, refusal.parameters[:1]) for refusal in refusals if refusal]


def decode_copter_log(decode, *records):
    flight = [record for record in COPTER_FLIGHT if record[0] != "BAT"]
    return decode(build_dataflash(sorted([*flight, *records], key=lambda record: record[1]), FORMATS))


def test_ulog_has_the_state_and_faults_of_a_second_battery(decode):
    content = build_ulog([ARMED_IN_MISSION, ("battery_status", 2, 0.9, 4.0, 4.0, 0, 0)], topics=TOPICS)
    content += encode_ulog_message("A", struct.pack("<BH", 1, 99) + b"battery_status")
    content += encode_ulog_message("D", struct.pack("<HQfffBH", 99, 3_000_000, 0.2, 3.75, 2.5, 1, 4))
    status = decode(content).statuses[-1]
    batteries = [(battery.id, battery.state, battery.faults) for battery in status.readings.batteries]
    assert batteries == [(0, "ok", ()), (1, "low", ("cell_failure",))]
    assert status.battery_percent == 20


def test_ulog_keeps_a_brief_sag_as_the_lowest_cell_voltage(decode):
    rows = [("battery_status", 2 + step / 10, 0.9, 4.0, 3.25 if step == 7 else 4.0, 0, 0) for step in range(90)]
    assert decode(build_ulog([ARMED_IN_MISSION, *rows], topics=TOPICS)).statuses[-1].min_cell_voltage == 3.25


def test_ulog_has_each_change_of_the_fix_and_the_firmware(decode):
    rows = [ARMED_IN_MISSION, ("sensor_gps", 2, 6, 20), ("sensor_gps", 2.5, 3, 9), ("sensor_gps", 3, 6, 20)]
    statuses = decode(build_ulog(rows, {"uint32_t ver_sw_release": 0x011000FF}, topics=TOPICS)).statuses
    fixes = {status.steady: status.readings.gps[0].fix for status in statuses if status.readings.gps}
    assert fixes == {2: "rtk_fixed", 2.5: "3d", 3: "rtk_fixed"}
    assert statuses[-1].readings.firmware.label == "1.16.0"


def test_rejected_mission_in_a_ulog_is_not_complete(decode):
    rows = [ARMED_IN_MISSION, ("mission_result", 2, 1, 5, 0, False, True), ("mission_result", 9, 0, 2, -1, True, False)]
    status = decode(build_ulog(rows, topics=TOPICS)).statuses[-1]
    assert (status.mission_complete, status.readings.mission_item_count) == (False, 0)


def test_ulog_has_each_refusal_once_without_arming_or_information_requests(decode):
    rows = [ARMED_IN_MISSION]
    for time_s, command, parameter in ((2, 176, 1), (2.5, 176, 1), (4, 512, 148), (6, 400, 1), (8, 400, 0)):
        rows.append(("vehicle_command", time_s, command, parameter, 255, 190))
        rows.append(("vehicle_command_ack", time_s, command, 0, 255, 190))
        rows.append(("vehicle_command_ack", time_s + 0.01, command, 1, 255, 190))
    assert list_refused_commands(decode(build_ulog(rows, topics=TOPICS))) == [(176, (1,)), (400, (0,))]


def test_dataflash_has_refused_commands(decode):
    commands = [("MAVC", time_s, 255, 190, 22, *[0] * 7, result) for time_s, result in ((5, 4), (11, 0))]
    assert list_refused_commands(decode_copter_log(decode, *commands)) == [(22, (0,))]


def test_dataflash_has_batteries_cells_home_and_firmware(decode):
    records = [("BAT", 11, 0, 80, 12.5, 1), ("BCL", 11, 1, 3801, 3701, 0), ("BAT", 11, 1, 70, 7.5, 0)]
    readings = decode_copter_log(decode, *records, ("ORGN", 11, 1, 47.5, 8.5, 400)).statuses[-1].readings
    batteries = [(battery.percent, battery.state, battery.cells) for battery in readings.batteries]
    assert batteries == [(80, "ok", ()), (70, "unhealthy", (3.8, 3.7))]
    assert (readings.home.lat, readings.firmware.label, readings.firmware.git_hash) == (47.5, "4.6.0", "0123abcd")
