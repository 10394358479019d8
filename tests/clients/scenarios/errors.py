"""Errors that the other scenarios do not meet."""

from rig import TOKEN, expect
from stage import Stage, expect_fields, scenario


@scenario
def each_problem_has_its_code_and_status(stage: Stage) -> None:
    done = {"session": stage.name, "seq": stage.finish("hi")["seq"]}
    for status, code, op, given in [
        (400, "unknown_handler", "submit_job", {"text": "x", "handler": "nobody"}),
        (400, "unknown_node", "create_session", {"placement": "south"}),
        (404, "not_found", "wait", {**done, "seq": 9}),
        (404, "not_found", "follow", {**done, "session": f"{stage.name}-not"}),
        (409, "already_finished", "cancel", done),
        (409, "conflict", "fork", {"session": stage.name}),
        (413, "too_large", "create_session", {"metadata": "x" * (1 << 20)}),
    ]:
        refused = stage.client.refusal(op, **given)
        expect(f"the error of {op}", (refused.status, refused.name), (status, code))
    stage.connect(token="wrong")
    stage.refused("unauthorized", "sessions")


@scenario
def an_address_where_nothing_listens_is_passed_over(stage: Stage) -> None:
    nowhere = f"http://{stage.cluster.site.free_address()}"
    stage.client("connect", urls=[nowhere], token=TOKEN, patience=0.2)
    stage.refused("unreachable", "send", session=stage.name, text="lost")
    stage.connect(nowhere)
    expect_fields(stage.finish("hi"), seq=1, result="1:hi")
