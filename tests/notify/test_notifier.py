"""`mavevents notify` as a process, between a real Redis and mock services on loopback."""

import signal

import pytest

from support.rig import find_free_port, kill_process_group, run_cli, wait_until
from support.stored import append_entries, make_change
from support.webhook import WebhookServer


@pytest.fixture
def webhook(rig):
    return rig.enter_context(WebhookServer())


def get_cursor_keys(rig):
    return rig.redis.keys("mavevents:cursor:*@changes")


def start_notify(rig, *arguments, cursor_count=1, env=None):
    process = rig.spawn_cli("notify", *arguments, env=env)
    wait_until(lambda: len(get_cursor_keys(rig)) == cursor_count)
    return process


def append_alarm(rig, number, **fields):
    append_entries(rig.redis, make_change(number, "emergency", **fields))


def wait_for_alarm(webhook, number):
    """Return the first lines of all messages, which are the numbers of the alarms."""
    wait_until(lambda: str(number) in webhook.get_first_lines())
    return webhook.get_first_lines()


def kill_when_idle(rig, process):
    ((last_id, _),) = rig.redis.xrevrange("events:changes", count=1)
    wait_until(lambda: all(rig.redis.get(key).startswith(last_id) for key in get_cursor_keys(rig)))
    kill_process_group(process)


def start_armed_vehicle(rig):
    rig.start_ready_vehicle().force_state("loiter", armed=True, in_air=True)
    wait_until(lambda: rig.get_json("flight:scout").get("armed"))


def test_first_start_delivers_only_new_live_alarms(rig, webhook):
    append_alarm(rig, 0)
    start_notify(rig, webhook.url)
    append_entries(rig.redis, make_change(1, "problem_raised", level="critical"))
    append_alarm(rig, 2, replay=True)
    append_alarm(rig, 3)
    assert wait_for_alarm(webhook, 3) == ["3"]


def test_replayed_alarm_is_delivered_on_request(rig, webhook):
    start_notify(rig, webhook.url, "--replays")
    append_alarm(rig, 0, replay=True, drone_id="replay-scout")
    assert wait_until(webhook.get_titles) == ["replay-scout: emergency"]


def test_restart_delivers_backlog_in_order_without_repetition(rig, webhook):
    process = start_notify(rig, webhook.url)
    append_alarm(rig, 0)
    kill_when_idle(rig, process)
    append_alarm(rig, 1)
    append_alarm(rig, 2)
    start_notify(rig, webhook.url)
    assert wait_for_alarm(webhook, 2) == ["0", "1", "2"]


def test_skip_backlog_discards_earlier_alarms(rig, webhook):
    kill_process_group(start_notify(rig, webhook.url))
    append_alarm(rig, 0)
    process = start_notify(rig, webhook.url, "--skip-backlog")
    wait_until(lambda: rig.output_path.read_text().count("delivering alarms") == 2)
    append_alarm(rig, 1)
    kill_when_idle(rig, process)
    assert webhook.get_first_lines() == ["1"]


def test_hanging_target_delays_no_other_and_resumes_at_its_own_cursor(rig, webhook):
    hanging_webhook = rig.enter_context(WebhookServer())
    hanging_webhook.status = 503
    hanging_webhook.responses_enabled.clear()
    arguments = [f"{hanging_webhook.url}?rto=600", webhook.url, "--timeout", "10m"]
    process = start_notify(rig, *arguments, cursor_count=2)
    append_alarm(rig, 0)
    wait_until(lambda: hanging_webhook.request_count)
    append_alarm(rig, 1)
    assert wait_for_alarm(webhook, 1) == ["0", "1"]
    process.terminate()
    assert process.wait(30) == 0

    hanging_webhook.status = 200
    hanging_webhook.responses_enabled.set()
    start_notify(rig, *arguments, cursor_count=2)
    assert wait_for_alarm(hanging_webhook, 1) == ["0", "1"]


