//! What must hold of each decoder, whatever it is given. Private ones are fuzzed beside their code.

use std::path::Path;

use onelane_actors::id::{IdSource, Kind, NodeName, SessionId};
use onelane_actors::log::Entry;
use onelane_actors::orders::Order;
use onelane_actors::records::{Head, KeyRecord, Message};
use onelane_actors::units::Timestamp;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::api::objects;
use crate::config::{self, EngineKind, Size, Span};
use crate::directory::tables;
use crate::fuzz::run;
use crate::protocol::directory::{Command, Contents, Roster};
use crate::protocol::{MessageView, Request, Response, SessionView};
use crate::replication::Patch;
use crate::store::{Part, Write};
use crate::{backup, codec, effects};

fn released_backup() -> Vec<u8> {
    std::fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats/1/backup.tar")).unwrap()
}

/// Every key and value in that backup.
fn records() -> Vec<(Vec<u8>, Vec<u8>)> {
    let (backup, mut records) = (released_backup(), Vec::new());
    for mut entry in tar::Archive::new(&backup[..])
        .entries()
        .unwrap()
        .map(Result::unwrap)
    {
        let (path, mut bytes) = (entry.path().unwrap().into_owned(), Vec::new());
        std::io::copy(&mut entry, &mut bytes).unwrap();
        if path.starts_with("sessions") {
            for write in codec::decode::<Vec<Write>>(&bytes).unwrap() {
                if let Write::Put(key, value) = write {
                    records.push((key, value.to_vec()));
                }
            }
        } else if path == Path::new("directory") {
            let contents: Contents = codec::decode(&bytes).unwrap();
            records.extend(
                contents
                    .into_iter()
                    .map(|(key, value)| (key, value.to_vec())),
            );
        }
    }
    records
}

/// What decodes as a `T` must encode to something that decodes to the same, and survive `apply`.
fn binary<T: Serialize + DeserializeOwned>(apply: impl Fn(T)) {
    let records = records();
    let mut seeds = Vec::from_iter(records.iter().map(|(_, value)| &value[..]));
    seeds.push(&[0; 40]);
    run(&seeds, 1, |input| {
        // The longest prefix that decodes will do, or few inputs would end in just the right place.
        let padded = [input, &[0; 64]].concat();
        let config = bincode::config::standard().with_limit::<{ 1 << 20 }>();
        let used = bincode::serde::decode_from_slice::<T, _>(&padded, config)
            .map_or(input.len(), |(_, used)| used);
        let value: T = codec::decode(&padded[..used]).map_err(|error| error.to_string())?;
        let encoded = codec::encode(&value);
        assert_eq!(
            codec::encode(&codec::decode::<T>(&encoded).unwrap()),
            encoded
        );
        apply(value);
        Ok(format!(
            "{:?} {}",
            &encoded[..encoded.len().min(2)],
            encoded.len()
        ))
    });
}

#[test]
fn peer_frames() {
    binary::<(NodeName, Option<u64>, Request)>(drop);
    binary::<Request>(drop);
    binary::<crate::error::Result<Response>>(drop);
    binary::<Patch>(drop);
    binary::<Part>(drop);
    binary(|view: SessionView| _ = serde_json::to_string(&objects::session(&view)).unwrap());
    binary(|view: MessageView| _ = serde_json::to_string(&objects::message(&view)).unwrap());
}

#[test]
fn stored_records() {
    binary::<Head>(drop);
    binary::<Entry>(drop);
    binary::<Message>(drop);
    binary::<KeyRecord>(drop);
    binary::<Roster>(drop);
    binary::<Command>(drop);
    let rows = records()
        .into_iter()
        .filter(|(key, _)| key[0] == crate::store::keys::DIRECTORY);
    let rows =
        Vec::from_iter(rows.map(|(key, value)| [&[key.len() as u8], &key[..], &value].concat()));
    run(
        &Vec::from_iter(rows.iter().map(Vec::as_slice)),
        1,
        |input| {
            let (length, rest) = input.split_first().ok_or("empty")?;
            let (key, value) = rest.split_at(rest.len().min((*length).into()));
            let row = tables::row(key, value).map_err(|error| error.0)?;
            Ok(format!(
                "{:.8}",
                format!("{row:?}").trim_start_matches("Some")
            ))
        },
    );
}

#[test]
fn an_id_has_one_spelling_but_for_case_and_is_safe_in_a_path() {
    let id = IdSource::default()
        .make(&"a-1.b".parse().unwrap(), Kind::Job, Timestamp(1))
        .to_string();
    run(&[id.as_bytes()], 1, |input| {
        let text = String::from_utf8_lossy(input);
        let id = text
            .parse::<SessionId>()
            .map_err(|error| error.to_string())?
            .to_string();
        assert!(id.eq_ignore_ascii_case(&text) && !id.contains('/') && !id.starts_with('.'));
        Ok(id)
    });
}

#[test]
fn settings_and_their_encodings() {
    run(
        &[b"1h 30m", b"0.5", b"32MiB", b"\xff\xfe7\0d\0"],
        1,
        |input| {
            let text = config::decode_text(input).map_err(|error| error.to_string())?;
            let (span, size) = (text.parse::<Span>(), text.parse::<Size>());
            span.map(drop)
                .or(size.map(drop))
                .map(|()| text.len().to_string())
        },
    );
}

#[test]
fn a_backup_is_restored_whole_or_leaves_nothing() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let _entered = runtime.enter();
    run(&[&released_backup()], 500, |input| {
        let scratch = tempfile::tempdir().unwrap();
        let data = scratch.path().join("data");
        let restored = backup::restore(input, &data, EngineKind::Fjall, runtime.handle());
        assert!(
            std::fs::read_dir(scratch.path())
                .unwrap()
                .all(|entry| entry.unwrap().path() == data)
        );
        match &restored {
            Ok(restored) => assert_eq!(restored.sessions, 3),
            Err(_) => assert_eq!(std::fs::read_dir(&data).map_or(0, Iterator::count), 0),
        }
        restored
            .map(|_| String::new())
            .map_err(|error| format!("{error:#}"))
    });
}

#[test]
fn effects_and_the_schedules_in_them() {
    let seeds = [
        &br#"{"send": "s", "body": {"a": 1}, "attributes": {"n": "v"}, "reply": true}"#[..],
        br#"{"timer": "t", "cron": "*/5 9-17 1,L jan-jun mon#2", "timezone": "Europe/Paris"}"#,
        br#"{"timer": "t", "every": "1h 30m", "body_base64": "/wA="}"#,
        br#"{"timer": "t", "at": "2030-01-01T09:00:00+01:00"}"#,
        b"{\"timer\": \"t\", \"in\": \"1s\"}\r\n{\"cancel_timer\": \"t\"}",
    ];
    run(&seeds, 2, |input| {
        let orders =
            effects::lines(input).map_err(|cause| cause.split_once(": ").unwrap().1.to_owned())?;
        let now = Timestamp(1_700_000_000_000);
        for order in &orders {
            if let Order::Timer(_, plan) = order
                && let Ok(due) = plan.schedule.first(now)
            {
                assert!(
                    plan.schedule
                        .after(due, due)
                        .next
                        .is_none_or(|next| next > due)
                );
            }
        }
        Ok(format!("{:.60}", format!("{orders:?}")))
    });
}
