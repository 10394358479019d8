//! Sessions and their files.

use serde_json::Value;

use super::common::{
    CREATING, ETAG, FINDING, IF_MATCH, IF_NONE_MATCH, KEY, LOCATION, READING_BODY, REPLAYED, STALE,
};
use super::messages::streaming;
use crate::api::objects::SessionObject as Session;
use crate::api::route::Route;

use crate::api::{checkpoints, cluster, events, files, metadata, sessions};
use crate::error::Code::{self, *};
use crate::web::render;
use crate::web::scope::Right;

const AT: &[Code] = &[Conflict, NotFinished, UpgradePending];

pub fn of_sessions() -> Vec<Route> {
    vec![
        Route::new(
            "POST /sessions",
            sessions::create,
            "createSession",
            "Create a session",
        )
        .needs(Right::Manage)
        .gives_headers(&[LOCATION, REPLAYED])
        .takes::<sessions::CreateBody<'_>>(false)
        .headers(&[KEY])
        .gives::<Session<'_>>(201, "It was created.")
        .gives::<Session<'_>>(200, "A session has that name already.")
        .errors(&[FINDING, READING_BODY, CREATING, &[UnknownNode, Conflict]].concat()),
        Route::new(
            "GET /sessions",
            sessions::list,
            "listSessions",
            "List the cluster's sessions, newest first",
        )
        .needs(Right::Read)
        .query::<sessions::ListQuery>()
        .gives::<cluster::List<'_, Session<'_>>>(
            200,
            "A page. One that is short may still have a next.",
        )
        .errors(&[UnknownNode]),
        Route::new(
            "GET /sessions/{session}",
            sessions::get,
            "getSession",
            "Show a session",
        )
        .needs(Right::Read)
        .gives_headers(&[STALE])
        .gives::<Session<'_>>(200, "The session.")
        .errors(FINDING),
        Route::new(
            "PUT /sessions/{session}",
            sessions::rename,
            "renameSession",
            "Change a session's title",
        )
        .needs(Right::Manage)
        .gives_headers(&[STALE])
        .takes::<sessions::RenameBody>(true)
        .gives::<Session<'_>>(200, "The session.")
        .errors(&[FINDING, READING_BODY, &[PreconditionFailed]].concat()),
        Route::new(
            "DELETE /sessions/{session}",
            sessions::delete,
            "deleteSession",
            "Delete a session, with its history, copies and workspace",
        )
        .needs(Right::Manage)
        .gives_nothing("It is gone.")
        .errors(&[FINDING, &[PreconditionFailed]].concat()),
        Route::new(
            "POST /sessions/{session}/move",
            sessions::relocate,
            "moveSession",
            "Move a session to another node",
        )
        .needs(Right::Manage)
        .takes::<sessions::MoveBody>(true)
        .gives::<Session<'_>>(200, "It has arrived.")
        .errors(
            &[
                FINDING,
                READING_BODY,
                &[UnknownNode, UnknownHandler, Conflict, Moving, DiskFull],
            ]
            .concat(),
        ),
        Route::new(
            "GET /sessions/{session}/metadata",
            metadata::get,
            "getMetadata",
            "Read the client's document",
        )
        .needs(Right::Read)
        .gives_headers(&[ETAG, STALE])
        .gives::<Value>(200, "The document, with its `ETag`.")
        .headers(&[IF_MATCH, IF_NONE_MATCH])
        .gives_not_modified()
        .errors(&[FINDING, &[PreconditionFailed]].concat()),
        Route::new(
            "PUT /sessions/{session}/metadata",
            metadata::set,
            "setMetadata",
            "Replace the client's document",
        )
        .needs(Right::Manage)
        .gives_headers(&[REPLAYED, ETAG])
        .takes::<Value>(true)
        .headers(&[KEY, IF_MATCH, IF_NONE_MATCH])
        .gives::<Value>(200, "The document, with its new `ETag`.")
        .errors(
            &[
                FINDING,
                READING_BODY,
                &[IdempotencyKeyReused, PreconditionFailed, DiskFull],
            ]
            .concat(),
        ),
        Route::new(
            "GET /sessions/{session}/state",
            sessions::state,
            "getState",
            "Read the handler's state",
        )
        .needs(Right::Read)
        .gives_headers(&[STALE])
        .query::<sessions::StateQuery>()
        .gives_bytes(200, "The state.", "*/*")
        .errors(&[FINDING, AT].concat()),
        streaming(
            Route::new(
                "GET /sessions/{session}/events",
                events::of_session,
                "followSession",
                "Follow a session's events",
            )
            .needs(Right::Read)
            .gives_headers(&[STALE]),
        ),
    ]
}

