"""Events, replies and waits."""

from base64 import b64encode

import pytest

from onelane import errors
from onelane._decode import decode
from onelane._sse import Parser
from onelane.models import Message, Piece
from scripted import HANG_UP, MESSAGE, STALL, answer, event, problem, stream

SENT = decode(Message, MESSAGE)


def raw_output(id, data, attempt=1):
    return event(id, "output", attempt, base64=b64encode(data).decode())


@pytest.mark.parametrize("ending", [b"\n", b"\r\n"])
def test_events_are_the_same_wherever_the_stream_is_cut(ending):
    text = event(1, "output", text="x").replace(b'x"}', 'é\u2028"}'.encode())
    whole = b": keep-alive\n\n" + text + raw_output(2, b"\xff") + event(3, "completed")[:-1]
    whole = whole.replace(b"\n", ending)
    for size in range(1, len(whole)):
        parser, cuts = Parser(), range(0, len(whole), size)
        seen = [(e.id, e.data) for cut in cuts for e in parser.push(whole[cut : cut + size])]
        assert seen == [(1, "é\u2028".encode()), (2, b"\xff")]


def test_an_event_of_a_newer_kind_comes_through():
    [newer] = Parser().push(event(7, "novel", id_=1, text={"a": 1}, error=[2], question=3))
    assert (newer.kind, newer.text, newer.error, newer.raw["question"]) == ("novel", "", None, 3)


def test_a_reply_outlasts_the_patience_and_joins_split_characters(connect, serve):
    node = serve(
        stream(event(1, "started"), raw_output(2, b"a\xc3"), raw_output(3, b"lost")[:-5]),
        problem(503, "owner_unavailable"),
        HANG_UP,
        stream(raw_output(3, b"\xa9\xc3"), event(4, "started", 2), raw_output(5, b"b\xc3", 2)),
        stream(event(6, "completed", 2)),
    )
    pieces = list(connect(node.url, patience=0).stream(SENT))
    restart = Piece("", 2, restarted=True)
    assert pieces == [Piece("a", 1), Piece("é", 1), restart, Piece("b", 2), Piece("\ufffd", 2)]
    resumed = [request.path.partition("after=")[2] for request in node.requests]
    assert resumed == ["", "2", "2", "2", "5"]


def test_a_reply_that_fails_raises_after_its_text(connect, serve):
    failed = answer(200, {**MESSAGE, "status": "failed", "error": "out of cheese"})
    pieces = connect(serve(stream(raw_output(1, b"a"), event(2, "failed")), failed).url).stream(
        SENT
    )
    assert next(pieces).text == "a"
    with pytest.raises(errors.MessageFailedError, match="out of cheese"):
        next(pieces)


def test_a_stream_ends_when_nothing_is_left_or_its_token_has_expired(connect, serve):
    assert list(connect(serve(answer(204)).url).follow(SENT, after=9)) == []
    with pytest.raises(errors.UnauthorizedError):
        list(
            connect(serve(stream(event(1, "started")), problem(401, "unauthorized")).url).follow(
                SENT
            )
        )


def test_a_page_that_is_no_stream_is_an_error(connect, serve):
    with pytest.raises(errors.InvalidAnswerError):
        list(connect(serve(answer(200, b"<html>")).url).follow(SENT))


@pytest.mark.parametrize(
    "reply", [answer(200, MESSAGE), HANG_UP, STALL], ids=["idle", "lost", "mute"]
)
def test_a_wait_ends_at_its_timeout(connect, serve, reply):
    with pytest.raises(errors.WaitTimeoutError):
        connect(serve(reply).url).wait(SENT, timeout=0.1)


def test_a_silent_stream_ends_at_its_timeout(connect, serve):
    events = connect(serve(stream(event(1, "started")) + STALL).url).follow(SENT, timeout=0.1)
    assert next(events).kind == "started"
    with pytest.raises(TimeoutError):
        next(events)
