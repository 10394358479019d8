"""Calls a node through two clients that have been generated from its description.

Takes the node's URL. `by_generator` and `onelane_client` must be importable.
"""

import io
import sys

import by_generator as one
from onelane_client import Client, models
from onelane_client.api.cluster import get_cluster_status, list_jobs
from onelane_client.api.jobs import submit_job
from onelane_client.api.sessions import (
    create_session,
    download_file,
    follow_session,
    get_message_result,
    get_metadata,
    get_session,
    list_messages,
    list_sessions,
    set_metadata,
    set_timer,
    submit_message,
    upload_file,
)
from onelane_client.types import File

BYTES = bytes(range(256))
DOCUMENT = {"tags": ["a", 1, None]}


def through_openapi_generator(url):
    api = one.ApiClient(one.Configuration(host=url))
    sessions, cluster = one.SessionsApi(api), one.ClusterApi(api)
    name = "team/one é"
    made = sessions.create_session_with_http_info(
        create_session_request=one.CreateSessionRequest(name=name, metadata=DOCUMENT)
    )
    assert made.headers["location"] == f"/sessions/{made.data.id}"
    assert (made.data.metadata, made.data.workspace) == (DOCUMENT, one.Workspace.LOCAL)
    message = sessions.submit_message(name, body=BYTES, wait="30s", on_busy="queue")
    assert (message.status, message.result_size) == (one.Status.COMPLETED, 256)
    assert sessions.get_message_result(name, 1) == BYTES
    assert len(sessions.list_messages(name, status="completed").items) == 1
    assert b"event: completed" in sessions.follow_session(name, seq=1)
    assert sessions.upload_file(name, "a/b.bin", body=BYTES).size == 256
    assert sessions.download_file(name, "a/b.bin") == BYTES
    assert sessions.set_metadata(name, {"a": 1}) == sessions.get_metadata(name) == {"a": 1}
    timer = sessions.set_timer(name, "t", one.SetTimerRequest(cron="@daily", body="wake"))
    assert (timer.body, timer.next_at.hour) == ("wake", 0)
    assert [found.name for found in sessions.list_sessions(search="/one").items] == [name]
    job = one.JobsApi(api).submit_job(body=b"work", wait="30s")
    assert job.result == "work" and cluster.list_jobs().items[0].id == job.id
    assert list(cluster.get_cluster_status().reports) == ["a"]
    try:
        sessions.get_session("nobody")
    except one.ApiException as refusal:
        assert refusal.data.code == one.Code.NOT_FOUND
    else:
        raise AssertionError("it was found")


def through_openapi_python_client(url):
    client = Client(base_url=url, raise_on_unexpected_status=True)

    def call(operation, *path, **rest):
        return operation.sync_detailed(*path, client=client, **rest).parsed

    name = "team/two é"
    made = call(create_session, body=models.CreateSessionBody(name=name, metadata=DOCUMENT))
    assert (made.metadata, made.workspace) == (DOCUMENT, models.Workspace.LOCAL)
    message = call(submit_message, name, body=File(io.BytesIO(BYTES)), wait="30s")
    assert (message.status, message.result_size) == (models.Status.COMPLETED, 256)
    assert call(get_message_result, name, 1).payload.read() == BYTES
    assert len(call(list_messages, name, status=models.ListMessagesStatus.COMPLETED).items) == 1
    assert b"event: completed" in call(follow_session, name, seq=1).payload.read()
    assert call(upload_file, name, "a/b.bin", body=File(io.BytesIO(BYTES))).size == 256
    assert call(download_file, name, "a/b.bin").payload.read() == BYTES
    assert call(set_metadata, name, body={"a": 1}) == call(get_metadata, name) == {"a": 1}
    timer = call(set_timer, name, "t", body=models.SetTimerBody(cron="@daily", body="wake"))
    assert (timer.body, timer.next_at.hour) == ("wake", 0)
    assert [found.name for found in call(list_sessions, search="/two").items] == [name]
    job = call(submit_job, body=File(io.BytesIO(b"work")), wait="30s")
    assert job.result == "work" and call(list_jobs).items[0].id == job.id
    assert call(get_cluster_status).reports.additional_keys == ["a"]
    assert call(get_session, "nobody").code == models.Code.NOT_FOUND


through_openapi_generator(sys.argv[1])
through_openapi_python_client(sys.argv[1])
print("Both generated clients work.")
