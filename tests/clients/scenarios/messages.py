"""Messages, jobs, and their streams."""

from base64 import b64decode, b64encode
from typing import Any

from rig import expect, expect_in
from stage import Stage, column, expect_fields, output, scenario, summary


@scenario
def messages_run_in_order_and_are_paged_through(stage: Stage) -> None:
    sent = [stage.send(f"é{n}") for n in range(1, 8)]
    expect_fields(stage.client("wait", **sent[-1]), status="completed", result="7:é7")
    listed = stage.client("messages", session=stage.name, limit=2)
    expect("the results", column(listed, "result"), [f"{n}:é{n}" for n in range(1, 8)])
    expect_fields(stage.client("message", **sent[2]), seq=3, body="é3", attempts=1)


@scenario
def bytes_and_attributes_arrive_unchanged(stage: Stage) -> None:
    body, attributes = bytes(range(256)) * 400, {"user": "Zoë 李 😀", "odd_one": 'é "q" %41, b'}
    given = {"content_type": "application/x-test", "attributes": attributes}
    sent = stage.client("send", session=stage.name, base64=b64encode(body).decode(), **given)
    expect_fields(sent, attributes=attributes, body_content_type="application/x-test")
    message = {"session": stage.name, "seq": 1}
    expect_fields(stage.client("wait", **message), status="completed", result=None)
    assert b64decode(stage.client("result", **message)) == b"1:" + body, "the result differs"
    stage.refused("invalid", "send", session=stage.name, text="x", attributes={"a": "b\r\nc: d"})


@scenario
def a_key_of_the_callers_makes_a_repeat_harmless(stage: Stage) -> None:
    expect("the repeat", stage.send("once", key="k"), stage.send("once", key="k"))
    stage.refused("idempotency_key_reused", "send", session=stage.name, text="other", key="k")
    expect("sends without a key", [stage.send("once")["seq"] for _ in range(2)], [2, 3])


@scenario
def a_failed_message_is_an_outcome_and_can_be_retried(stage: Stage) -> None:
    stage.finish("fine")
    failed = stage.finish("no", attributes={"refuse": "yes"})
    expect_fields(failed, status="failed", error_code="handler")
    expect_in("the error", failed["error"], "refused on request")
    dead = stage.client("messages", session=stage.name, status="failed")
    expect("the dead letters", column(dead, "seq"), [2])
    expect_fields(stage.client("retry", session=stage.name, seq=2), seq=3, retry_of=2)
    stage.refused("not_retryable", "retry", session=stage.name, seq=1)


@scenario
def a_busy_session_rejects_cancels_and_interrupts(stage: Stage) -> None:
    first, second = stage.send(stage.gate(), handler="shell"), stage.send("echo never")
    stage.refused("busy", "send", session=stage.name, text="true", on_busy="reject")
    expect_fields(stage.client("cancel", **second), status="cancelled")
    expect_fields(stage.finish("echo now", on_busy="interrupt"), result="now\n")
    expect_fields(stage.client("wait", **first), status="cancelled")


@scenario
def a_reply_streams_while_its_handler_runs(stage: Stage) -> None:
    stage.finish("echo an earlier reply", handler="shell")
    items: list[Any] = []

    def on_item(item: Any) -> None:
        items.append(item)
        if item["event"] == "output":
            stage.open_gate()

    message = stage.send(f"printf 'é\u2028one\\n\\n'; {stage.gate()}; printf 'data: two'")
    reply = "é\u2028one\n\ndata: two"
    expect_fields(stage.client("follow", on_item, **message), status="completed", result=reply)
    expect("the output", output(items), reply)
    expect("the events", summary(items), stage.history(message))


@scenario
def a_stream_says_when_a_new_attempt_has_begun(stage: Stage) -> None:
    script = 'printf "try $ONELANE_ATTEMPT"; [ "$ONELANE_ATTEMPT" = 2 ] || exit 75'
    items: list[Any] = []
    finished = stage.client("follow", items.append, **stage.send(script, handler="shell"))
    expect_fields(finished, attempts=2, result="try 2")
    told = [event for event in summary(items) if event[0] in ("started", "output")]
    wanted = [("started", 1, None), ("output", 1, "try 1")]
    expect("the events", told, [*wanted, ("started", 2, None), ("output", 2, "try 2")])


@scenario
def the_stream_of_a_failed_message_ends(stage: Stage) -> None:
    items: list[Any] = []
    finished = stage.client("follow", items.append, **stage.send("exit 3", handler="shell"))
    expect_fields(finished, status="failed")
    expect("the events", column(items, "event"), ["accepted", "started", "failed"])


@scenario
def jobs_are_run_followed_listed_cancelled_and_deleted(stage: Stage) -> None:
    client = stage.client
    done = client("run_job", text="é")
    expect_fields(done, status="completed", result="1:é")
    expect("the result", b64decode(client("result", job=done["id"])).decode(), "1:é")
    items: list[Any] = []
    followed = client("submit_job", text="echo out", handler="shell")["id"]
    expect_fields(client("follow", items.append, job=followed), id=followed, result="out\n")
    expect("the output", output(items), "out\n")
    stuck = client("submit_job", text=stage.gate(), handler="shell")["id"]
    client("cancel", job=stuck)
    expect_fields(client("wait", job=stuck), status="cancelled")
    ids = [stuck, followed, done["id"]]
    expect("the newest jobs", column(client("jobs", limit=2), "id")[:3], ids)
    cancelled = column(client("jobs", status="cancelled"), "id")
    expect("the cancelled ones", [id for id in cancelled if id in ids], [stuck])
    client("delete_job", job=stuck)
    stage.refused("gone", "message", job=stuck)
