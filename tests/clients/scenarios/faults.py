"""Broken connections, and nodes that die while the client is using them."""

import os
from typing import Any

from rig import TOKEN, await_value, expect, kill
from stage import Stage, column, expect_fields, output, scenario, summary
from tap import Fault, tapped

LINES = "".join(f"{number}\n" for number in range(1, 41))


def counting(stage: Stage) -> str:
    """A script that prints `LINES` one by one, and waits for the gate after half of them."""
    return f"for n in $(seq 40); do echo $n; sleep 0.005; [ $n != 20 ] || {stage.gate()}; done"


def create(stage: Stage, handler: str, owner: str) -> None:
    stage.client("create_session", name=stage.name, handler=handler, placement=owner)
    await_value("its copies", lambda: stage.east.read(f"/sessions/{stage.name}")["copies"], 3)


@scenario
def a_write_whose_answer_is_lost_happens_once(stage: Stage) -> None:
    def lose(op: str, **given: Any) -> Any:
        with tapped(stage.north, Fault(b"POST ")) as url:
            stage.connect(url)
            return stage.client(op, **given)

    name = stage.name
    session = lose("create_session", title=name, handler="shell-durable")["id"]
    expect_fields(lose("send", session=session, text="exit 1"), seq=1)
    stage.client("wait", session=session, seq=1)
    expect_fields(lose("retry", session=session, seq=1), seq=2)
    stage.client("wait", session=session, seq=2)
    expect_fields(lose("fork", session=session, name=name), name=name)
    job = lose("submit_job", text=name)["id"]
    expect_fields(stage.east.read(f"/sessions/{session}"), last_seq=2)
    titled = [row["id"] for row in stage.east.read_all("/sessions") if row["title"] == name]
    expect("the sessions", titled, [session])
    jobs = [row["id"] for row in stage.east.read_all("/cluster/jobs") if row.get("body") == name]
    expect("the jobs", jobs, [job])


@scenario
def a_lost_answer_is_reported_when_patience_ends(stage: Stage) -> None:
    nowhere = f"http://{stage.cluster.site.free_address()}"
    with tapped(stage.north, Fault(b"POST ")) as url:
        stage.client("connect", urls=[url, nowhere], token=TOKEN, patience=0)
        stage.refused("unanswered", "send", session=stage.name, text="hi")


@scenario
def a_broken_upload_starts_again(stage: Stage) -> None:
    source, content = stage.directory / "source", os.urandom(3 << 20)
    source.write_bytes(content)
    with tapped(stage.north, Fault(b"PUT ", request_bytes=1 << 20)) as url:
        stage.connect(url)
        stage.client("upload", session=stage.name, path="f", source=str(source))
    assert stage.east.read(f"/sessions/{stage.name}/files/f") == content, "the file differs"


@scenario
def a_stream_that_breaks_inside_an_event_resumes(stage: Stage) -> None:
    message = stage.send("printf é; seq 3000", handler="shell")
    stage.client("wait", **message)
    items: list[Any] = []
    with tapped(stage.north, Fault(b"/events", answer_bytes=4000)) as url:
        stage.connect(url)
        stage.client("follow", items.append, **message)
    expect("the events", summary(items), stage.history(message))


@scenario
def killing_the_node_in_the_middle_of_a_send_repeats_nothing(stage: Stage) -> None:
    create(stage, "counter-failover", "north")
    stage.finish("before")
    # It dies once it has stored the message, and before the client has heard so.
    with tapped(stage.north, Fault(b"POST ", action=lambda: kill(stage.north))) as url:
        stage.connect(url)
        expect_fields(stage.send("during"), seq=2)
        stage.finish("after")
    results = column(stage.east.read_all(f"/sessions/{stage.name}/messages"), "result")
    expect("the results", results, ["1:before", "2:during", "3:after"])


def follow_through_a_kill(stage: Stage, message: dict[str, Any]) -> tuple[Any, list[Any]]:
    items: list[Any] = []

    def on_item(item: Any) -> None:
        items.append(item)
        if stage.north.server.process and "10\n" in output(items, item["attempt"]):
            kill(stage.north)
            stage.open_gate()

    # A new client starts with north.
    stage.connect()
    return stage.client("follow", on_item, **message), items


@scenario
def killing_the_node_in_the_middle_of_a_stream_leaves_no_gap(stage: Stage) -> None:
    create(stage, "shell", "east")
    message = stage.send(counting(stage))
    finished, items = follow_through_a_kill(stage, message)
    expect_fields(finished, status="completed", attempts=1)
    expect("the output", output(items), LINES)
    expect("the events", summary(items), stage.history(message))


@scenario
def killing_the_owner_in_the_middle_of_a_stream_begins_a_new_attempt(stage: Stage) -> None:
    create(stage, "shell-failover", "north")
    finished, items = follow_through_a_kill(stage, stage.send(counting(stage)))
    expect_fields(finished, status="completed", result=LINES)
    starts = [index for index, item in enumerate(items) if item["event"] == "started"]
    assert len(starts) > 1, f"no new attempt was announced in {items}"
    last = finished["attempts"]
    expect("the output since the last start", output(items[starts[-1] :], last), LINES)
    first = output(items[: starts[1]])
    expect("the output of the first attempt", first, LINES[: len(first)])
    ends = [event for event in column(items, "event") if event in ("accepted", "completed")]
    expect("the events that come once", ends, ["accepted", "completed"])
