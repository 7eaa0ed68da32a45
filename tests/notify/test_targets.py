"""URL and command targets: validation, one delivery attempt, and the protection of secrets."""

import asyncio
import json
import shlex
import sys

import pytest

from mavevents import ConfigurationError
from mavevents_workers.notify.targets import DeliveryError, create_targets
from support.rig import find_free_port, is_process_alive, wait_until
from support.stored import make_change
from support.webhook import WebhookServer

MARKUP = "<b>$(touch x)</b> *y* :smile: \\t"


@pytest.fixture
def webhook():
    with WebhookServer() as server:
        yield server


def send_alarm(*, url=None, command=None, text="Crash", timeout_s=30):
    (target,) = create_targets([url] if url else [], [command] if command else [], timeout_s)
    asyncio.run(target.send_message(make_change(0, "emergency", message=text)))


def test_url_list_is_split_only_before_a_scheme_and_deduplicated():
    url_lists = ["json://127.0.0.1/a?:tags=x,y,xml://127.0.0.1,", "xml://127.0.0.1 form://127.0.0.1"]
    labels = [target.label for target in create_targets(url_lists, ["true", "true"], 1)]
    assert labels == ["URL 1 (json://...)", "URL 2 (xml://...)", "URL 3 (form://...)", "command 1 (true)"]


def test_id_is_independent_of_order_and_release():
    first, second = create_targets([], ["true", "false"], 1)
    assert [target.id for target in create_targets([], ["false", " 'true'"], 1)] == [second.id, first.id]
    assert first.id == "9b3a3442a3509895"  # another value would abandon the stored cursors


@pytest.mark.parametrize(
    ("urls", "commands", "expected_message"),
    [
        ([], [], "no target was given"),
        (["sesame"], [], "URL 1 is invalid"),
        (["json://127.0.0.1", "nfty://sesame"], [], r"URL 2 \(nfty://...\) is invalid"),
        (["tgram://sesame"], [], "is invalid"),
        ([], [" "], "command 1 of --exec is empty"),
        ([], ["echo 'sesame"], "no closing quotation"),
        ([], ["echo sesame | cat"], r"has '\|', but runs without a shell"),
        ([], ["json://127.0.0.1/sesame"], "is a URL"),
        ([], ["no-such-program sesame"], "'no-such-program' is not an executable program"),
    ],
)
def test_invalid_target_is_refused_without_its_secret(urls, commands, expected_message):
    with pytest.raises(ConfigurationError, match=expected_message) as error:
        create_targets(urls, commands, 1)
    assert "sesame" not in str(error.value)


def test_quoted_shell_operator_is_an_argument():
    assert len(create_targets([], ["tr '|' x", "sh -c 'cat | cat'"], 1)) == 2


def test_url_without_apprise_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "apprise", None)
    with pytest.raises(ConfigurationError, match=r"pip install '\.\[notify\]'"):
        create_targets(["json://127.0.0.1"], [], 1)


def test_text_service_receives_vehicle_text_unchanged(webhook):
    send_alarm(url=webhook.url, text=MARKUP)
    assert webhook.get_first_lines() == [MARKUP]
    assert webhook.payloads[0]["type"] == "failure"


def test_html_service_receives_vehicle_text_escaped(webhook):
    send_alarm(url=f"{webhook.url}?format=html", text="<b>")
    assert webhook.payloads[0]["message"].startswith("&lt;b&gt;")


def test_rejection_names_only_the_status(webhook):
    webhook.status = 503
    with pytest.raises(DeliveryError, match=r"^the service responded with error 503$"):
        send_alarm(url=f"ntfy://127.0.0.1:{webhook.server_port}/sesame?mode=private")


def test_refused_connection_is_named():
    with pytest.raises(DeliveryError, match=r"^the connection failed or timed out$"):
        send_alarm(url=f"json://127.0.0.1:{find_free_port()}/sesame")


def test_hanging_service_times_out(webhook):
    webhook.responses_enabled.clear()
    with pytest.raises(DeliveryError, match=r"timed out after 0\.1 s"):
        send_alarm(url=f"{webhook.url}?rto=60", timeout_s=0.1)


@pytest.mark.integration
def test_command_receives_one_json_line(capfd):
    text = f"{MARKUP}\n\u2028\x9b"
    send_alarm(command="cat", text=text)
    (line,) = capfd.readouterr().out.splitlines()
    assert json.loads(line)["message"] == text


@pytest.mark.integration
def test_command_does_not_inherit_the_urls(monkeypatch, capfd):
    monkeypatch.setenv("MAVEVENTS_NOTIFY_URLS", "json://127.0.0.1/sesame")
    send_alarm(command="env")
    output = capfd.readouterr().out
    assert "PATH=" in output
    assert "sesame" not in output


@pytest.mark.integration
def test_nonzero_exit_status_is_a_failure():
    with pytest.raises(DeliveryError, match="it exited with status 3"):
        send_alarm(command="sh -c 'exit 3'")


@pytest.mark.integration
def test_timeout_kills_the_command_and_its_children(capfd):
    with pytest.raises(DeliveryError, match="timed out"):
        send_alarm(command=shlex.join(["sh", "-c", "sleep 100 & echo $!; wait"]), timeout_s=1)
    child_pid = int(capfd.readouterr().out)
    wait_until(lambda: not is_process_alive(child_pid))
