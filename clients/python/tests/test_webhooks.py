"""Webhooks in a Starlette app, called by real nodes."""

import json
import os
import threading
from datetime import datetime, timedelta, timezone

import anyio
import httpx
import pytest
from standardwebhooks import Webhook
from starlette.applications import Starlette

import onelane
from onelane import errors
from onelane.webhooks import (
    CancelTimer,
    Fail,
    Reply,
    Retry,
    Send,
    SetTimer,
    streaming_webhook,
    webhook,
)
from rig import DEADLINE_SECONDS, TOKEN, await_value
from scripted import reserved_port, serving

SECRET = os.environ["WEBHOOK_SECRET"]
HEARD, STARTED, CANCELLED = threading.Event(), threading.Event(), threading.Event()


def misbehave(attempt):
    if attempt.body == b"fail":
        raise Fail("no cheese é")
    if attempt.body == b"retry" and attempt.attempt == 1:
        raise Retry("later", after=0.5)
    if attempt.body == b"crash" and attempt.attempt == 1:
        raise KeyError("a bug")


def describe(attempt):
    misbehave(attempt)
    seen = [attempt.name, attempt.seq, attempt.attributes, attempt.content_type]
    return json.dumps([*seen, attempt.body.hex()])


@webhook(secret=SECRET)
async def stateful(attempt):
    match attempt.text:
        case "set":
            timers = [SetTimer(name, "x", every=timedelta(hours=1)) for name in "ab"]
            letter = Send("told", b"\xff", handler="default", attributes={"a": "é"})
            return Reply({"was": attempt.state}, state={"n": 1}, effects=[*timers, letter])
        case "clear":
            return Reply({"was": attempt.state}, state=None, effects=[CancelTimer("a")])
        case "hang":
            STARTED.set()
            try:
                await anyio.sleep(DEADLINE_SECONDS)
            except anyio.get_cancelled_exc_class():
                CANCELLED.set()
                raise
        case "unfit":
            return Reply("x", state=object())
    return Reply({"was": attempt.state})


@streaming_webhook(secret=SECRET)
async def live(attempt):
    yield f"try {attempt.attempt};"
    assert await anyio.to_thread.run_sync(HEARD.wait, DEADLINE_SECONDS)
    misbehave(attempt)
    yield b"end"


@streaming_webhook(secret=SECRET, content_type="application/json")
def described(attempt):
    yield ""
    yield describe(attempt)


@streaming_webhook(secret=SECRET)
async def returning(attempt):
    return "all at once"


HANDLERS = {
    "stateful": (stateful, "json"),
    "live": (live, "raw"),
    "json": (webhook(secret=SECRET)(describe), "json"),
    "raw": (described, "raw"),
    "mismatched": (stateful, "raw"),
    "enveloped": (described, "json"),
    "returning": (returning, "raw"),
    "other-key": (webhook(secret="b3RoZXI")(describe), "json"),
    "small": (webhook(secret=None, max_request=1000)(describe), "json"),
}


@pytest.fixture(scope="module")
def client(open_cluster):
    app, tables = Starlette(), []
    with reserved_port() as (reserved, url):
        for name, (handler, format) in HANDLERS.items():
            app.add_route(f"/{name}", handler)
            tables += [f"[handlers.{name}]", f'url = "{url}/{name}"', f'format = "{format}"']
            tables += ['secret_env = "WEBHOOK_SECRET"', 'retry_backoff = "10ms"']
        with (
            serving(app, reserved),
            open_cluster("\n".join(tables)) as cluster,
            onelane.Client(cluster.nodes[0].server.url, token=TOKEN, patience=60) as client,
        ):
            yield client


@pytest.mark.parametrize("format", ["json", "raw"])
@pytest.mark.parametrize("body", ["é".encode(), b"\xff\0"])
def test_a_handler_sees_the_message(client, format, body):
    name, given = f"{format}/{body.hex()} é%41", {"attributes": {"user": "李 %41"}}
    sent = client.send(name, body, handler=format, content_type="x/y", **given)
    assert json.loads(client.result(sent)) == [name, 1, given["attributes"], "x/y", body.hex()]


