"""Standby, and the timing reports of a running worker."""

from support.rig import wait_for_value, wait_until


def get_lease_holder(rig):
    """Return the instance that holds the parser's lease, or None."""
    lease = rig.redis.get("mavevents:lease:parser")
    return lease and lease.split(":")[0]


def test_active_instance_keeps_the_lease_after_redis_restarts_empty(rig, caplog):
    caplog.set_level("INFO", "mavevents")
    log_messages = rig.record_messages("log:info:parser")
    rig.start_workers("parser")
    rig.start_workers("parser")
    wait_until(lambda: any("standing by" in line["message"] for _, line in log_messages))
    active_holder = get_lease_holder(rig)
    for _ in range(3):  # without the standby's delay, either instance could win
        rig.server.kill()
        rig.server.start()
        assert wait_until(lambda: get_lease_holder(rig)) == active_holder


def test_timing_reports_count_every_event(rig):
    reports = rig.record_messages("timing:parser")
    rig.start_workers()
    vehicle = rig.start_ready_vehicle()
    vehicle.send_counter_events(5)
    rig.assert_all_events_arrive(vehicle)

    def get_counts():
        input_count = sum(report["inputs"].get("events:raw", {}).get("count", 0) for _, report in reports)
        output_count = sum(report["outputs"].get("events:parsed", {}).get("count", 0) for _, report in reports)
        return input_count, output_count, len(rig.read_stream())

    wait_for_value(get_counts, lambda counts: len(set(counts)) == 1, "the reported counts equal the stream's length")