def test_alarm_that_command_rejects_withholds_no_later_alarm(rig):
    start_notify(rig, "--exec", 'grep -o "change-[1,2]"')
    append_alarm(rig, 0)
    append_alarm(rig, 1)
    wait_until(lambda: "change-1\n" in rig.output_path.read_text())
    assert "cannot deliver to command 1 (grep): it exited with status 1" in rig.output_path.read_text()


def test_trimmed_backlog_is_reported(rig, webhook):
    process = start_notify(rig, webhook.url)
    append_entries(rig.redis, make_change(0, "online"))
    kill_when_idle(rig, process)
    append_alarm(rig, 1)
    append_alarm(rig, 2)
    rig.redis.xtrim("events:changes", 1, approximate=False)
    start_notify(rig, webhook.url)
    assert wait_for_alarm(webhook, 2) == ["Alarms may have been missed: changes were trimmed unread (1)", "2"]


def test_url_from_environment_is_neither_logged_nor_stored(rig, webhook):
    webhook.status = 503
    url = f"ntfy://user:sesame@127.0.0.1:{webhook.server_port}/sesame?mode=private"
    start_notify(rig, env={"MAVEVENTS_NOTIFY_URLS": url})
    append_alarm(rig, 0)
    wait_until(lambda: webhook.request_count > 1)
    webhook.status = 200
    wait_until(lambda: "delivered" in rig.output_path.read_text())
    output = rig.output_path.read_text()
    assert output.count("cannot deliver to URL 1 (ntfy://...): the service responded with error 503") == 1
    assert "sesame" not in f"{output} {rig.redis.keys()} {rig.redis.mget(get_cursor_keys(rig))}"


def test_stopped_worker_is_reported_while_a_drone_is_armed(rig, webhook):
    workers = rig.start_workers()
    start_armed_vehicle(rig)
    start_notify(rig, webhook.url)
    workers["health"].stop()
    assert wait_until(webhook.get_first_lines)[0].endswith("Armed: scout")
    rig.start_workers("health")
    wait_until(lambda: "mavevents: feed recovered" in webhook.get_titles())


@pytest.mark.parametrize("outage", ["killed", "frozen"])
def test_redis_outage_is_reported_while_a_drone_is_armed(rig, webhook, outage):
    server = rig.use_durable_server()
    rig.start_workers()
    start_notify(rig, webhook.url)
    start_armed_vehicle(rig)
    append_alarm(rig, 0, uid="follows the arming")
    wait_for_alarm(webhook, 0)
    if outage == "killed":
        server.kill()
    else:
        server.process.send_signal(signal.SIGSTOP)
    wait_until(lambda: "mavevents: feed stale" in webhook.get_titles())
    if outage == "killed":
        server.start()
    else:
        server.process.send_signal(signal.SIGCONT)
    wait_until(lambda: "mavevents: feed recovered" in webhook.get_titles())


def test_emptied_redis_without_workers_is_reported_while_a_drone_is_armed(rig, webhook):
    workers = rig.start_workers()
    start_notify(rig, webhook.url)
    start_armed_vehicle(rig)
    append_alarm(rig, 0, uid="follows the arming")
    wait_for_alarm(webhook, 0)
    for worker in workers.values():
        worker.stop()
    rig.redis.flushall()
    wait_until(lambda: "mavevents: feed stale" in webhook.get_titles())


@pytest.mark.integration
def test_test_option_reports_each_target_without_redis():
    unused_port = find_free_port()
    with WebhookServer() as webhook:
        urls = [f"json://127.0.0.1:{unused_port}/sesame", webhook.url]
        result = run_cli("notify", *urls, "--test", "--redis", f"redis://127.0.0.1:{unused_port}")
    assert webhook.get_titles() == ["mavevents: test"]
    assert result.stdout == "delivered a test message to URL 2 (json://...)\n"
    assert result.stderr == "error: cannot deliver to URL 1 (json://...): the connection failed or timed out\n"
    assert result.returncode == 1
