//! Holds the schema to all that released.txt says of it: a client that was built on a release must go on
//! working, and what a release has stored must go on being read.
#![allow(clippy::disallowed_methods)]

use std::collections::{BTreeMap, BTreeSet};

use capnp::Result;
use capnp::schema_capnp::{code_generator_request, field, node, type_};

const RELEASED: &str = include_str!("../released.txt");

struct Schema<'a>(BTreeMap<u64, node::Reader<'a>>);

impl Schema<'_> {
    fn name(&self, id: u64) -> Result<&str> {
        Ok(self.0[&id].get_display_name()?.to_str()?)
    }

    fn type_name(&self, of: type_::Reader<'_>) -> Result<String> {
        Ok(match of.which()? {
            type_::List(list) => format!("List({})", self.type_name(list.get_element_type()?)?),
            type_::Enum(it) => self.name(it.get_type_id())?.into(),
            type_::Struct(it) => self.name(it.get_type_id())?.into(),
            type_::Interface(it) => self.name(it.get_type_id())?.into(),
            // The name of the union's member, such as `uint64`.
            _ => format!("{of:?}").split(|it: char| !it.is_alphanumeric()).nth(1).unwrap().into(),
        })
    }

    fn field(&self, field: field::Reader<'_>) -> Result<String> {
        let place = match field.which()? {
            field::Group(_) => "group".into(),
            field::Slot(slot) if slot.get_had_explicit_default() => {
                panic!("{:?} has a default, which released.txt cannot hold yet", field.get_name()?)
            }
            field::Slot(slot) => {
                format!("{} at {}", self.type_name(slot.get_type()?)?, slot.get_offset())
            }
        };
        let case = match field.get_discriminant_value() {
            field::NO_DISCRIMINANT => String::new(),
            case => format!(", case {case}"),
        };
        Ok(format!(".{} {place}{case}", field.get_name()?.to_str()?))
    }

    /// One line for each thing that a program, or the bytes of a message, can depend on.
    fn facts(&self) -> Result<BTreeSet<String>> {
        let mut facts = BTreeSet::new();
        for (&id, node) in &self.0 {
            let mut own = Vec::new();
            match node.which()? {
                node::Struct(it) => {
                    for field in it.get_fields()? {
                        own.push(self.field(field)?);
                    }
                    own.extend(
                        (it.get_discriminant_count() > 0)
                            .then(|| format!(" union at {}", it.get_discriminant_offset())),
                    );
                }
                node::Enum(it) => {
                    for (number, value) in it.get_enumerants()?.iter().enumerate() {
                        own.push(format!(".{} = {number}", value.get_name()?.to_str()?));
                    }
                }
                node::Interface(it) => {
                    own.push(format!(" id {id:016x}"));
                    for (number, method) in it.get_methods()?.iter().enumerate() {
                        own.push(format!(".{} method {number}", method.get_name()?.to_str()?));
                    }
                }
                _ => {}
            }
            let name = self.name(id)?;
            facts.extend(own.iter().map(|fact| format!("{name}{fact}")));
        }
        Ok(facts)
    }
}

fn facts() -> Result<BTreeSet<String>> {
    let message =
        capnp::serialize::read_message(&include_bytes!("../compiled.bin")[..], Default::default())?;
    let nodes = message.get_root::<code_generator_request::Reader<'_>>()?.get_nodes()?;
    Schema(nodes.iter().map(|node| (node.get_id(), node)).collect()).facts()
}

#[test]
fn nothing_that_was_released_has_changed_and_all_that_is_new_is_listed() {
    let released = RELEASED.lines().filter(|line| !line.starts_with('#'));
    let (facts, released) = (facts().unwrap(), released.map(String::from).collect());
    let lines = |these: &BTreeSet<String>, but| {
        these.difference(but).map(|it| format!("{it}\n")).collect::<String>()
    };
    let (broken, new) = (lines(&released, &facts), lines(&facts, &released));
    assert!(broken.is_empty(), "the schema may only grow, and these no longer hold:\n{broken}");
    assert!(new.is_empty(), "add these lines to the end of schema/released.txt:\n{new}");
}
