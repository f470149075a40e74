//! Writes the plain types: a struct for each struct, an enum for each struct that is one union,
//! and `NameCall` and `NameReply` for each method that passes no capability.

use capnp::Result;
use capnp::schema_capnp::{method, node};
use capnpc::codegen::GeneratorContext;
use heck::{ToSnakeCase, ToUpperCamelCase};

use crate::field::{Field, Kind, fields_of, module_name, unsupported};

const DERIVE: &str = "#[derive(Clone, Debug, PartialEq, Eq)]";

/// For each file `x.capnp`, the modules `x_capnp` (stock) and `x` (plain).
pub fn modules(context: &GeneratorContext) -> Result<String> {
    let mut out = String::new();
    for file in context.request.get_requested_files()? {
        let path = file.get_filename()?.to_str()?;
        let (name, stem) = (module_name(path), path.trim_end_matches(".capnp"));
        let mut items = String::new();
        for nested in context.node_map[&file.get_id()].get_nested_nodes()? {
            items += &item(context, nested.get_id(), nested.get_name()?.to_str()?)?;
        }
        out += &format!(
            "#[allow(clippy::all, clippy::undocumented_unsafe_blocks, unsafe_code, unused)]\n\
             pub mod {name}_capnp {{ include!(concat!(env!(\"OUT_DIR\"), \"/{stem}_capnp.rs\")); }}\n\
             /// Plain types for {path}, which documents them.\n\
             #[allow(clippy::all, non_shorthand_field_patterns, unused)]\n\
             pub mod {name} {{ use crate::Message;\n{items}}}\n"
        );
    }
    Ok(out)
}

fn item(context: &GeneratorContext, id: u64, name: &str) -> Result<String> {
    Ok(match context.node_map[&id].which()? {
        node::Enum(node) => {
            let first = node.get_enumerants()?.get(0).get_name()?.to_str()?.to_upper_camel_case();
            let stock = context.get_qualified_module(id);
            let mut names = String::new();
            for enumerant in node.get_enumerants()? {
                let name = enumerant.get_name()?.to_str()?;
                names += &format!("Self::{} => {name:?},", name.to_upper_camel_case());
            }
            format!(
                "pub use {stock};\nimpl Default for {name} {{ fn default() -> Self {{ Self::{first} }} }}\n\
                 impl {name} {{ /** As in the schema. */ pub fn name(self) -> &'static str {{ match self {{ {names} }} }} }}\n"
            )
        }
        node::Struct(node) => {
            let (stock, fields) = (context.get_qualified_module(id), fields_of(context, id)?);
            match usize::from(node.get_discriminant_count()) {
                0 => record(name, &stock, &fields),
                all if all == fields.len() => union(name, &stock, &fields),
                _ => return Err(unsupported("a struct with fields beside its union")),
            }
        }
        node::Interface(node) => {
            let methods = node.get_methods()?.iter().enumerate();
            methods
                .map(|(ordinal, method)| call(context, id, ordinal, method))
                .collect::<Result<_>>()?
        }
        _ => String::new(),
    })
}

fn message_impl(name: &str, stock: &str, read: &str, write: &str) -> String {
    format!(
        "impl Message for {name} {{\n type Schema = {stock}::Owned;\n\
         fn read(reader: {stock}::Reader<'_>) -> capnp::Result<Self> {{ Ok({read}) }}\n\
         fn write(&self, mut builder: {stock}::Builder<'_>) {{ {write} }}\n}}\n"
    )
}

fn each(fields: &[Field], text: impl Fn(&Field) -> String) -> String {
    fields.iter().map(text).collect()
}

fn record(name: &str, stock: &str, fields: &[Field]) -> String {
    let members = each(fields, |field| format!("pub {}: {},", field.name, field.kind.rust_type()));
    let flat = fields
        .iter()
        .all(|field| matches!(field.kind, Kind::Scalar(_) | Kind::Id(_) | Kind::Enum(..)));
    let more = if flat { "#[derive(Copy, Default)]" } else { "#[derive(Default)]" };
    let read = format!("Self {{ {} }}", each(fields, Field::read));
    let write = each(fields, |field| field.write(&format!("&self.{}", field.name)));
    format!("{DERIVE}{more} pub struct {name} {{ {members} }}\n")
        + &message_impl(name, stock, &read, &write)
}

