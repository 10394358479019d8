"""Timers."""

from datetime import UTC, datetime

from rig import await_value, expect
from stage import Stage, column, expect_fields, scenario


@scenario
def a_timer_fires(stage: Stage) -> None:
    timer = {"name": "soon/é", "in": "50ms", "body": "echo rung", "attributes": {"why": "é"}}
    stage.client("set_timer", **timer, session=stage.name, handler="shell")
    await_value("the messages", lambda: len(stage.client("messages", session=stage.name)), 1)
    message = stage.client("wait", session=stage.name, seq=1)
    expect_fields(message, result="rung\n")
    expect_fields(message["attributes"], timer="soon/é", why="é")


@scenario
def timers_are_set_shown_and_deleted(stage: Stage) -> None:
    client, own = stage.client, {"session": stage.name}
    client("set_timer", session=stage.name, name="a", body="x", at="2100-01-02T04:00:00+01:00")
    client("set_timer", session=stage.name, name="b %", body="y", every="1h")
    cron = {"cron": "30 9 1 1 *", "timezone": "Europe/Paris"}
    expect_fields(client("set_timer", **own, **cron, name="c", body="z"), name="c", **cron)
    shown = client("timer", session=stage.name, name="a")
    expect_fields(shown, body="x", missed=0)
    when = datetime.fromisoformat(shown["next_at"])
    expect("its time", when, datetime(2100, 1, 2, 3, tzinfo=UTC))
    client("delete_timer", session=stage.name, name="b %")
    expect("the timers", column(client("timers", session=stage.name), "name"), ["a", "c"])
    stage.refused("not_found", "timer", session=stage.name, name="b %")
    stage.refused("bad_request", "set_timer", session=stage.name, name="d", body="", cron="never")
