"""The two ACL users exactly as docs/deployment.md defines them, and the errors for missing permissions."""

import asyncio
import re
import shlex
import urllib.request

import pytest
import redis

from mavevents import Client, FlightSummary, RedisUnavailable
from mavevents.bus.storage import permissions
from mavevents.bus.storage.routes import WORKERS
from support.rig import REPOSITORY_ROOT, find_free_port, run_cli, wait_until
from support.sessions import open_writer

PREFIX = "site7:"
DEPLOYMENT_PAGE = (REPOSITORY_ROOT / "docs/deployment.md").read_text().replace("\\\n", " ")
DOCUMENTED_RULES = {
    user: shlex.split(rules) for user, rules in re.findall(r"^redis-cli ACL SETUSER (\w+) (.*)", DEPLOYMENT_PAGE, re.M)
}


def search_source_files(pattern):
    """Return all matches of `pattern` in the library and the workers, except for the test kit."""
    paths = [*(REPOSITORY_ROOT / "shared").rglob("*.py"), *(REPOSITORY_ROOT / "workers").rglob("*.py")]
    return {match for path in paths if "testing" not in path.parts for match in re.findall(pattern, path.read_text())}


def add_user(rig, user, *extra_rules):
    """Create a documented user, and return its URL."""
    rules = [*DOCUMENTED_RULES[user], *extra_rules]
    rig.redis.execute_command("ACL", "SETUSER", user, *rules)
    (password,) = [rule.removeprefix(">") for rule in rules if rule.startswith(">")]
    return rig.server.url.replace("//", f"//{user}:{password}@")


def list_acl_denials(rig):
    """Return the entries of ACL LOG, except for the optional INFO and for patterns, which fall back to `<prefix>*`."""
    denials = [(entry["username"], entry["object"]) for entry in rig.redis.acl_log(100)]
    return [(user, target) for user, target in denials if "*" not in target and target != "info"]


def run_successful_command(url, *arguments):
    result = run_cli(*arguments, "--redis", url, "--prefix", PREFIX)
    assert (result.returncode, result.stderr) == (0, ""), arguments
    return result.stdout


def simulate_flight(vehicle):
    steps = [("try_arm",), ("take_off",), ("trigger_failsafe", "battery", "return"), ("land",), ("disarm",)]
    for method_name, *arguments in steps:
        with vehicle.control_model() as model:
            getattr(model, method_name)(*arguments)
            model.send_state()


def exercise_client(url, vehicle):
    """Call every reading method of the client during a flight."""
    with Client(url, prefix=PREFIX) as client:
        client.wait_until_ready("scout", timeout=40)
        client.reset_consumer("gate")
        changes = client.changes(kind="failsafe", consumer="gate", on_stale=print)
        flights = client.watch(of=FlightSummary)
        simulate_flight(vehicle)
        assert next(changes).cause == "battery"
        assert next(flights).flight_id == client.flights("scout")[0].flight_id
        assert client.link("scout").online
        assert client.health("scout")
        assert client.flight("scout")
        assert client.history(1)
        assert client.latest()
        assert client.arming("scout").armed == "false"
        assert client.calibration("scout") is None


async def prepare_writer(url):
    async with open_writer(url, "worker", PREFIX):
        pass


def test_documented_users_run_all_commands_without_acl_denial(rig):
    rig.prefix = PREFIX
    workers_url = add_user(rig, "workers")
    service_url = add_user(rig, "service", "-info")  # the warnings about this server's settings would go to stderr
    flags = ["--prefix", PREFIX, "--emit", REPOSITORY_ROOT / "examples/spray.json", "--https-host", "none"]
    flags += ["--relay-output", "--telemetry", "--sensors-drone=scout"]
    manager = rig.spawn_cli("up", *flags, env={"REDIS_URL": workers_url})
    vehicle = rig.start_ready_vehicle()
    board_port = find_free_port()
    board = rig.spawn_cli("web", "--port", board_port, "--prefix", PREFIX, env={"REDIS_URL": service_url})

    exercise_client(service_url, vehicle)
    assert "scout" in run_successful_command(service_url, "status")
    run_successful_command(service_url, "flights", "--html", rig.directory / "flights.html")
    wait_until(lambda: f":{board_port}" in rig.output_path.read_text(), "the board listens")
    with urllib.request.urlopen(f"http://127.0.0.1:{board_port}/metrics", timeout=30) as response:
        assert b"scout" in response.read()
    with Client(workers_url, prefix=PREFIX) as client:
        client.emit("scout", "tank_low", {"percent": 5}, timeout=30)
    vehicle.is_link_down = True
    wait_until(lambda: rig.get_json("link:scout").get("online") is False and rig.get_json("flight:scout")["stale"])
    run_successful_command(workers_url, "forget", "scout")
    for process in (board, manager):
        process.terminate()
        assert process.wait(30) == 0

    assert [rig.redis.get(f"{PREFIX}state:{name}:state") for name in WORKERS] == ["stopped"] * 4
    assert list_acl_denials(rig) == []
    assert "ACL" not in rig.output_path.read_text()


