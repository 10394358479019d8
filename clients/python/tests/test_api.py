"""Holds the client against a real cluster, and against the API's description."""

import dataclasses
import io
import logging
import re
import tarfile
from datetime import datetime, timedelta, timezone

import pytest

import onelane
from onelane import errors, models
from rig import TOKEN, await_value
from scripted import Script, answer

EXEMPT = {("GET", "/")}


@pytest.fixture(scope="module")
def cluster(open_cluster):
    with Script([answer(204)]) as told, open_cluster(f'[callbacks.told]\nurl = "{told.url}"') as it:
        yield it


@pytest.fixture(scope="module")
def client(cluster):
    with onelane.Client(cluster.nodes[0].server.url, token=TOKEN, patience=60) as client:
        yield client


def test_every_problem_code_has_an_error_type(client):
    code = client.openapi()["components"]["schemas"]["Code"]
    codes = code.get("enum") or [each["const"] for each in code["oneOf"]]
    assert set(codes) == set(errors.ProblemError.by_code)
    for code in codes:
        assert getattr(errors, code.title().replace("_", "") + "Error").code == code


def test_the_models_have_every_field(client):
    schemas = client.openapi()["components"]["schemas"]
    schemas["File"] = schemas["FileInfo"]
    for model in set(models.Model.__subclasses__()) - {models.Event, models.Receipt}:
        fields = {field.metadata.get("wire", field.name) for field in dataclasses.fields(model)}
        assert fields - {"raw", "etag"} == set(schemas[model.__name__]["properties"]), model


def use_sessions(client):
    session = client.create_session("all", handler="shell-durable")
    assert client.rename_session(session, "Findable").title == "Findable"
    await_value("the search", lambda: [s.id for s in client.sessions(search="Finda")], [session.id])
    [page] = client.sessions(busy=True).pages()
    assert (page.items, [node.reachable for node in page.nodes]) == ([], [True] * 3)
    old = client.metadata(session)
    assert client.set_metadata(session, {"a": 1}, if_match=old.etag).value == {"a": 1}
    with pytest.raises(errors.PreconditionFailedError):
        client.set_metadata(session, {"a": 2}, if_match=old.etag)
    assert client.move_session(session, "east").owner == "east"


def use_messages(client):
    script = 'echo 1 >f; printf s >"$ONELANE_STATE_FILE"; printf done'
    sent = client.send("all", script, callback="told")
    assert (client.result(sent), client.body(sent)) == (b"done", script.encode())
    assert client.state("all") == b"s"
    assert next(client.events("all")).kind == "moved"
    assert client.resend_callback(sent).callback.name == "told"
    assert client.deliveries("all").dead == []
    cancelled = client.cancel(client.send("all", "sleep 600"))
    with pytest.raises(errors.MessageFailedError, match="was cancelled"):
        client.result(cancelled)
    client.wait(client.cancel(client.retry(cancelled)))
    assert [message.retry_of for message in client.messages("all")] == [None, None, 2]
    asking = client.send("asks", "ask now?", handler="agent")
    question = next(event.question for event in client.follow(asking) if event.question)
    assert client.questions("asks") == [question]
    client.answer("asks", question, "ok")
    assert client.wait(asking).result == "chose ok"


def use_files(client):
    assert [change.path for change in client.changes("all", 1)] == ["f"]
    stored = client.upload("all", "f", b"2")
    with pytest.raises(errors.PreconditionFailedError):
        client.upload("all", "f", b"3", overwrite=False)
    stored = client.upload("all", "f", b"3", if_match=stored.etag)
    client.delete_file("all", "f", if_match=stored.etag)
    form = {'d/"é" %22.txt': b"one", "two": iter([b"t", b"wo"])}
    assert [file.path for file in client.upload_files("all", form)] == list(form)
    contents = [b"".join(client.iter_file("all", file.path)) for file in client.files("all")]
    assert contents == [b"one", b"two"]
    assert client.fork("all", at=1).forked_from.seq == 1
    client.rewind("all", 1)
    assert client.download("all", "f", io.BytesIO()) == 2


