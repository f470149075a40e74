//! Holds a user's command to that user's rights. It happens as the command is applied, so no change of
//! mode or name can come between the check and the act.

use gfs_schema::common::User;
use gfs_schema::log::Action;
use gfs_schema::master::{Attributes, Change, LockMode, NodeKind, NodeRef};
use gfs_schema::{ErrorCode, Result};

use super::access::{PathWalk, READ, WRITE, denial};
use super::path::Path;
use super::{Node, State};

const SET_USER: u16 = 0o4000;
const SET_GROUP: u16 = 0o2000;
const STICKY: u16 = 0o1000;

fn demand(holds: bool, user: &User, path: &Path, what: &str) -> Result<()> {
    let refusal = || path.error(ErrorCode::Denied, denial(user, what));
    if holds { Ok(()) } else { Err(refusal()) }
}

/// Whether the user may give `node` these attributes.
fn check_attributes(user: &User, node: &Node, may_write: bool, given: &Attributes) -> Result<()> {
    // What a write does anyway: it moves the times, and takes the set-id bits away.
    let set_ids = SET_USER | SET_GROUP;
    let is_like_a_write = !(given.has_owner || given.has_group)
        && (given.are_now || !(given.has_modified || given.has_accessed))
        && (!given.has_mode
            || (given.mode | node.mode & set_ids) == node.mode && !node.is_directory());
    let refused = if user.id == 0 || (is_like_a_write && may_write) {
        return Ok(());
    } else if user.id != node.owner && *given != Attributes::default() {
        "change the attributes of what another owns"
    } else if given.has_owner && given.owner != node.owner {
        "give it to another owner"
    } else if given.has_group && given.group != node.group && !user.groups.contains(&given.group) {
        "give it to a group without being a member"
    } else {
        return Ok(());
    };
    Err(denial(user, refused))
}

/// Makes what is about to be created in `directory` the user's own.
fn claim(
    user: &User,
    directory: &Node,
    replaced: Option<&Node>,
    given: &mut Attributes,
) -> Result<()> {
    let kept = replaced.map(|old| old.group).filter(|group| user.groups.contains(group));
    let inherited = (directory.mode & SET_GROUP != 0).then_some(directory.group);
    let group = kept.or(inherited).or(user.groups.first().copied()).unwrap_or(directory.group);
    check_attributes(user, &Node { owner: user.id, group, ..Node::default() }, false, given)?;
    if !given.has_owner {
        (given.has_owner, given.owner) = (true, user.id);
    }
    if !given.has_group {
        (given.has_group, given.group) = (true, group);
    }
    if let Some(old) = replaced
        .filter(|old| !given.has_mode && (old.owner, old.group) != (given.owner, given.group))
    {
        (given.has_mode, given.mode) = (true, old.mode & 0o777);
    }
    Ok(())
}

impl State {
    /// The action as it is carried out for this user.
    pub fn vet(&self, user: &User, action: &Action) -> Result<Action> {
        let mut action = action.clone();
        match &mut action {
            Action::Change(change) => self.vet_change(user, change)?,
            Action::Truncate(cut) => drop(self.check_id(user, cut.file, WRITE)?),
            Action::BeginSnapshot(begin) => {
                self.check_owner(
                    user,
                    &Path::parse(&begin.from)?,
                    "take a snapshot of what another owns",
                )?;
                self.check_entry(user, &Path::parse(&begin.to)?)?;
            }
            Action::ContinueSnapshot(next) => {
                if let Some(snapshot) = self.snapshots.get(&next.copy) {
                    self.check_entry(user, &Path::parse(&snapshot.to)?)?;
                }
            }
            _ => return Err(denial(user, "give orders")),
        }
        Ok(action)
    }