/// A variant's name and contents, with `leaf` giving the text for each value and its label.
fn variant(field: &Field, leaf: impl Fn(&str, &Kind) -> String) -> String {
    let name = &field.variant;
    match &field.kind {
        Kind::Void => name.clone(),
        Kind::Group(members) => {
            let member =
                |member: &Field| format!("{}: {},", member.name, leaf(&member.name, &member.kind));
            format!("{name} {{ {} }}", each(members, member))
        }
        kind => format!("{name}({})", leaf("value", kind)),
    }
}

fn union(name: &str, stock: &str, fields: &[Field]) -> String {
    let variants = each(fields, |field| variant(field, |_, kind| kind.rust_type()) + ",");
    let default = variant(&fields[0], |_, _| "Default::default()".into());
    let read = each(fields, |field| {
        let made = match &field.kind {
            Kind::Group(members) => {
                format!("{} {{ {} }}", field.variant, each(members, Field::read))
            }
            _ => variant(field, |_, kind| kind.read("reader")),
        };
        format!("{stock}::Which::{}(reader) => Self::{made},", field.variant)
    });
    let write = each(fields, |field| {
        format!(
            "Self::{} => {{ {} }}",
            variant(field, |label, _| label.into()),
            field.write("value")
        )
    });
    let (read, write) =
        (format!("match reader.which()? {{ {read} }}"), format!("match self {{ {write} }}"));
    format!(
        "{DERIVE} pub enum {name} {{ {variants} }}\n\
         impl Default for {name} {{ fn default() -> Self {{ Self::{default} }} }}\n"
    ) + &message_impl(name, stock, &read, &write)
}

fn has_annotation(context: &GeneratorContext, method: method::Reader, name: &str) -> Result<bool> {
    for annotation in method.get_annotations()? {
        if context.node_map[&annotation.get_id()].get_display_name()? == name {
            return Ok(true);
        }
    }
    Ok(false)
}

fn call(
    context: &GeneratorContext,
    interface: u64,
    ordinal: usize,
    method: method::Reader,
) -> Result<String> {
    let name = method.get_name()?.to_str()?;
    if name.starts_with("login") {
        return Ok(String::new());
    }
    let stock = format!("{}::{}", context.get_qualified_module(interface), name.to_snake_case());
    let name = name.to_upper_camel_case();
    let params = fields_of(context, method.get_param_struct_type())?;
    let mut results = fields_of(context, method.get_result_struct_type())?;
    if results.is_empty() || results.remove(0).name != "error" {
        return Err(unsupported("a method whose first result is not `error`"));
    }
    let shadow = has_annotation(context, method, "master.capnp:shadow")?;
    Ok(record(&format!("{name}Call"), &format!("{stock}_params"), &params)
        + &record(&format!("{name}Reply"), &format!("{stock}_results"), &results)
        + &format!(
            "impl crate::Call for {name}Call {{\n type Reply = {name}Reply;\n\
             const INTERFACE: u64 = {interface};\n const METHOD: u16 = {ordinal};\n\
             const MAY_GO_TO_SHADOW: bool = {shadow};\n\
             fn read_reply(reader: {stock}_results::Reader<'_>) -> capnp::Result<crate::Result<Self::Reply>> {{\n\
               Ok(if reader.has_error() {{ Err(Message::read(reader.get_error()?)?) }} else {{ Ok(Message::read(reader)?) }}) }}\n\
             fn write_reply(reply: &crate::Result<Self::Reply>, builder: {stock}_results::Builder<'_>) {{\n\
               match reply {{ Ok(reply) => reply.write(builder), Err(error) => error.write(builder.init_error()) }} }}\n}}\n"
        ))
}
