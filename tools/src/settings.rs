//! Gives the commands that make, check and run servers their settings: each flag that is absent is
//! taken from its variable, or else from the file. So the flags are the one list of what can be set.

use std::error::Error;
use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Result, anyhow};
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command, ValueHint};
use gfs_settings::{File, parse_switch, variable_for};

use crate::config::file_of;

const SERVERS: [&str; 2] = ["master", "chunkserver"];
const HELPERS: [&str; 2] = ["format", "doctor"];
/// These say what to do just now, and would do harm if they lasted.
const ONLY_FLAGS: [&str; 9] =
    ["help", "version", "json", "config", "first", "join", "cluster", "folder", "dev_timers"];

fn keys(command: &Command) -> impl Iterator<Item = &str> {
    command.get_arguments().map(|it| it.get_id().as_str()).filter(|id| !ONLY_FLAGS.contains(id))
}

/// The keys that a file may have for this command. It takes a client's too, and ignores some.
fn known_keys<'a>(root: &'a Command, name: &str) -> Vec<&'a str> {
    let servers = SERVERS.iter().filter(|&&server| server == name || HELPERS.contains(&name));
    let mut known: Vec<&str> =
        servers.filter_map(|it| root.find_subcommand(it)).flat_map(keys).collect();
    known.extend((name != "chunkserver").then_some("chunk_size"));
    known.extend(gfs_client::Config::KEYS);
    known
}

/// The arguments to add to `args`. `None` for a command that reads only a client's settings.
pub fn missing_arguments(mut root: Command, args: &[OsString]) -> Result<Option<Vec<OsString>>> {
    let Ok(matches) = root.clone().ignore_errors(true).try_get_matches_from(args) else {
        return Ok(None);
    };
    let Some((name, mut given)) = matches.subcommand() else { return Ok(None) };
    if !SERVERS.contains(&name) && !HELPERS.contains(&name) {
        return Ok(None);
    }
    root.build();
    let mut command = root.find_subcommand(name).expect("it was matched");
    if let Some((inner, matches)) = given.subcommand() {
        (command, given) = (command.find_subcommand(inner).unwrap_or(command), matches);
    }
    let path = file_of(given.try_get_one::<PathBuf>("config").ok().flatten());
    let file = path
        .map(|path| File::read(&path))
        .transpose()
        .map_err(anyhow::Error::msg)?
        .unwrap_or_default();
    file.check_keys(&known_keys(&root, name)).map_err(anyhow::Error::msg)?;
    let each = keys(command).map(|key| {
        let arg = command.get_arguments().find(|arg| arg.get_id() == key).expect("it was listed");
        supply(arg, given, &file)
    });
    Ok(Some(each.collect::<Result<Vec<_>>>()?.concat()))
}

fn supply(arg: &Arg, given: &ArgMatches, file: &File) -> Result<Vec<OsString>> {
    let key = arg.get_id().as_str();
    if given.value_source(key) == Some(ValueSource::CommandLine) {
        return Ok(Vec::new());
    }
    let (variable, is_list) = (variable_for(key), matches!(arg.get_action(), ArgAction::Append));
    if let Some(value) = std::env::var_os(&variable).filter(|value| !value.is_empty()) {
        let values = match value.to_str() {
            Some(list) if is_list => list.split(',').map(Into::into).collect(),
            _ => vec![value],
        };
        return arguments_for(arg, values).map_err(|why| anyhow!("{variable}: {why}"));
    }
    let Some(setting) = file.get(key) else { return Ok(Vec::new()) };
    let is_path = arg.get_value_hint() == ValueHint::AnyPath;
    let value = |text: &String| if is_path { file.resolve(text).into() } else { text.into() };
    let spelled = match setting.values.len() {
        count if count != 1 && !is_list => Err("expected one value".into()),
        _ => arguments_for(arg, setting.values.iter().map(value).collect()),
    };
    spelled.map_err(|why| anyhow!(file.fault(setting, why)))
}

/// The arguments that give `arg` these values, if it takes them.
fn arguments_for(arg: &Arg, values: Vec<OsString>) -> Result<Vec<OsString>, String> {
    let Some(flag) = arg.get_long().map(|long| format!("--{long}")) else { return Ok(values) };
    if !arg.get_action().takes_values() {
        return Ok(Vec::from_iter(
            parse_switch(&values[0].to_string_lossy())?.then(|| flag.into()),
        ));
    }
    let joined = |value| OsString::from_iter([OsString::from(format!("{flag}=")), value]);
    let words: Vec<OsString> = values.into_iter().map(joined).collect();
    let alone = Command::new("gfs").no_binary_name(true).arg(arg.clone().required(false));
    match alone.try_get_matches_from(&words) {
        Ok(_) => Ok(words),
        Err(error) => Err(error.source().map_or_else(
            || {
                let choices: Vec<_> =
                    arg.get_possible_values().iter().map(|it| it.get_name().to_owned()).collect();
                if choices.is_empty() {
                    error.kind().to_string()
                } else {
                    format!("expected {}", choices.join(" or "))
                }
            },
            ToString::to_string,
        )),
    }
}
