"""What is repeated, where and when."""

import pickle
import time
from email.utils import formatdate

import pytest

from onelane import errors
from onelane._calls import get
from onelane._retries import Tries
from scripted import FILE, HANG_UP, MESSAGE, answer, problem, reserved_port

ACCEPTED = answer(202, MESSAGE)
NO_DIRECTORY = problem(503, "directory_unavailable", accepted="no")


def test_a_write_has_one_key_on_every_node_and_the_last_to_answer_comes_first(connect, serve):
    first, second = serve(HANG_UP), serve(problem(429, "overloaded"), ACCEPTED)
    client = connect([first.url, second.url])
    client.send("s", "hi")
    keys = first.sent("idempotency-key") + second.sent("idempotency-key")
    assert keys == [keys[0]] * 4 and keys[0]
    client.send("s", "hi")
    assert len(first.requests) == 2 and second.sent("idempotency-key")[2] != keys[0]


@pytest.mark.parametrize("status", [400, 409, 500, 507])
def test_a_refusal_that_will_not_pass_is_not_repeated(connect, serve, status):
    node = serve(problem(status, "from_the_future", node="b"), ACCEPTED)
    with pytest.raises(errors.ProblemError) as raised:
        connect(node.url).send("s", "hi")
    error = pickle.loads(pickle.dumps(raised.value))
    assert type(error) is errors.ProblemError
    assert (error.status, error.code, error.node) == (status, "from_the_future", "b")
    assert str(error) == "why (from_the_future)"


def test_the_error_that_leaves_doubt_is_raised_with_its_key(connect, serve):
    lost, refusing = serve(HANG_UP), serve(problem(503, "unhealthy", accepted="no"))
    with reserved_port() as (_, nowhere), pytest.raises(errors.UnansweredError) as raised:
        connect([lost.url, refusing.url, nowhere], patience=0).send("s", "hi")
    assert [raised.value.key] == refusing.sent("idempotency-key")


def test_a_conditional_upload_is_repeated_only_if_it_had_no_effect(connect, serve):
    node = serve(problem(503, "unhealthy", accepted="no"), answer(504), answer(201, FILE))
    with pytest.raises(errors.ProblemError, match=r"answered 504.*\(http\)"):
        connect(node.url).upload("s", "f", b"x", overwrite=False)
    assert node.sent("if-none-match") == ["*", "*"]


def test_a_node_is_left_alone_for_as_long_as_it_asks():
    now, error = 0.0, errors.OverloadedError()
    tries, error.status = Tries(get("/"), [0, 1], 10, lambda: now), 429
    for node, error.retry_after in (0, 8), (1, 2):
        tries.failed(node, error)
    assert tries.pause() == 2
    now = 2.0
    assert list(tries.round()) == [1]
    now = 8.0
    assert list(tries.round()) == [0, 1]
    now = 10.0
    with pytest.raises(errors.OverloadedError):
        tries.pause()


@pytest.mark.parametrize("as_date", [False, True])
def test_a_retry_after_beyond_the_patience_is_raised(connect, serve, as_date):
    asked = formatdate(time.time() + 3600, usegmt=True) if as_date else 3600
    node = serve(problem(429, "mailbox_full", retry_after=asked), ACCEPTED)
    with pytest.raises(errors.MailboxFullError) as raised:
        connect(node.url).send("s", "hi")
    assert 3000 < raised.value.retry_after <= 3600


def test_a_deletion_whose_answer_was_lost_succeeds(connect, serve):
    client = connect(serve(HANG_UP, problem(404, "not_found")).url)
    client.delete_session("s")
    with pytest.raises(errors.NotFoundError):
        client.delete_session("s")


def test_only_a_random_key_that_cannot_have_arrived_is_dropped(connect, serve):
    node = serve(NO_DIRECTORY, ACCEPTED)
    connect(node.url, patience=0).submit_job("hi")
    assert [bool(key) for key in node.sent("idempotency-key")] == [True, False]
    with pytest.raises(errors.DirectoryUnavailableError):
        connect(serve(NO_DIRECTORY, ACCEPTED).url, patience=0).submit_job("hi", key="mine")
    with pytest.raises(errors.UnansweredError):
        connect([serve(HANG_UP).url, serve(NO_DIRECTORY, ACCEPTED).url], patience=0).submit_job(
            "hi"
        )


def test_a_lost_job_is_submitted_again_but_not_for_ever(connect, serve):
    unknown = problem(503, "owner_unavailable", accepted="unknown", id="j")
    lost, done = problem(404, "not_found"), answer(200, {**MESSAGE, "status": "completed"})
    node = serve(unknown, lost, ACCEPTED, done)
    assert connect(node.url, patience=0).run_job("hi").status == "completed"
    assert node.requests[1].path.startswith("/jobs/j?")
    with pytest.raises(errors.JobLostError):
        connect(serve(*[ACCEPTED, lost] * 6).url).run_job("hi")
    with pytest.raises(errors.ProblemError, match="Is it a onelane node"):
        connect(serve(ACCEPTED, answer(404), ACCEPTED, done).url).run_job("hi")


def test_a_move_whose_answer_was_lost_is_awaited(connect, serve):
    moving, gone = problem(409, "moving"), problem(404, "not_found")
    with pytest.raises(errors.NotFoundError):
        connect(serve(HANG_UP, moving, moving, gone).url).move_session("s", "b")
    with pytest.raises(errors.MovingError):
        connect(serve(moving, gone).url).move_session("s", "b")


def test_a_relays_receipt_is_raised(connect, serve):
    receipt = {"queued": True, "outbox_id": "9f", "idempotency_key": "k", "reason": "unreachable"}
    node = serve(answer(202, receipt, onelane_queued="true"))
    with pytest.raises(errors.QueuedError) as raised:
        connect(node.url).send("s", "hi")
    assert (raised.value.receipt.outbox_id, len(node.requests)) == ("9f", 1)
