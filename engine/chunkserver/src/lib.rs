//! Internal to gfs: the chunkserver.
