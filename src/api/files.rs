//! The routes of workspace files.

use std::time::{Duration, UNIX_EPOCH};

use axum::body::Body;
use axum::http::header::{
    ACCEPT_RANGES, CACHE_CONTROL, CONTENT_DISPOSITION, CONTENT_RANGE, LAST_MODIFIED,
};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use onelane_actors::units::Seq;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::conditions::{self, Refusal};
use super::form::{Form, MAX_OVERHEAD};
use super::state::{Api, State};
use super::target::Target;
use crate::error::{Code, Error, Result};
use crate::protocol::{
    ByteRange, Conditions, Created, Download, FileInfo, Operation, Page, Reading, Uploaded,
};
use crate::routing::{Address, Read, Wish};
use crate::web::body;
use crate::web::extract::{self, Query};
use crate::web::render::{self, Time, with_header};
use crate::web::scope::Caller;
use crate::wire::{ByteStream, Payload};
use crate::workspace::FilePath;

const MAX_LISTED: usize = 10_000;

#[derive(Serialize, JsonSchema)]
// Generated clients have a `File` of their own, for bytes.
#[schemars(rename = "FileInfo")]
pub struct File {
    path: String,
    size: u64,
    modified_at: Time,
}

#[derive(Serialize, JsonSchema)]
pub struct FilePage {
    items: Vec<File>,
    next: Option<String>,
}