    fn vet_change(&self, user: &User, change: &mut Change) -> Result<()> {
        match change {
            Change::MakeDirectory { path, parents, attributes } => {
                let path = Path::parse(path)?;
                let PathWalk { node, missing, .. } = self.approach(user, &path)?;
                if missing == 1 || (missing > 1 && *parents) {
                    demand(
                        !node.is_directory() || self.allows(&node, user, WRITE),
                        user,
                        &path,
                        "write to its directory",
                    )?;
                    claim(user, &node, None, attributes)
                        .map_err(|why| path.error(why.code, why))?;
                    let (mode, umasked) = match attributes.has_mode {
                        true => (attributes.mode, attributes.umasked),
                        false => (0o755, 0o022),
                    };
                    attributes.umasked = umasked;
                    (attributes.has_mode, attributes.mode) = (true, mode | node.mode & SET_GROUP);
                }
                Ok(())
            }
            Change::Create { path, attributes, .. } => {
                let path = Path::parse(path)?;
                match self.approach(user, &path)?.missing {
                    0 => Ok(()),
                    _ => self.vet_new_file(user, &path, attributes),
                }
            }
            Change::Draft { path, attributes }
            | Change::PutTiny { path, attributes, .. }
            | Change::PutStaged { path, attributes, .. } => {
                self.vet_new_file(user, &Path::parse(path)?, attributes)
            }
            Change::Publish { file, path, .. } => {
                self.check_id(user, *file, 0)?;
                self.check_entry(user, &Path::parse(path)?).map(drop)
            }
            Change::Discard { file } => self.check_id(user, *file, 0).map(drop),
            Change::Rename { from, to, .. } => {
                self.vet_move(user, &Path::parse(from)?, &Path::parse(to)?)
            }
            Change::Exchange { path, other } => {
                let (path, other) = (Path::parse(path)?, Path::parse(other)?);
                self.vet_move(user, &path, &other).and(self.vet_move(user, &other, &path))
            }
            Change::Remove { path, recursive, .. } => {
                let path = Path::parse(path)?;
                let PathWalk { node, missing, .. } = self.check_entry(user, &path)?;
                let is_tree = missing == 0 && *recursive && node.below.nodes() > 0;
                demand(
                    !is_tree || node.is_controlled_by(user),
                    user,
                    &path,
                    "remove a whole tree that another owns",
                )
            }
            Change::Undelete { path, to } => self.vet_undelete(
                user,
                &Path::parse(path)?,
                &Path::parse(if to.is_empty() { path } else { to })?,
            ),
            Change::SetGoal { path, goal } => {
                let path = Path::parse(path)?;
                self.check_owner(user, &path, "set the copies of what another owns")?;
                match self.find(&path) {
                    Ok(id) if user.id != 0 => self.check_goal(id, *goal),
                    _ => Ok(()),
                }
            }
            Change::SetQuota { path, .. } => {
                demand(user.id == 0, user, &Path::parse(path)?, "set quotas")
            }
            Change::SetAttributes { node: NodeRef::Id(id), attributes } => {
                self.check_change(user, &self.check_id(user, *id, 0)?, attributes)
            }
            Change::SetAttributes { node: NodeRef::Path(path), attributes } => {
                let path = Path::parse(path)?;
                match self.approach(user, &path)? {
                    PathWalk { node, missing: 0, .. } => self
                        .check_change(user, &node, attributes)
                        .map_err(|why| path.error(why.code, why)),
                    _ => Ok(()),
                }
            }
            Change::MakeNode { path, kind, attributes, .. } => {
                let path = Path::parse(path)?;
                let is_device = matches!(kind, NodeKind::CharacterDevice | NodeKind::BlockDevice);
                demand(!is_device || user.id == 0, user, &path, "make a device")?;
                self.vet_new_file(user, &path, attributes)
            }
            Change::Link { file, path } => {
                let (node, path) = (self.check_id(user, *file, 0)?, Path::parse(path)?);
                let may_link =
                    node.is_controlled_by(user) || self.allows(&node, user, READ | WRITE);
                demand(
                    may_link,
                    user,
                    &path,
                    "link to what it can neither own nor read and write",
                )?;
                self.check_entry(user, &path).map(drop)
            }
            Change::SetExtended { node, .. } => self.check_any_kind(Some(user), node, WRITE),
            Change::SetAcl { node, mode_cleared, .. } => {
                self.vet_acl(user, node).map(|bits| *mode_cleared = bits)
            }
            Change::Share { file, source, .. } => {
                self.check_id(user, *file, WRITE)?;
                // Sharing seals the source's chunks, which only its owner may cause.
                let is_own =
                    self.check_id(user, *source, READ).is_ok_and(|it| it.is_controlled_by(user));
                let foreign =
                    || ErrorCode::NotAttached.because("only the owner may share a file's chunks");
                if is_own { Ok(()) } else { Err(foreign()) }
            }
            Change::BeginSession { .. } | Change::EndSession { .. } => Ok(()),
            Change::Lock { lock, .. } if lock.mode == LockMode::None => Ok(()),
            Change::Lock { file, .. } => self
                .check_id(user, *file, READ)
                .or_else(|_| self.check_id(user, *file, WRITE))
                .map(drop),
            Change::Purge { entries, .. } => {
                match entries.iter().find(|id| !self.may_purge(user, **id)) {
                    Some(id) => {
                        Err(denial(user, format_args!("purge entry {id}, which is another's")))
                    }
                    None => Ok(()),
                }
            }
            Change::WriteTiny { data, .. } if data.is_empty() => Ok(()),
            Change::WriteTiny { file, .. }
            | Change::WriteStaged { file, .. }
            | Change::Extend { file, .. }
            | Change::Punch { file, .. } => self.check_id(user, *file, WRITE).map(drop),
        }
    }

