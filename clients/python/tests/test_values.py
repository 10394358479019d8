"""Arguments, answers and addresses."""

import json
from datetime import datetime, timedelta

import httpx
import pytest

import onelane
from onelane import errors
from onelane._addresses import proxy_for
from onelane._decode import loads
from onelane._values import span
from scripted import AT, FILE, MESSAGE, answer


@pytest.mark.parametrize(
    "misuse",
    [
        lambda client: client.delete_session(""),
        lambda client: client.delete_session(None),
        lambda client: client.delete_file("s", ""),
        lambda client: client.session("\ud83d"),
        lambda client: client.session("x" * 100_000),
        lambda client: client.send("s", "\ud83d"),
        lambda client: client.send("s", {"a": float("nan")}),
        lambda client: client.send("s", {"a": object()}),
        lambda client: client.send("s", "x", key=""),
        lambda client: client.send("s", "x", attributes={"é": "x"}),
        lambda client: client.send("s", "x", attributes={"": "x"}),
        lambda client: client.send("s", "x", attributes={"a": " x"}),
        lambda client: client.send("s", "x", attributes={"a": 1}),
        lambda client: client.send("s", "x", attributes={"a": "1", "A": "2"}),
        lambda client: client.set_timer("s", "t"),
        lambda client: client.set_timer("s", "t", after=1, every=1),
        lambda client: client.set_timer("s", "t", after=-1),
        lambda client: client.set_timer("s", "t", at=datetime(2100, 1, 1)),
    ],
)
def test_a_bad_argument_is_refused_before_anything_is_sent(serve, misuse):
    node = serve(answer(500))
    with onelane.Client(node.url) as client, pytest.raises(errors.InvalidArgumentError):
        misuse(client)
    assert not node.requests


@pytest.mark.parametrize(
    "method", ["stream", "follow", "wait", "result", "body", "cancel", "retry", "resend_callback"]
)
def test_a_name_is_no_message(connect, serve, method):
    with pytest.raises(errors.InvalidArgumentError, match=r"what send.* not this str"):
        list(getattr(connect(serve(answer(500)).url), method)("demo"))


def test_a_list_is_no_dict_of_files(connect, serve):
    with pytest.raises(errors.InvalidArgumentError, match=r"a dict of .* not this list"):
        connect(serve(answer(500)).url).upload_files("a", ["f"])


def test_what_create_token_returned_is_a_token_but_a_function_is_not(connect, serve):
    node = serve(answer(201, {"token": "scoped", "expires_at": AT}), answer(204))
    connect(node.url, token=connect(node.url).create_token(["*"], ["manage"])).delete_session("s")
    assert node.sent("authorization") == [None, "Bearer scoped"]
    with pytest.raises(errors.InvalidArgumentError, match="not this function"):
        connect(node.url, token=lambda: "t")


def test_a_misspelt_option_is_refused(connect, serve):
    with pytest.raises(TypeError, match="'idempotency_key'"):
        connect(serve(answer(500)).url).send("s", "x", idempotency_key="k")


@pytest.mark.parametrize(
    "urls", [[], "", "a:7400", "ftp://a", "http://a:99999", "http://u:secret@a", "http://a?secret"]
)
def test_a_bad_url_is_refused(urls):
    with pytest.raises(errors.InvalidArgumentError) as raised:
        onelane.Client(urls)
    assert "secret" not in str(raised.value)


def test_a_url_may_have_a_prefix_and_a_name_stays_one_segment(connect, serve):
    node = serve(answer(204))
    connect(f"{node.url}/lane/", token="t\n").delete_file("..", "a/../%é")
    assert node.requests[0].path == "/lane/sessions/%2E%2E/files/a%2F..%2F%25%C3%A9"
    assert node.sent("authorization") == ["Bearer t"]


def test_durations_are_never_early():
    durations = [timedelta(hours=1), 1.1, 0.0001, "10m"]
    assert [span(each) for each in durations] == ["3600000ms", "1100ms", "1ms", "10m"]


def test_newer_fields_and_words_are_kept(connect, serve):
    newer = {**MESSAGE, "status": "paused", "mood": {"a": 1}}
    message = connect(serve(answer(200, newer)).url).message("s", 1)
    assert (message.status, message.finished, message.raw["mood"]) == ("paused", False, {"a": 1})
    assert message.created_at.isoformat() == "2026-01-05T09:30:00.151000+00:00"


@pytest.mark.parametrize("body", [b"<html>", b"\xff", [], {**MESSAGE, "seq": "1"}, {"seq": 1}])
def test_an_answer_that_is_not_a_nodes_is_an_error(connect, serve, body):
    with pytest.raises(errors.InvalidAnswerError):
        connect(serve(answer(200, body)).url).message("s", 1)


def test_a_list_goes_on_past_an_empty_page(connect, serve):
    pages = [{"items": [], "next": "a+b"}, {"items": [FILE], "next": None}]
    node = serve(*[answer(200, page) for page in pages])
    assert [file.path for file in connect(node.url).files("s")] == ["f"]
    assert node.requests[1].path == "/sessions/s/files?cursor=a%2Bb"


def test_metadata_that_python_cannot_hold_spoils_nothing_else():
    deep, long = "[" * 200_000 + '"]\\""' + "]" * 200_000, "9" * 5000
    parsed = loads(f'{{"deep": {deep}, "long": {long}, "title": "[ok"}}')
    assert (parsed["title"], parsed["long"]) == ("[ok", long)
    assert json.dumps(parsed["deep"]).count("[") == 200_000


@pytest.mark.parametrize(
    ("host", "exempt", "is_direct"),
    [
        ("127.9.9.9:7400", "", True),
        ("App.LocalHost.", "", True),
        ("[::ffff:127.0.0.1]", "", True),
        ("localhost.test", "", False),
        ("a.corp.test", "x.test, .corp.test", True),
        ("acorp.test", "corp.test", False),
        ("a.test", "a.test:80", True),
        ("a.test", "a.test:7400", False),
        ("192.0.2.7", "192.0.2.0/24", True),
        ("192.0.2.7", "2.7", False),
        ("192.0.2.7", "*", True),
        ("[2001:db8::1]:9", "[2001:db8::1]:9", True),
    ],
)
def test_this_machine_and_what_no_proxy_lists_go_direct(host, exempt, is_direct):
    proxy = proxy_for(httpx.URL(f"http://{host}"), {"HTTP_PROXY": "p:1", "NO_PROXY": exempt})
    assert proxy == (None if is_direct else "http://p:1")


def test_a_proxy_that_cannot_be_used_is_named_without_its_password():
    with pytest.raises(errors.InvalidArgumentError, match=r"^https_proxy") as raised:
        proxy_for(httpx.URL("https://a.test"), {"https_proxy": "socks5://u:secret@p:1"})
    assert "secret" not in str(raised.value)


def test_the_proxy_gets_the_requests_for_other_machines_only(connect, serve, monkeypatch):
    proxy, node = serve(answer(204)), serve(answer(204))
    monkeypatch.setenv("http_proxy", proxy.url)
    monkeypatch.setenv("no_proxy", "other.test")
    connect(node.url).delete_session("direct")
    # This name is never looked up: the request goes to the proxy on loopback.
    connect("http://node.test").delete_session("..")
    assert [request.path for request in proxy.requests] == ["http://node.test/sessions/%2E%2E"]
