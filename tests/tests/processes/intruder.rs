//! A caller that speaks to a secure cluster's doors directly, with whatever credential and token it has.

use std::time::Duration;

use bytes::Bytes;
use gfs_authority::Wanted;
use gfs_client::{Attributes, Config};
use gfs_schema::bulk::{Mutate, Operation, Read};
use gfs_schema::chunkserver::{ReadCall, Sequence, WriteCall};
use gfs_schema::chunkserver_capnp::chunkserver;
use gfs_schema::master::{LeaseCall, LocateCall, Location, NodeRef, StatCall, Target};
use gfs_schema::{Call, ErrorCode, Payload, ProducerId, Result};
use gfs_tests::cluster::{Cluster, PATIENCE};
use gfs_wire::rpc::{Bounds, Transport, call};
use gfs_wire::security::Role;
use gfs_wire::{MasterLink, Peers, Security};

pub fn on_host<T>(work: impl Future<Output = T>) -> T {
    gfs_host::real::run(work).unwrap()
}

/// A new user, with a home of that name.
pub fn user(cluster: &Cluster, name: &str, id: u32) -> Config {
    let (admin, home) = (cluster.client(), format!("/{name}"));
    admin.create_dir(&home).unwrap();
    admin.set_attributes(&home, Attributes::new().owner(id).group(id)).unwrap();
    cluster.config_for(Wanted::new(Role::User, name).as_user(id, &[id])).unwrap()
}

#[derive(Clone)]
pub struct Caller {
    pub masters: Vec<String>,
    pub security: Security,
}

impl Caller {
    pub fn new(config: &Config) -> Self {
        Self { masters: config.masters.clone(), security: config.security().unwrap() }
    }

    pub fn ask<C: Call>(&self, call: &C) -> Result<C::Reply> {
        on_host(async {
            MasterLink::client(self.masters.clone(), PATIENCE, self.security.clone())
                .call(call)
                .await
        })
    }

    pub fn locate(&self, path: &'static str) -> Result<Location> {
        Ok(self
            .ask(&LocateCall { node: NodeRef::Path(path.into()), offset: 0, limit: 1 })?
            .chunks
            .remove(0))
    }

    pub fn lease(&self, path: &'static str) -> Result<Location> {
        let file = self.ask(&StatCall { node: NodeRef::Path(path.into()) })?.info.id;
        Ok(self
            .ask(&LeaseCall { file, target: Target::Offset(0), bytes: 1, ..LeaseCall::default() })?
            .location)
    }

    pub fn by_bulk(
        &self,
        at: &Location,
        operation: Operation,
        data: &'static str,
    ) -> Result<Bytes> {
        on_host(async {
            let peers = Peers::new(Duration::from_secs(60), self.security.clone());
            Ok(peers
                .call_at(&at.replicas[0], at, operation, Payload::new(data.into()))
                .await?
                .1
                .to_vec()
                .into())
        })
    }

    fn by_rpc<C: Call>(&self, at: &Location, request: &C) -> Result<C::Reply> {
        on_host(async {
            let stream = self.security.connect(&at.replicas[0].address, Role::Chunkserver).await;
            let stream = stream.map_err(|error| ErrorCode::Unavailable.because(error))?;
            let transport =
                Transport::connected(stream, Bounds { message_bytes: 8 << 20, budget: None });
            let (server, _carrier) = transport.bootstrap::<chunkserver::Client>();
            let reply = call(&server.client, request).await;
            reply.map_err(|error| {
                transport.refusal().unwrap_or(ErrorCode::Unavailable.because(error))
            })?
        })
    }

    /// The chunk's first bytes, at each door.
    pub fn read(&self, at: &Location) -> [Result<Bytes>; 2] {
        let (disk, chunk, token) = (at.replicas[0].disk, at.chunk, at.token.clone());
        [
            self.by_bulk(at, Operation::Read(Read { chunk, offset: 0, length: 4 }), ""),
            self.by_rpc(at, &ReadCall { disk, chunk, offset: 0, length: 4, token })
                .map(|reply| reply.data),
        ]
    }

    /// Overwrites them, at each door.
    pub fn write(&self, at: &Location) -> [Result<Bytes>; 2] {
        let (disk, chunk, token) = (at.replicas[0].disk, at.chunk, at.token.clone());
        let sequence = || Sequence {
            producer: ProducerId(rand::random_range(1..u64::MAX)),
            number: 0,
            settled: 0,
        };
        let mutate = Mutate { version: chunk.version, sequence: sequence(), ..Mutate::default() };
        let (data, checksum) = ("EVIL".into(), crc32c::crc32c(b"EVIL"));
        let write =
            WriteCall { disk, chunk, sequence: sequence(), offset: 0, data, checksum, token };
        [
            self.by_bulk(at, Operation::Mutate(mutate), "EVIL"),
            self.by_rpc(at, &write).map(|_| Bytes::new()),
        ]
    }
}
