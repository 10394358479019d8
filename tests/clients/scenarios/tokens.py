"""Tokens with a scope."""

from datetime import UTC, datetime, timedelta
from typing import Any

from rig import expect
from stage import Stage, column, expect_fields, output, scenario


@scenario
def a_token_reaches_only_its_scope(stage: Stage) -> None:
    client, mine, other = stage.client, f"{stage.name}:mine", stage.name
    client("create_session", name=other)
    scope = {"sessions": [f"{stage.name}:*"], "can": ["read", "send"]}
    issued = client("create_token", **scope, handlers=["default"], ttl="1h")
    left = datetime.fromisoformat(issued["expires_at"]) - datetime.now(UTC)
    assert timedelta(minutes=50) < left < timedelta(minutes=61), f"it lasts {left}"
    stage.connect(token=issued["token"])
    items: list[Any] = []
    expect_fields(client("follow", items.append, **stage.send("hi", session=mine)), result="1:hi")
    expect("the output", output(items), "1:hi")
    expect("the sessions that it sees", column(client("sessions"), "name"), [mine])
    stage.refused("out_of_scope", "session", session=other)
    stage.refused("out_of_scope", "delete_session", session=mine)
    stage.refused("out_of_scope", "send", session=f"{mine}2", text="true", handler="shell")
    stage.refused("out_of_scope", "create_token", **scope, ttl="1h")


@scenario
def a_stream_and_all_else_end_when_their_token_expires(stage: Stage) -> None:
    message = stage.send(stage.gate(), handler="shell")
    issued = stage.client("create_token", sessions=[stage.name], can=["read"], ttl="1s")
    stage.connect(token=issued["token"])
    refused = stage.client.refusal("follow", lambda item: None, **message)
    expect("the end of the stream", refused.name, "unauthorized")
    stage.refused("unauthorized", "session", session=stage.name)
    stage.connect()
    stage.client("cancel", **message)
