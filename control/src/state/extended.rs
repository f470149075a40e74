//! Extended attributes. All of a node's are one value beside it.

use gfs_schema::checkpoint::ExtendedList;
use gfs_schema::limits::{EXTENDED_BYTES_MAX, EXTENDED_MAX, NAME_BYTES_MAX};
use gfs_schema::master::{Extended, ExtendedChange, NodeRef};
use gfs_schema::{ErrorCode, FileId, Message, Result};

use super::{Node, Stamp, State, keys};

impl State {
    /// In order of name.
    pub fn extended(&self, id: FileId) -> Vec<Extended> {
        let decode =
            |value| ExtendedList::decode(value).expect("a stored value is whole").attributes;
        self.table.get(&keys::extended(id)).map(decode).unwrap_or_default()
    }

    /// The caller sees to the node.
    pub(super) fn put_extended(&mut self, id: FileId, attributes: Vec<Extended>) {
        match attributes.is_empty() {
            true => self.table.delete(&keys::extended(id)),
            false => self.table.put(&keys::extended(id), &ExtendedList { attributes }.encode()),
        }
    }

    pub(super) fn set_extended(
        &mut self,
        of: &NodeRef,
        given: &Extended,
        how: ExtendedChange,
        stamp: Stamp,
    ) -> Result<FileId> {
        let (id, node) = self.look_up(of)?;
        let refuse =
            |code: ErrorCode, why: &str| Err(code.because(why).about(format_args!("file {id}")));
        if !(1..=NAME_BYTES_MAX).contains(&given.name.len()) || given.name.contains(&0) {
            return refuse(
                ErrorCode::Invalid,
                "an attribute's name has 1 to 255 bytes, none of them zero",
            );
        }
        let mut all = self.extended(id);
        match (all.binary_search_by(|it| it.name.cmp(&given.name)), how) {
            (Ok(_), ExtendedChange::Create) => {
                return refuse(ErrorCode::Exists, "it has that attribute");
            }
            (Err(_), ExtendedChange::Replace | ExtendedChange::Remove) => {
                return refuse(ErrorCode::NotFound, "it has no such attribute");
            }
            (Ok(place), ExtendedChange::Remove) => drop(all.remove(place)),
            (Ok(place), _) => all[place] = given.clone(),
            (Err(place), _) => all.insert(place, given.clone()),
        }
        let bytes: usize = all.iter().map(|it| it.name.len() + it.value.len()).sum();
        if all.len() > EXTENDED_MAX || bytes > EXTENDED_BYTES_MAX {
            let rule = format!(
                "it can have {EXTENDED_MAX} attributes, of {EXTENDED_BYTES_MAX} bytes in all"
            );
            return refuse(ErrorCode::TooLarge, &rule);
        }
        self.check_thawed(id)?;
        self.put_node(
            id,
            &Node { has_extended: !all.is_empty(), changed_ns: stamp.wall_ns, ..node },
        );
        self.put_extended(id, all);
        Ok(id)
    }
}
