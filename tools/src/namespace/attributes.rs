//! `gfs chmod` and `gfs chown`.

use anyhow::{Context, Result};
use gfs_client::Attributes;
use gfs_client::blocking::Client;
use gfs_schema::limits::MODE_MAX;

use super::change::change_below;
use crate::failure::each;
use crate::path::GfsPath;

#[derive(clap::Args)]
pub struct Chmod {
    /// The permission bits in octal, such as 644
    #[arg(value_parser = parse_mode)]
    mode: u16,
    #[command(flatten)]
    targets: Targets,
}

impl Chmod {
    pub fn run(self, client: &Client) -> Result<()> {
        self.targets.set(client, Attributes::new().mode(self.mode), false)
    }
}

#[derive(clap::Args)]
pub struct Chown {
    /// Numeric ids: OWNER, OWNER:GROUP or :GROUP
    #[arg(value_name = "OWNER[:GROUP]", value_parser = parse_owner)]
    owner: Attributes,
    #[command(flatten)]
    targets: Targets,
}

impl Chown {
    pub fn run(self, client: &Client) -> Result<()> {
        self.targets.set(client, self.owner, true)
    }
}

#[derive(clap::Args)]
struct Targets {
    /// Also change all that a directory holds
    #[arg(short = 'R', long)]
    recursive: bool,
    /// Files or directories in the cluster
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<GfsPath>,
}

impl Targets {
    /// A symbolic link has an owner but no mode. As with `chown -R`, none is followed if it can be
    /// changed itself.
    fn set(&self, client: &Client, attributes: Attributes, suits_links: bool) -> Result<()> {
        each(&self.paths, |path| {
            let top = client.look_up(path, !(self.recursive && suits_links))?;
            client.set_attributes_of(top.id, attributes).with_context(|| path.to_string())?;
            if !self.recursive {
                return Ok(());
            }
            change_below(client, path, &top, |entry| {
                match entry.metadata.is_symlink() && !suits_links {
                    true => Ok(()),
                    false => client.set_attributes(&entry.place, attributes),
                }
            })
        })
    }
}

fn parse_mode(text: &str) -> Result<u16, &'static str> {
    let mode = u16::from_str_radix(text, 8).ok().filter(|_| !text.starts_with('+'));
    mode.filter(|&mode| mode <= MODE_MAX).ok_or("expected an octal mode up to 7777, such as 644")
}

fn parse_owner(text: &str) -> Result<Attributes, &'static str> {
    let id = |text: &str| {
        text.parse().map_err(|_| "expected numeric ids, such as 1000, 1000:100 or :100; see `id`")
    };
    Ok(match text.split_once(':') {
        None => Attributes::new().owner(id(text)?),
        Some(("", group)) => Attributes::new().group(id(group)?),
        Some((owner, group)) => Attributes::new().owner(id(owner)?).group(id(group)?),
    })
}

/// As `ls -l` shows it, such as `rwxr-x--t`.
pub fn show_mode(mode: u16) -> String {
    let classes = [(6, 0o4000, ['S', 's']), (3, 0o2000, ['S', 's']), (0, 0o1000, ['T', 't'])];
    let letters = classes.into_iter().flat_map(|(shift, special, marks)| {
        let has = |bit: u16| usize::from(mode >> shift & bit != 0);
        let last = if mode & special == 0 { ['-', 'x'] } else { marks };
        [['-', 'r'][has(4)], ['-', 'w'][has(2)], last[has(1)]]
    });
    letters.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn modes_are_shown_as_ls_shows_them() {
        assert_eq!([0o644, 0o4750, 0o3007].map(show_mode), ["rw-r--r--", "rwsr-x---", "-----Srwt"]);
    }
}
