//! How one field's value is typed, read and written.

use capnp::schema_capnp::{field, type_, value};
use capnp::{Error, Result};
use capnpc::codegen::GeneratorContext;
use heck::{ToSnakeCase, ToUpperCamelCase};

pub enum Kind {
    Void,
    Scalar(&'static str),
    Id(String),
    /// The second part is the variant that an unknown value is read as, if it is not refused.
    Enum(String, Option<String>),
    Text,
    Data,
    Struct(String),
    Optional(String),
    List(Box<Kind>),
    Group(Vec<Field>),
}

pub struct Field {
    pub name: String,
    pub variant: String,
    pub kind: Kind,
}

/// The path of the plain type of a top-level node.
pub fn plain_path(context: &GeneratorContext, id: u64) -> Result<String> {
    let display = context.node_map[&id].get_display_name()?.to_str()?;
    let (file, name) = display.split_once(':').ok_or_else(|| unsupported(display))?;
    Ok(format!("crate::{}::{name}", module_name(file)))
}

pub fn module_name(file: &str) -> &str {
    file.rsplit('/').next().unwrap_or(file).trim_end_matches(".capnp")
}

pub fn unsupported(what: &str) -> Error {
    Error::failed(format!("no plain Rust type is made for {what}"))
}

pub fn fields_of(context: &GeneratorContext, id: u64) -> Result<Vec<Field>> {
    let capnp::schema_capnp::node::Struct(node) = context.node_map[&id].which()? else {
        return Err(unsupported("a node that is not a struct"));
    };
    node.get_fields()?.iter().map(|field| Field::new(context, field)).collect()
}

fn otherwise(context: &GeneratorContext, id: u64) -> Result<Option<String>> {
    let capnp::schema_capnp::node::Enum(node) = context.node_map[&id].which()? else {
        return Err(unsupported("a node that is not an enum"));
    };
    let marked = node.get_enumerants()?.iter().find(|it| it.has_annotations());
    marked.map(|it| Ok(it.get_name()?.to_str()?.to_upper_camel_case())).transpose()
}

impl Field {
    fn new(context: &GeneratorContext, field: field::Reader) -> Result<Self> {
        let name = field.get_name()?.to_str()?;
        let (mut id, mut optional) = (None, false);
        for annotation in field.get_annotations()? {
            // Of the annotations of fields, only `id` has a value.
            match annotation.get_value()?.which()? {
                value::Text(text) => id = Some(format!("crate::{}", text?.to_str()?)),
                _ => optional = true,
            }
        }
        let kind = match field.which()? {
            field::Group(group) => Kind::Group(fields_of(context, group.get_type_id())?),
            field::Slot(slot) => match Kind::new(context, slot.get_type()?, id)? {
                Kind::Struct(path) if optional => Kind::Optional(path),
                kind => kind,
            },
        };
        Ok(Self { name: name.to_snake_case(), variant: name.to_upper_camel_case(), kind })
    }

    /// `name: value,` from the struct reader `reader`.
    pub fn read(&self) -> String {
        let name = &self.name;
        let value = self.kind.read(&format!("reader.get_{name}()"));
        match self.kind {
            Kind::Optional(_) => {
                format!("{name}: if reader.has_{name}() {{ Some({value}) }} else {{ None }},")
            }
            _ => format!("{name}: {value},"),
        }
    }

    /// Statements that write the reference `value` to the struct builder `builder`.
    pub fn write(&self, value: &str) -> String {
        let name = &self.name;
        let init = format!("builder.reborrow().init_{name}");
        match &self.kind {
            Kind::Void => format!("builder.set_{name}(());"),
            Kind::Struct(_) => format!("Message::write({value}, {init}());"),
            Kind::Optional(_) => {
                format!("if let Some(item) = {value} {{ Message::write(item, {init}()); }}")
            }
            Kind::List(item) => {
                let store = match **item {
                    Kind::Struct(_) => {
                        "Message::write(item, list.reborrow().get(index as u32))".to_owned()
                    }
                    _ => format!("list.set(index as u32, {})", item.raw("item")),
                };
                format!(
                    "{{ let mut list = {init}(({value}).len() as u32); \
                     for (index, item) in ({value}).iter().enumerate() {{ {store}; }} }}"
                )
            }
            Kind::Group(fields) => {
                let writes: String = fields.iter().map(|field| field.write(&field.name)).collect();
                format!("{{ let mut builder = {init}(); {writes} }}")
            }
            kind => format!("builder.set_{name}({});", kind.raw(value)),
        }
    }
}

impl Kind {
    fn new(context: &GeneratorContext, of: type_::Reader, id: Option<String>) -> Result<Self> {
        Ok(match of.which()? {
            type_::Void(()) => Self::Void,
            type_::Bool(()) => Self::Scalar("bool"),
            type_::Uint8(()) => Self::Scalar("u8"),
            type_::Uint16(()) => Self::Scalar("u16"),
            type_::Uint32(()) => Self::Scalar("u32"),
            type_::Uint64(()) => id.map_or(Self::Scalar("u64"), Self::Id),
            type_::Text(()) => Self::Text,
            type_::Data(()) => Self::Data,
            type_::Enum(node) => {
                let id = node.get_type_id();
                Self::Enum(plain_path(context, id)?, otherwise(context, id)?)
            }
            type_::Struct(node) => Self::Struct(plain_path(context, node.get_type_id())?),
            type_::List(list) => {
                Self::List(Box::new(Self::new(context, list.get_element_type()?, id)?))
            }
            _ => return Err(unsupported("a signed, floating, generic or capability field")),
        })
    }

    pub fn rust_type(&self) -> String {
        match self {
            Self::Void | Self::Group(_) => "()".into(),
            Self::Scalar(name) => (*name).into(),
            Self::Id(path) | Self::Enum(path, _) | Self::Struct(path) => path.clone(),
            Self::Text => "String".into(),
            Self::Data => "bytes::Bytes".into(),
            Self::Optional(path) => format!("Option<{path}>"),
            Self::List(item) => format!("Vec<{}>", item.rust_type()),
        }
    }

    /// The plain value of `got`, which is what a getter or a list iterator gives.
    pub fn read(&self, got: &str) -> String {
        match self {
            Self::Void | Self::Scalar(_) | Self::Group(_) => got.into(),
            Self::Id(path) => format!("{path}({got})"),
            Self::Enum(_, None) => format!("{got}?"),
            Self::Enum(path, Some(variant)) => format!("{got}.unwrap_or({path}::{variant})"),
            Self::Text => format!("{got}?.to_string()?"),
            Self::Data => format!("bytes::Bytes::copy_from_slice({got}?)"),
            Self::Struct(_) | Self::Optional(_) => format!("Message::read({got}?)?"),
            Self::List(item) => {
                let (list, item) = match **item {
                    Self::Struct(_) => (
                        format!("crate::message::of_structs({got}?)"),
                        "Message::read(item)?".into(),
                    ),
                    _ => (got.into(), item.read("item")),
                };
                format!("{list}?.iter().map(|item| Ok({item})).collect::<capnp::Result<_>>()?")
            }
        }
    }

    /// What a setter takes for the reference `value`.
    fn raw(&self, value: &str) -> String {
        match self {
            Self::Id(_) => format!("({value}).0"),
            Self::Text => format!("({value}).as_str()"),
            Self::Data => format!("&({value})[..]"),
            _ => format!("*{value}"),
        }
    }
}
