//! The file browser: one page of one directory, as its visitor may see it. It shows no contents.

use std::time::{Duration, UNIX_EPOCH};

use gfs_control::{Console, Visitor};
use gfs_schema::ErrorCode;
use gfs_schema::master::{Entry, ListCall, ListReply, NodeKind};
use maud::{Markup, html};
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};

use super::FORBIDDEN;
use super::http::Response;
use super::page::{Page, table};
use crate::escape::{Escaped, harmless};
use crate::units::{show_size, show_time};

const ENTRIES_SHOWN: u32 = 200;

fn link(names: &[&[u8]], after: &[u8]) -> String {
    let encoded = |bytes: &[u8]| percent_encode(bytes, NON_ALPHANUMERIC).to_string();
    let path = names.iter().map(|name| encoded(name)).collect::<Vec<_>>().join("/");
    if after.is_empty() {
        format!("/files?path=/{path}")
    } else {
        format!("/files?path=/{path}&after={}", encoded(after))
    }
}

pub async fn show(master: &Console, visitor: &Visitor, path: Vec<u8>, after: Vec<u8>) -> Response {
    let names: Vec<&[u8]> =
        path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()).collect();
    let path = [&b"/"[..], &names.join(&b'/')].concat().into();
    let call = ListCall { path, after: after.into(), limit: ENTRIES_SHOWN };
    let listing = master.list(visitor, call).await;
    let status = match listing.as_ref().map_err(|error| error.code) {
        Ok(_) => Response::OK,
        Err(ErrorCode::Denied) => FORBIDDEN,
        Err(ErrorCode::NotLeader) => "503 Service Unavailable",
        Err(_) => "404 Not Found",
    };
    // A path that was refused may be far too long to spell out.
    let trail = if status == Response::OK { &names[..] } else { &[] };
    Page { status, title: "files", visitor: Some(visitor), refreshes: false }.with(html! {
        section #files {
            h2 {
                a href="/files" { "/" }
                @for (depth, name) in trail.iter().enumerate() {
                    " " a href=(link(&names[..=depth], b"")) { (Escaped(name)) } " /"
                }
            }
            @match listing {
                Ok(listing) => (entries(&names, &listing)),
                Err(error) => p.bad.text { (harmless(&error.message)) },
            }
        }
    })
}

fn entries(names: &[&[u8]], listing: &ListReply) -> Markup {
    let rows = html! {
        @for Entry { name, info } in &listing.entries {
            @let is_directory = info.kind == NodeKind::Directory;
            tr {
                td.name {
                    @if is_directory {
                        a href=(link(&[names, &[&name[..]]].concat(), b"")) { (Escaped(name)) "/" }
                    } @else {
                        (Escaped(name))
                    }
                }
                td { @if !is_directory { (show_size(info.size)) } @if info.open_tail.is_some() { " or more" } }
                td { (info.goal) }
                td { (info.owner) ":" (info.group) }
                td { (format!("{:04o}", info.mode)) }
                td { (show_time(UNIX_EPOCH + Duration::from_nanos(info.modified_ns) - Duration::from_nanos(info.modified_before_ns))) }
            }
        }
    };
    html! {
        (table(["Name", "Size", "Copies", "Owner", "Mode", "Modified"], rows))
        @match listing.entries.last() {
            None => p.faint { "It is empty." },
            Some(last) if listing.more => p { a href=(link(names, &last.name)) { "More" } },
            Some(_) => {},
        }
    }
}
