//! Internal to gfs: bulk frames and capnp-rpc connections.