def test_service_user_can_emit_but_cannot_write_keys_or_stop_workers(rig):
    (emit_rule,) = re.findall(r"`'(\(\+publish .*?\))'`", DEPLOYMENT_PAGE)
    forbidden_commands = [
        ("SET", f"{PREFIX}flight:scout", ""),
        ("PUBLISH", f"{PREFIX}state:stop_all", ""),
        ("GET", "x"),
    ]
    with redis.Redis.from_url(add_user(rig, "service", emit_rule), protocol=2) as service:
        service.publish(f"{PREFIX}events:emit", "{}")
        for command in forbidden_commands:
            with pytest.raises(redis.exceptions.NoPermissionError):
                service.execute_command(*command)


def test_documented_users_have_exactly_the_commands_used_in_source(rig):
    redis_commands = {name.upper() for name in rig.redis.command()}
    used_commands = redis_commands & search_source_files(r"""(?:[(\[]\s*|return |= | or | else )["']([A-Z]+)["']""")
    rules = [*DOCUMENTED_RULES["workers"], *DOCUMENTED_RULES["service"]]
    permitted_commands = {rule[1:].partition("|")[0].upper() for rule in rules if rule.startswith("+")}
    optional_commands = {"AUTH", "SELECT", "CLIENT", "CLUSTER", "SENTINEL", "INFO"}
    assert used_commands - optional_commands == permitted_commands - optional_commands


def test_every_command_used_in_scripts_has_permission_probe():
    script_commands = search_source_files(
        r"""(?:redis\.p?call|\.add_command|build_guarded_write)\(\s*["']([A-Z]+)["']"""
    )
    assert {"XADD", "ZADD"} <= script_commands
    # TIME and SADD have special probes, and PUBSUB is optional.
    assert script_commands - {"TIME", "SADD", "PUBSUB"} <= permissions.PROBE_ARGUMENTS.keys()


def test_missing_script_command_is_named_before_first_commit(rig):
    for command in [*permissions.PROBE_ARGUMENTS, "TIME", "SADD", "SUBSCRIBE"]:
        with pytest.raises(RedisUnavailable, match=rf"run {command}\. Add \+{command.lower()} to its ACL"):
            asyncio.run(prepare_writer(add_user(rig, "workers", f"-{command}")))


def test_permission_probes_write_no_key(rig):
    asyncio.run(prepare_writer(add_user(rig, "workers")))
    assert rig.redis.keys() == [f"{PREFIX}mavevents:format"]


def test_forbidden_prefix_is_named_in_one_error_line(rig):
    result = rig.run_cli("up", "--redis", add_user(rig, "workers"), "--prefix", "other:", "--redis-wait", 0)
    assert result.returncode == 1
    (error_line,) = result.stderr.splitlines()
    assert "use other:mavevents:format. Add the key with ~" in error_line


def test_workers_and_client_run_without_pubsub_command(rig):
    rig.prefix = PREFIX
    rig.start_workers(redis=add_user(rig, "workers", "-pubsub"))
    rig.start_ready_vehicle()
    with Client(add_user(rig, "service", "-pubsub"), prefix=PREFIX) as client:
        assert client.wait_until_armable("scout", timeout=40, disarmed=True).can_arm


def test_forbidden_channel_is_logged_and_stream_is_still_written(rig, caplog):
    rig.prefix = PREFIX
    permitted_channels = ("mavevents:*", "state:*", "log:*", "timing:*", "link:*", "events:emit")
    channel_rules = [f"&{PREFIX}{channel}" for channel in permitted_channels]
    rig.start_workers("bridge", redis=add_user(rig, "workers", "resetchannels", *channel_rules))
    vehicle = rig.start_vehicle()
    wait_until(lambda: rig.get_json("link:scout"))
    vehicle.send_counter_events(3)
    wait_until(lambda: len(rig.read_stream("events:raw")) >= 3)
    wait_until(lambda: f"publish on {PREFIX}events:raw:scout" in caplog.text)
