//! The status page itself.

use std::collections::BTreeMap;

use gfs_client::Space;
use gfs_client::cluster::{DiskState, ServerStatus, Status};
use gfs_control::{Console, Visitor};
use maud::{Markup, html};

use super::chart::chart;
use super::history::History;
use super::http::Response;
use super::page::{Page, state, table};
use crate::escape::harmless;
use crate::health::disks;
use crate::health::masters::role_name;
use crate::health::status::{condition, describe_limits, is_healthy, remarked};
use crate::logging::recent_events;
use crate::output::count;
use crate::units::{show_duration, show_size, show_time};

const EVENTS_SHOWN: usize = 25;

pub async fn show(master: &Console, visitor: &Visitor, history: &History) -> Response {
    let page = |status, title| Page { status, title, visitor: Some(visitor), refreshes: true };
    let status = match master.status().await {
        Ok(status) => status,
        Err(error) => {
            return page("503 Service Unavailable", "no status")
                .with(html! { section { (error) } });
        }
    };
    let (verdict, class) = match master.leads() {
        false if master.leader_address().is_empty() => ("No master leads", "bad"),
        false => ("This master follows", "warn"),
        true if is_healthy(&status) => ("Healthy", "good"),
        true if status.writable && status.unavailable == 0 => ("Degraded", "warn"),
        true => ("Degraded", "bad"),
    };
    let rate = |bytes: f64| format!("{}/s", show_size(bytes as u64));
    page(Response::OK, verdict).with(html! {
        section #health .(class) {
            h1 { (verdict) }
            p.faint { "Cluster " (status.cluster.id) ", as " (master.address()) " sees it at " (show_time(std::time::SystemTime::now())) }
            ul {
                @if !master.leads() && !master.leader_address().is_empty() {
                    li { "The leader is " (master.leader_address()) ". " code { "gfs status --page" } " links to its page." }
                }
                @for trouble in problems(&status, master.leads()) { li { (harmless(&trouble)) } }
            }
        }
        .row { (capacity(&status)) (contents(&status)) @if master.leads() { (repair(&status)) } }
        .row #throughput {
            (chart("Reads", &history.series(|it| it.read_bytes), rate))
            (chart("Writes and appends", &history.series(|it| it.written_bytes), rate))
            (chart("Requests to this master", &history.series(|it| it.requests), |rate| format!("{rate:.1}/s")))
        }
        (masters(&status))
        (racks(&status))
        @if visitor.sees_events() { (events()) }
    })
}

fn problems(status: &Status, leads: bool) -> Vec<String> {
    let dead = status.servers.iter().filter(|server| !server.alive).count();
    let bad_disks = disks(status)
        .filter(|(server, disk)| server.alive && disk.info.state != DiskState::Serving)
        .count();
    let unheard = status
        .masters
        .iter()
        .filter(|it| leads && (!it.reachable || !it.problem.is_empty()))
        .count();
    let counted = [
        (status.unavailable, "chunk", "with no copy in reach"),
        (status.below_goal, "chunk", "with too few copies"),
        (dead as u64, "chunkserver", "dead"),
        (bad_disks as u64, "disk", "out of service"),
        (unheard as u64, "master", "in trouble"),
    ];
    let counted = counted
        .into_iter()
        .filter(|it| it.0 > 0)
        .map(|(number, noun, how)| format!("{} {how}", count(number, noun)));
    status.alarms.iter().cloned().chain(counted).collect()
}

fn bar(part: u64, whole: u64) -> Markup {
    let percent = format!("{:.1}%", 100.0 * part as f64 / whole.max(1) as f64);
    html! { .bar title=(percent) { div style={ "width:" (percent) } {} } }
}

fn capacity(status: &Status) -> Markup {
    let Space {
        disks, capacity_bytes: capacity, used_bytes: used, available_bytes: available, ..
    } = Space::of(status);
    html! {
        section #capacity {
            h2 { "Capacity" }
            p.large { (show_size(available)) " free" }
            (bar(capacity.saturating_sub(available), capacity))
            p.faint { "Copies take " (show_size(used)) " of " (show_size(capacity)) " on " (count(disks, "disk")) }
        }
    }
}

