"""Sessions, their names, and lists of them."""

from driver import Refused
from rig import expect
from stage import Stage, column, expect_fields, scenario


@scenario
def a_session_is_created_changed_moved_and_deleted(stage: Stage) -> None:
    client, name, metadata = stage.client, stage.name, {"user_id": 7, "tags": ["é", None]}
    created = client("create_session", name=name, title="One", metadata=metadata, placement="east")
    expect_fields(created, name=name, title="One", metadata=metadata, owner="east")
    expect_fields(client("create_session", name=name, title="Two"), id=created["id"], title="One")
    expect_fields(client("rename_session", session=name, title="Drei ✓"), title="Drei ✓")
    stage.finish("hello")
    expect_fields(client("move_session", session=name, to="west"), owner="west")
    expect_fields(client("session", session=created["id"]), owner="west", last_seq=1, pending=0)
    expect("the state", client("state", session=name), "1")
    client("delete_session", session=name)
    stage.refused("not_found", "session", session=name)


@scenario
def a_name_may_hold_any_text(stage: Stage) -> None:
    for suffix in "/a/b", "/../x", "%2F", "%", " +?#&=", ":é✓😀", "\\", "/":
        name = stage.name + suffix
        expect_fields(stage.finish("hi", session=name), seq=1, result="1:hi")
        expect_fields(stage.client("session", session=name), name=name)


@scenario
def a_name_of_dots_never_leads_elsewhere(stage: Stage) -> None:
    stage.client("create_session", name=stage.name)
    for name in ".", "..":
        for op, given in [
            ("send", {"session": name, "text": "hi"}),
            ("delete_session", {"session": name}),
            ("set_timer", {"session": stage.name, "name": name, "in": "1h", "body": "x"}),
            ("delete_timer", {"session": stage.name, "name": name}),
        ]:
            try:
                answer = stage.client(op, **given)
            except Refused as refused:
                expect(f"the error of {op} {given}", refused.name, "invalid")
                continue
            if op == "send":
                expect_fields(stage.east.read(f"/sessions/{answer['session']}"), name=name)
    expect_fields(stage.client("session", session=stage.name), name=stage.name)


@scenario
def lists_of_sessions_are_paged_through(stage: Stage) -> None:
    places = ["north", "east", "west", "east", "north"]
    ids = [stage.client("create_session", placement=place)["id"] for place in places]
    listed = column(stage.client("sessions", limit=4), "id")
    expect("repeats in the list", len(listed), len(set(listed)))
    expect("the new sessions", sorted(id for id in listed if id in ids), sorted(ids))
    owned = column(stage.client("sessions", limit=1, owner="east"), "id")
    expect("those of east", [id for id in owned if id in ids], [ids[3], ids[1]])


@scenario
def the_nodes_are_listed(stage: Stage) -> None:
    expect("the nodes", sorted(column(stage.client("nodes"), "name")), ["east", "north", "west"])