pub fn of_files() -> Vec<Route> {
    let of_path = &[FINDING, &[InvalidPath, Conflict]].concat();
    let changing = &[of_path, &[PreconditionFailed, UpgradePending][..]].concat();
    let uploading = &[changing, READING_BODY, CREATING].concat();
    let conditions = &[
        IF_MATCH,
        IF_NONE_MATCH,
        ("If-Unmodified-Since", "The file's `Last-Modified`."),
    ];
    vec![
        Route::new(
            "GET /sessions/{session}/files",
            files::list,
            "listFiles",
            "List a workspace's files, by path",
        )
        .needs(Right::Read)
        .gives_headers(&[STALE])
        .query::<files::ListQuery>()
        .gives::<files::FilePage>(200, "A page.")
        .errors(&[of_path, AT].concat()),
        Route::new(
            "POST /sessions/{session}/files",
            files::upload_form,
            "uploadFiles",
            "Upload each file of a form",
        )
        .needs(Right::Files)
        .takes_form()
        .headers(conditions)
        .query::<files::UploadQuery>()
        .gives::<files::FilePage>(201, "The files.")
        .errors(uploading),
        Route::new(
            "PUT /sessions/{session}/files/{*path}",
            files::upload,
            "uploadFile",
            "Upload a file, whole or not at all",
        )
        .needs(Right::Files)
        .gives_headers(&[ETAG])
        .takes_bytes()
        .headers(conditions)
        .query::<files::UploadQuery>()
        .gives::<files::File>(201, "It is new.")
        .gives::<files::File>(200, "It took another's place.")
        .errors(uploading),
        Route::new(
            "GET /sessions/{session}/files/{*path}",
            files::download,
            "downloadFile",
            "Download a file",
        )
        .needs(Right::Read)
        .gives_headers(&[ETAG, STALE])
        .query::<files::DownloadQuery>()
        .headers(&[
            ("Range", "One range of bytes."),
            ("If-Range", "The file's `ETag`."),
            ("If-Modified-Since", "The file's `Last-Modified`."),
        ])
        .headers(conditions)
        .gives_headers(&[
            ("Last-Modified", "When the file was written."),
            ("Content-Disposition", "`attachment`, with the file's name."),
            ("Accept-Ranges", "`bytes`."),
            ("Content-Range", "With 206, the range and the file's size."),
        ])
        .gives_not_modified()
        .gives_bytes(200, "The file.", render::OCTET_STREAM)
        .gives_bytes(206, "The range.", render::OCTET_STREAM)
        .errors(&[of_path, AT, &[RangeNotSatisfiable, PreconditionFailed][..]].concat()),
        Route::new(
            "DELETE /sessions/{session}/files/{*path}",
            files::delete,
            "deleteFile",
            "Delete a file",
        )
        .needs(Right::Files)
        .gives_nothing("It is gone.")
        .headers(conditions)
        .errors(changing),
    ]
}

pub fn of_checkpoints() -> Vec<Route> {
    vec![
        Route::new(
            "GET /sessions/{session}/messages/{seq}/changes",
            checkpoints::changes,
            "listChanges",
            "List the files that a message changed in a durable workspace",
        )
        .needs(Right::Read)
        .gives_headers(&[STALE])
        .query::<checkpoints::ChangesQuery>()
        .gives::<checkpoints::ChangePage>(200, "A page.")
        .errors(&[FINDING, AT].concat()),
        Route::new(
            "POST /sessions/{session}/fork",
            checkpoints::fork,
            "forkSession",
            "Create a session from a checkpoint of another",
        )
        .needs(Right::Manage)
        .gives_headers(&[LOCATION, REPLAYED])
        .takes::<checkpoints::ForkBody>(false)
        .headers(&[KEY])
        .gives::<Session<'_>>(201, "The fork.")
        .errors(&[FINDING, READING_BODY, CREATING, AT, &[UnknownNode]].concat()),
        Route::new(
            "POST /sessions/{session}/rewind",
            checkpoints::rewind,
            "rewindSession",
            "Give a session the files and the state that it had after a message",
        )
        .needs(Right::Manage)
        .gives_headers(&[REPLAYED])
        .takes::<checkpoints::RewindBody>(true)
        .headers(&[KEY])
        .gives::<Session<'_>>(200, "The session.")
        .errors(
            &[
                FINDING,
                READING_BODY,
                AT,
                &[Busy, IdempotencyKeyReused, DiskFull],
            ]
            .concat(),
        ),
    ]
}