fn contents(status: &Status) -> Markup {
    html! {
        section #contents {
            h2 { "Contents" }
            p.large { a href="/files" { (count(status.files, "file")) } }
            p.faint { (count(status.directories, "directory")) ", " (status.trash_entries) " in the trash" }
            p.faint { (count(status.chunks, "chunk")) " of up to " (show_size(status.cluster.chunk_size)) ", " (status.open_chunks) " open" }
        }
    }
}

fn repair(status: &Status) -> Markup {
    let whole = status.chunks.saturating_sub(status.below_goal);
    html! {
        section #repair {
            h2 { "Repair" }
            p.large { @if status.below_goal == 0 { "Nothing to repair" } @else { (count(status.below_goal, "chunk")) " to go" } }
            (bar(whole, status.chunks))
            p.faint { (status.clones_running) " copies running, " (status.clones_done) " done; " (describe_limits(&status.clone_limits)) }
            ul { @for it in &status.waiting { li { (count(it.chunks, "chunk")) ": " (it.reason) } } }
        }
    }
}

fn masters(status: &Status) -> Markup {
    let rows = html! {
        @for it in &status.masters {
            tr {
                td { (it.address) }
                td { (role_name(it.role)) }
                td { (state(if it.reachable { "up" } else { "not heard" }, it.reachable)) }
                td { @if it.reachable { (it.lag) } @else { "-" } }
                td.text { (harmless(&it.problem)) }
            }
        }
    };
    html! { section #masters { h2 { "Masters" } (table(["Address", "Role", "State", "Lag", ""], rows)) } }
}

fn racks(status: &Status) -> Markup {
    let mut racks = BTreeMap::<&str, Vec<&ServerStatus>>::new();
    status.servers.iter().for_each(|server| racks.entry(&server.rack).or_default().push(server));
    let rows = html! {
        @for (rack, servers) in racks {
            tr.rack { td colspan="8" {
                h3 {
                    @if rack.is_empty() { "No rack" } @else { "Rack " (harmless(rack)) }
                    span.faint { ": " (servers.iter().filter(|it| it.alive).count()) " of " (servers.len()) " alive" }
                }
            } }
            @for server in servers { (chunkserver(server)) }
        }
    };
    let headings = ["Address", "State", "Disk", "State", "Copies", "Used", "Free", "Full"];
    html! { section #chunkservers { h2 { "Chunkservers and disks" } (table(headings, rows)) } }
}

fn chunkserver(server: &ServerStatus) -> Markup {
    let life = if server.alive {
        "alive".into()
    } else {
        format!("dead for {}", show_duration(server.silent_ms))
    };
    let own = html! {
        td rowspan=(server.disks.len().max(1)) { (harmless(&server.address)) }
        td.text rowspan=(server.disks.len().max(1)) { (state(&life, server.alive)) " " span.faint { (harmless(&server.host.fallback)) } }
    };
    html! {
        @if server.disks.is_empty() { tr { (own) td colspan="6" { "none" } } }
        @for (place, disk) in server.disks.iter().enumerate() {
            @let info = &disk.info;
            tr {
                @if place == 0 { (own) }
                td.text { (harmless(&remarked(&info.path, &info.problem))) }
                td { (state(condition(server, disk), server.alive && info.state == DiskState::Serving)) }
                td { (disk.replicas) }
                td { (show_size(info.used_bytes)) }
                td { (show_size(info.available_bytes)) }
                td { (bar(info.capacity_bytes.saturating_sub(info.available_bytes), info.capacity_bytes)) }
            }
        }
    }
}

fn events() -> Markup {
    let rows = html! {
        @for event in recent_events().iter().take(EVENTS_SHOWN) {
            tr {
                td.faint { (show_time(event.time)) }
                td.warn[event.is_warning] { (event.name.replace('_', " ")) }
                td.text { (harmless(&event.text)) }
            }
        }
    };
    html! { section #events { h2 { "Recent events at this master" } (table(["Time", "Event", ""], rows)) } }
}
