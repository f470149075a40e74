//! One line of the request log. docs/monitoring.md describes its fields.

use std::borrow::Cow;
use std::fmt;

use bytes::Bytes;
use gfs_schema::limits::PATH_BYTES_MAX;
use gfs_schema::{ChunkHandle, CredentialId, FileId, PushId, Version};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// What a request and its reply are about. Whatever does not apply is left empty.
#[derive(Default)]
pub struct Subject {
    pub credential: CredentialId,
    pub path: Bytes,
    pub to: Bytes,
    pub file: FileId,
    pub chunk: ChunkHandle,
    pub version: Version,
    pub offset: Option<u64>,
    pub bytes: u64,
    /// A client's or a producer's id, which with `sequence` names an operation in all its attempts.
    pub client: u64,
    pub sequence: u64,
    pub push: PushId,
}

/// A 64-bit id, which as a JSON number many readers would round.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Hex(pub u64);

impl fmt::Display for Hex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl Serialize for Hex {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Hex {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        u64::from_str_radix(&text, 16).map(Self).map_err(serde::de::Error::custom)
    }
}

fn is_unset<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Line<'a> {
    pub time_us: u64,
    pub took_us: u64,
    pub server: Cow<'a, str>,
    pub host: Cow<'a, str>,
    #[serde(default, skip_serializing_if = "is_unset")]
    pub caller: Cow<'a, str>,
    #[serde(default, skip_serializing_if = "is_unset")]
    pub credential: Hex,
    pub op: Cow<'a, str>,
    pub outcome: Cow<'a, str>,
    #[serde(default, skip_serializing_if = "is_unset")]
    pub path: Cow<'a, str>,
    #[serde(default, skip_serializing_if = "is_unset")]
    pub to: Cow<'a, str>,
    #[serde(default, skip_serializing_if = "is_unset")]
    pub file: u64,
    #[serde(default, skip_serializing_if = "is_unset")]
    pub chunk: Hex,
    #[serde(default, skip_serializing_if = "is_unset")]
    pub version: u64,
    #[serde(default, skip_serializing_if = "is_unset")]
    pub offset: Option<u64>,
    #[serde(default, skip_serializing_if = "is_unset")]
    pub bytes: u64,
    #[serde(default, skip_serializing_if = "is_unset")]
    pub client: Hex,
    #[serde(default, skip_serializing_if = "is_unset")]
    pub sequence: u64,
    #[serde(default, skip_serializing_if = "is_unset")]
    pub push: Hex,
}

impl<'a> Line<'a> {
    pub(super) fn about(subject: &'a Subject) -> Self {
        let text =
            |path: &'a [u8]| String::from_utf8_lossy(&path[..path.len().min(PATH_BYTES_MAX)]);
        Self {
            credential: Hex(subject.credential.0),
            path: text(&subject.path),
            to: text(&subject.to),
            file: subject.file.0,
            chunk: Hex(subject.chunk.0),
            version: subject.version.0,
            offset: subject.offset,
            bytes: subject.bytes,
            client: Hex(subject.client),
            sequence: subject.sequence,
            push: Hex(subject.push.0),
            ..Self::default()
        }
    }
}