fn describe(file: &FileInfo) -> File {
    File {
        path: file.path.clone(),
        size: file.size,
        modified_at: Time(file.modified_at),
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct ListQuery {
    limit: Option<usize>,
    cursor: Option<String>,
    /// In a durable workspace: as they were when this message got its outcome.
    at: Option<Seq>,
}

pub async fn list(api: State, target: Target, Query(query): Query<ListQuery>) -> Result<Response> {
    let (after, limit) = (
        query.cursor,
        query.limit.unwrap_or(MAX_LISTED).clamp(1, MAX_LISTED),
    );
    let operation = match query.at {
        Some(seq) => api.at(seq, Reading::Files { after, limit }).await?,
        None => Operation::ListFiles { after, limit },
    };
    let Read { value, stale }: Read<Page<FileInfo, String>> =
        api.router.read(&target.session, operation).await?;
    let (items, next) = (value.items.iter().map(describe).collect(), value.next);
    Ok(render::mark_stale(
        render::json(StatusCode::OK, &FilePage { items, next }),
        stale,
    ))
}

/// The preconditions of a write, which only an owner of the second level can be sent.
async fn write_conditions(api: &Api, headers: &HeaderMap) -> Result<Option<Box<Conditions>>> {
    let conditions = conditions::read(headers);
    if conditions.is_empty() {
        return Ok(None);
    }
    let what = "A precondition on a file's upload or deletion";
    api.require_second(what).await?;
    Ok(Some(Box::new(conditions)))
}

/// A compressed upload may decode to the largest file, and `overhead` more.
fn decoded(api: &Api, body: body::Content, overhead: u64) -> ByteStream {
    let limit = api.limits.file;
    let too_large = || Error::too_large("decoded upload", limit, "max_file");
    body.chunks(limit.saturating_add(overhead), too_large)
}

/// Where the files of one request go, and on what conditions.
struct Destination {
    session: Address,
    handler: Option<String>,
    conditions: Option<Box<Conditions>>,
    caller: Caller,
}

impl Destination {
    async fn new(
        api: &Api,
        caller: Caller,
        session: Address,
        query: UploadQuery,
        headers: &HeaderMap,
    ) -> Result<Self> {
        body::check_whole(headers)?;
        Ok(Self {
            session,
            handler: query.handler,
            conditions: write_conditions(api, headers).await?,
            caller,
        })
    }

    /// An unknown name is created, unless the upload is certain to be refused.
    async fn find(&mut self, api: &Api, path: &str) -> Result<()> {
        FilePath::new(path.to_owned())?;
        let Address::Name(name) = &self.session else {
            return Ok(());
        };
        if let Some(conditions) = &self.conditions
            && let Err(refusal) = conditions.check_write(path, None)
        {
            let found = api.router.identify(&self.session).await;
            self.session = Address::Id(found.map_err(|error| match error.code {
                Code::NotFound => refusal,
                _ => error,
            })?);
            return Ok(());
        }
        let wish = Wish::named(
            name.clone(),
            self.handler.clone(),
            None,
            self.caller.clone(),
        );
        let (Created { session, .. }, _) = api.creator.create(wish).await?;
        self.session = Address::Id(session.head.id);
        Ok(())
    }

    async fn put(
        &mut self,
        api: &Api,
        path: String,
        size: Option<u64>,
        data: ByteStream,
    ) -> Result<Uploaded> {
        let data = Payload::replayable(data);
        self.find(api, &path).await?;
        let operation = match self.conditions.clone() {
            None => Operation::PutFile { path, size, data },
            Some(conditions) => Operation::PutFileIf {
                path,
                size,
                conditions,
                data,
            },
        };
        api.router.call(&self.session, operation).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct UploadQuery {
    handler: Option<String>,
}

pub async fn upload(
    api: State,
    caller: Caller,
    Target { session, path, .. }: Target,
    Query(query): Query<UploadQuery>,
    headers: HeaderMap,
    body: body::Content,
) -> Result<Response, Refusal> {
    let mut destination = Destination::new(&api, caller, session, query, &headers).await?;
    let (size, data) = (body.size(), decoded(&api, body, 0));
    let Uploaded { file, replaced } = destination.put(&api, path, size, data).await?;
    let status = if replaced {
        StatusCode::OK
    } else {
        StatusCode::CREATED
    };
    let response = render::json(status, &describe(&file));
    Ok(conditions::with_tag(response, &file.tag))
}

/// Stores each part that has a file name, under that name. Each appears whole or not at all.
pub async fn upload_form(
    api: State,
    caller: Caller,
    Target { session, .. }: Target,
    Query(query): Query<UploadQuery>,
    headers: HeaderMap,
    body: body::Content,
) -> Result<Response, Refusal> {
    let content_type = extract::header(&headers, "content-type").unwrap_or_default();
    let boundary = multer::parse_boundary(content_type).map_err(|_| {
        let detail = "Send multipart/form-data, as curl -F file=@NAME does, or PUT …/files/{path}.";
        Error::new(Code::UnsupportedMediaType, detail)
    })?;
    let mut destination = Destination::new(&api, caller, session, query, &headers).await?;
    let mut form = Form::new(decoded(&api, body, MAX_OVERHEAD as u64), boundary);
    let mut items = Vec::new();
    while let Some((path, data)) = form.next_file().await? {
        let uploaded = destination.put(&api, path, None, data).await?;
        items.push(describe(&uploaded.file));
    }
    if items.is_empty() {
        return Err(Error::bad_request(
            "No part of the form has a file name. Try curl -F file=@NAME.",
        )
        .into());
    }
    Ok(render::json(
        StatusCode::CREATED,
        &FilePage { items, next: None },
    ))
}

#[derive(Deserialize, JsonSchema)]
pub struct DownloadQuery {
    /// In a durable workspace: as it was when this message got its outcome.
    at: Option<Seq>,
    /// As it was just before that.
    before: Option<Seq>,
}

pub async fn download(
    api: State,
    Target { session, path, .. }: Target,
    Query(query): Query<DownloadQuery>,
    headers: HeaderMap,
) -> Result<Response, Refusal> {
    let range = byte_range(&headers);
    let operation = match (query.at, query.before) {
        (Some(seq), None) => api.at(seq, Reading::File { path, range }).await?,
        (None, Some(seq)) => api.at(seq, Reading::FileBefore { path, range }).await?,
        (None, None) => Operation::GetFile { path, range },
        _ => return Err(Error::bad_request("Give either at or before.").into()),
    };
    let Read { value, stale } = api.router.read(&session, operation).await?;
    Ok(render::mark_stale(send(&api, value, &headers)?, stale))
}

fn send(api: &Api, mut download: Download, headers: &HeaderMap) -> Result<Response, Refusal> {
    // The owner has the file open, so this is the version that would be sent.
    let (file, conditions) = (download.file, conditions::read(headers));
    conditions.check_unchanged(&file)?;
    let is_current = match conditions.if_none_match {
        Some(tags) => tags.include(&file.tag),
        None => conditions::date(headers, "if-modified-since")
            .is_some_and(|since| file.modified_at.0 / 1000 <= since),
    };
    if is_current {
        return Ok(with_validators(api, conditions::not_modified(), &file));
    }
    let size = file.size;
    let data = Body::from_stream(download.data.take());
    let response = match download.part {
        None => render::raw(render::OCTET_STREAM, size, data),
        Some(part) if part.is_empty() => {
            let detail = format!("The file has {size} bytes. Ask for a range within them.");
            let refusal = Error::new(Code::RangeNotSatisfiable, detail).into_response();
            return Ok(with_header(
                refusal,
                CONTENT_RANGE,
                format_args!("bytes */{size}"),
            ));
        }
        Some(part) => {
            let mut response = render::raw(render::OCTET_STREAM, part.end - part.start, data);
            *response.status_mut() = StatusCode::PARTIAL_CONTENT;
            let range = format_args!("bytes {}-{}/{size}", part.start, part.end - 1);
            with_header(response, CONTENT_RANGE, range)
        }
    };
    let name = file.path.rsplit('/').next().unwrap_or_default();
    let name = utf8_percent_encode(
        name,
        &const { NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_') },
    );
    let response = with_header(
        response,
        CONTENT_DISPOSITION,
        format_args!("attachment; filename*=UTF-8''{name}"),
    );
    let response = with_validators(api, response, &file);
    Ok(with_header(response, ACCEPT_RANGES, "bytes"))
}

fn with_validators(api: &Api, response: Response, file: &FileInfo) -> Response {
    // A handler can give a file any date, and HTTP allows none in the future.
    let modified = Duration::from_millis(file.modified_at.min(api.clock.now()).0);
    let modified = httpdate::fmt_http_date(UNIX_EPOCH + modified);
    let response = with_header(response, LAST_MODIFIED, modified);
    // Given a date, a browser would otherwise guess how long the file stays as it is.
    conditions::with_tag(with_header(response, CACHE_CONTROL, "no-cache"), &file.tag)
}

pub async fn delete(
    api: State,
    Target { session, path, .. }: Target,
    headers: HeaderMap,
) -> Result<StatusCode, Refusal> {
    let operation = match write_conditions(&api, &headers).await? {
        None => Operation::DeleteFile(path),
        Some(conditions) => Operation::DeleteFileIf(path, conditions),
    };
    let () = api.router.call(&session, operation).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// The one range that is asked for. RFC 9110 lets a server ignore anything else.
fn byte_range(headers: &HeaderMap) -> Option<ByteRange> {
    let text = |name| {
        headers
            .get(name)
            .map(|value| value.to_str().unwrap_or_default())
    };
    let (first, last) = text("range")?
        .strip_prefix("bytes=")?
        .trim()
        .split_once('-')?;
    let bound = |text: &str| {
        (!text.is_empty())
            .then(|| text.parse::<u64>())
            .transpose()
            .ok()
    };
    let (first, last) = (bound(first)?, bound(last)?);
    if first.zip(last).is_some_and(|(first, last)| first > last) {
        return None;
    }
    let if_tag = text("if-range").map(|tag| tag.trim_matches('"').to_owned());
    Some(ByteRange {
        first,
        last,
        if_tag,
    })
}