    fn check_change(&self, user: &User, node: &Node, given: &Attributes) -> Result<()> {
        check_attributes(user, node, self.allows(node, user, WRITE), given)
    }

    /// Returns the bits of the mode that setting an access list clears.
    fn vet_acl(&self, user: &User, of: &NodeRef) -> Result<u16> {
        self.check(Some(user), of, 0)?;
        let (id, node) = self.look_up(of)?;
        if !node.is_controlled_by(user) {
            return Err(denial(
                user,
                format_args!("change the ACL of file {id}, which another owns"),
            ));
        }
        Ok(if user.id == 0 || user.groups.contains(&node.group) { 0 } else { SET_GROUP })
    }

    fn vet_move(&self, user: &User, from: &Path, to: &Path) -> Result<()> {
        let PathWalk { node, missing, .. } = self.check_entry(user, from)?;
        self.check_entry(user, to)?;
        let parent_of = |path: &Path| self.slot(path).ok().map(|it| it.parent);
        let stays = parent_of(from) == parent_of(to);
        let may_move =
            missing > 0 || stays || !node.is_directory() || self.allows(&node, user, WRITE);
        demand(may_move, user, from, "move a directory without the right to write to it")
    }

    /// Whether the user may make, replace or remove the name that `path` ends in.
    fn check_entry(&self, user: &User, path: &Path) -> Result<PathWalk> {
        let at = self.approach(user, path)?;
        demand(!path.names.is_empty() || user.id == 0, user, path, "change the root directory")?;
        let directory = match at.missing {
            0 => at.parent,
            1 => Some(at.node).filter(Node::is_directory),
            _ => None,
        };
        if let Some(directory) = directory {
            demand(self.allows(&directory, user, WRITE), user, path, "write to its directory")?;
            let is_guarded = at.missing == 0 && directory.mode & STICKY != 0;
            let owns_either = at.node.is_controlled_by(user) || directory.is_controlled_by(user);
            demand(
                !is_guarded || owns_either,
                user,
                path,
                "remove what another owns from a sticky directory",
            )?;
        }
        Ok(at)
    }

    fn check_owner(&self, user: &User, path: &Path, what: &str) -> Result<()> {
        let at = self.approach(user, path)?;
        demand(at.missing > 0 || at.node.is_controlled_by(user), user, path, what)
    }

    fn vet_new_file(&self, user: &User, path: &Path, attributes: &mut Attributes) -> Result<()> {
        let claimed = match self.check_entry(user, path)? {
            PathWalk { node, parent: Some(parent), missing: 0 } => {
                claim(user, &parent, Some(&node).filter(|it| it.kind == NodeKind::File), attributes)
            }
            PathWalk { node, .. } => claim(user, &node, None, attributes),
        };
        claimed.map_err(|why| path.error(why.code, why))
    }

    fn vet_undelete(&self, user: &User, path: &Path, to: &Path) -> Result<()> {
        let (id, parent) = self.last_trashed(path, user.id)?;
        let parent = self.node(parent);
        let is_own = self.check_id(user, id, 0).is_ok()
            && parent.is_none_or(|parent| self.allows(&parent, user, WRITE));
        if !is_own {
            return Err(path.not_in_trash());
        }
        // Missing directories take after the last that exists.
        let at = self.check_entry(user, to)?;
        demand(
            at.missing <= 1 || at.node.is_controlled_by(user),
            user,
            to,
            "have its directories made there",
        )
    }
}
