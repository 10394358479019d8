"""What agents add: questions, and more kinds of event."""

from typing import Any

from rig import await_value, expect
from stage import Stage, column, expect_fields, output, scenario, summary


@scenario
def a_question_is_listed_answered_and_streamed(stage: Stage) -> None:
    client, name = stage.client, stage.name
    message = stage.send("ask may I?", handler="agent")
    await_value("the open questions", lambda: len(client("questions", session=name)), 1)
    [question] = client("questions", session=name)
    expect_fields(question, seq=1, text="may I?")
    expect("the options", column(question["options"], "id"), ["ever", "ok", "nay"])
    asked = {"session": name, "question": question["id"]}
    stage.refused("bad_request", "answer", **asked, option="maybe")
    client("answer", **asked, option="ok")
    items: list[Any] = []
    expect_fields(client("follow", items.append, **message), result="chose ok")
    streamed = [item["id"] for item in items if item["event"] == "question"]
    expect("the questions in the stream", streamed, [question["id"]])
    expect("the open questions", client("questions", session=name), [])


@scenario
def an_agents_events_all_come_through(stage: Stage) -> None:
    items: list[Any] = []
    message = stage.send("show this", handler="agent")
    finished = stage.client("follow", items.append, **message)
    assert {"thought", "plan", "tool", "usage"} <= set(column(items, "event")), items
    expect("the events", summary(items), stage.history(message))
    expect("the output", output(items), finished["result"])