def use_timers(client):
    when = datetime(2100, 1, 1, tzinfo=timezone.utc)
    assert client.set_timer("all", "t", b"\xff", at=when).next_at == when
    assert client.timer("all", "t").body_base64 == "/w=="
    client.set_timer("all", "t", {"a": 1}, after=timedelta(days=1))
    assert [timer.content_type for timer in client.timers("all")] == ["application/json"]
    client.delete_timer("all", "t")
    client.delete_session("all")


def use_jobs(client):
    job = client.run_job({"a": "é"}, callback="told")
    assert (client.result(job).decode(), client.body(job).decode()) == ('1:{"a":"é"}', '{"a":"é"}')
    assert "".join(piece.text for piece in client.stream(job)) == job.result
    assert client.resend_callback(job).id == client.job(job.id).id
    assert client.job_deliveries(job).dead == []
    assert [each.id for each in client.jobs(since=timedelta(hours=1))] == [job.id]
    assert list(client.jobs(since=datetime.now() + timedelta(hours=1), local=True)) == []
    with pytest.raises(errors.AlreadyFinishedError):
        client.cancel(job)
    client.delete_job(job)


def use_the_cluster(client):
    assert client.create_token("user:*", ["read"]).expires_at > datetime.now(timezone.utc)
    assert (client.health(), client.live()) == ("north", "north")
    assert "# TYPE" in client.metrics()
    assert client.level() == client.cluster_status().level
    assert client.verify(wait=60).damage == client.verification().damage == []
    archive = io.BytesIO()
    client.backup(archive)
    with tarfile.open(fileobj=io.BytesIO(archive.getvalue())) as opened:
        assert opened.getnames()
    assert len(client.rebalance(dry_run=True, pinned=True).nodes) == 3
    assert not client.rebalance_progress().running
    client.cancel_rebalance()
    assert client.stop_safety("west").name == "west"
    assert isinstance(client.removal_risks("west"), list)
    assert client.drain_node("west").draining
    client.cancel_drain("west")
    await_value("the drain", lambda: client.drain_progress("west").draining, False)
    with pytest.raises(errors.ConflictError):
        client.remove_node("west")
    assert len(client.nodes()) == 3


def test_every_route_has_a_method_that_works(client, caplog):
    with caplog.at_level(logging.INFO, "httpx"):
        for use in use_sessions, use_messages, use_files, use_timers, use_jobs, use_the_cluster:
            use(client)
        paths = client.openapi()["paths"]
    made = re.findall(r"HTTP Request: (\w+) http://[^/]+([^?\s]+)", caplog.text)
    routes = {(method.upper(), path) for path, methods in paths.items() for method in methods}
    for method, path in made:
        pattern = {(m, p): re.sub(r"{\w+}", "[^/]+", p) for m, p in routes if m == method}
        routes -= {route for route in pattern if re.fullmatch(pattern[route], path)}
    assert routes == EXEMPT


def test_a_merged_message_streams_the_reply_that_it_shares(client):
    running = client.send("steered", "sleep 600", handler="shell")
    collected = [client.send("steered", f"echo {n}", on_busy="collect") for n in (1, 2)]
    client.cancel(running)
    assert "".join(piece.text for piece in client.stream(collected[1])) == "1\n2\n"
    assert client.wait(collected[1]).merged_into == collected[0].seq


def test_the_events_of_a_session_end_with_it_though_its_name_goes_on(client):
    client.wait(client.send("reborn", "first"))
    events = client.events("reborn")
    assert next(event for event in events if event.kind == "completed").seq == 1
    client.delete_session("reborn")
    for text in "second", "third":
        client.send("reborn", text)
    with pytest.raises(errors.NotFoundError):
        next(events)