def test_a_streaming_handler_gets_a_callers_json_even_if_that_names_the_session(client):
    id = client.create_session(handler="raw").id
    for body in {"session": id, "seq": 7}, {"session": "other", "seq": 2}, [1]:
        seen = json.loads(client.result(client.send(id, body)))
        assert json.loads(bytes.fromhex(seen[-1])) == body


def test_state_and_effects_are_stored(client):
    texts = ["set", "keep", "clear", "keep"]
    results = [client.result(client.send("kept", text, handler="stateful")) for text in texts]
    assert [json.loads(result)["was"] for result in results] == [None, {"n": 1}, {"n": 1}, None]
    assert [timer.name for timer in client.timers("kept")] == ["b"]
    await_value("the pending sends", lambda: client.deliveries("kept").count, 0)
    [told] = client.messages("told")
    assert (client.body(told), told.attributes["a"]) == (b"\xff", "é")


@pytest.mark.parametrize("format", ["json", "raw"])
def test_a_handler_fails_or_asks_for_a_retry(client, format):
    failed = client.run_job("fail", handler=format)
    assert (failed.status, failed.attempts, "no cheese é" in failed.error) == ("failed", 1, True)
    crashed = client.run_job("crash", handler=format)
    assert (crashed.status, crashed.attempts) == ("completed", 2)
    events = list(client.follow(client.submit_job("retry", handler=format)))
    first, second = [event.at for event in events if event.kind == "started"]
    assert second - first >= timedelta(seconds=0.5)


def test_output_is_live_and_a_crash_in_its_middle_begins_a_new_attempt(client):
    seen = ""
    for piece in client.stream(client.submit_job("crash", handler="live")):
        seen += "<restarted>" if piece.restarted else piece.text
        HEARD.set()
    assert seen == "try 1;<restarted>try 2;end"


def test_a_cancel_reaches_the_handler(client):
    job = client.submit_job("hang", handler="stateful")
    assert STARTED.wait(DEADLINE_SECONDS)
    client.cancel(job)
    assert CANCELLED.wait(DEADLINE_SECONDS)


LOOKALIKE = {"session": "s", "name": None, "seq": 1, "attempt": 1, "epoch": 1, "attributes": {}}


@pytest.mark.parametrize(
    ("handler", "body", "cause"),
    [
        ("other-key", "x", "signature"),
        ("small", "x" * 1000, "over 1000 bytes"),
        ("mismatched", "x", 'format = "json"'),
        ("mismatched", {**LOOKALIKE, "content_type": "", "body": "", "state": 1}, "format ="),
        ("enveloped", "x", 'format = "raw"'),
        ("returning", "x", "must yield"),
        ("stateful", b"\xff", "not UTF-8"),
        ("stateful", "unfit", "cannot be written as JSON"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_refusal_fails_the_message_with_its_cause(client, handler, body, cause):
    job = client.run_job(body, handler=handler)
    assert (job.status, job.attempts) == ("failed", 1) and cause in job.error


def test_served_alone_it_takes_only_fresh_signed_posts():
    def post(age, body=b"x"):
        time = datetime.now(timezone.utc) - timedelta(minutes=age)
        headers = {f"onelane-{name}": "1" for name in ("session", "seq", "attempt", "epoch")}
        headers["webhook-signature"] = Webhook(SECRET).sign("id", time, "x")
        headers |= {"webhook-id": "id", "webhook-timestamp": str(int(time.timestamp()))}
        return http.post("/", content=body, headers=headers).status_code

    with (
        reserved_port() as (reserved, url),
        serving(described, reserved),
        httpx.Client(base_url=url, trust_env=False, timeout=DEADLINE_SECONDS) as http,
    ):
        assert [post(0), post(10), post(0, b"y")] == [200, 401, 401]
        assert [http.post("/").status_code, http.get("/").status_code] == [401, 405]


@pytest.mark.parametrize("secret", ["", "whsec_", "not base64!", "é"])
def test_a_secret_that_is_no_key_is_refused(secret):
    with pytest.raises(errors.InvalidArgumentError):
        webhook(secret=secret)(describe)
