//! The frame of every page. `maud` escapes whatever is put into one.

use gfs_control::Visitor;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::FORBIDDEN;
use super::http::Response;

const REFRESH_SECONDS: u32 = 5;

pub struct Page<'a> {
    pub status: &'static str,
    pub title: &'a str,
    pub visitor: Option<&'a Visitor>,
    pub refreshes: bool,
}

impl Page<'_> {
    pub fn with(self, content: Markup) -> Response {
        let body = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    @if self.refreshes { meta http-equiv="refresh" content=(REFRESH_SECONDS); }
                    title { "gfs: " (self.title) }
                    link rel="icon" href="data:,";
                    style { (PreEscaped(include_str!("page.css"))) }
                }
                body {
                    header {
                        b { "gfs" }
                        nav { a href="/" { "Status" } a href="/files" { "Files" } }
                        @if let Some(visitor) = self.visitor {
                            span #visitor { (visitor.identity().map_or("no credentials".into(), ToString::to_string)) }
                        }
                    }
                    main { (content) }
                }
            }
        };
        let (kind, body) = ("text/html; charset=utf-8", body.into_string());
        Response { status: self.status, kind, headers: String::new(), body }
    }
}

pub fn locked() -> Response {
    Page { status: FORBIDDEN, title: "log in", visitor: None, refreshes: false }.with(html! {
        section {
            h2 { "Log in" }
            p { "Run " code { "gfs status --page" } " and open the link that it prints. Each link works once." }
        }
    })
}

pub fn table<const COLUMNS: usize>(headings: [&str; COLUMNS], rows: Markup) -> Markup {
    html! { .wide { table { thead { tr { @for heading in headings { th { (heading) } } } } tbody { (rows) } } } }
}

/// A word in the colour of how good it is.
pub fn state(word: &str, is_good: bool) -> Markup {
    html! { span.state.good[is_good].bad[!is_good] { (word) } }
}
