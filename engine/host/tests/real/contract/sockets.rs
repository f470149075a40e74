//! Streams and listeners.

use std::io::ErrorKind;

use bytes::Bytes;
use futures::{join, poll};
use gfs_host::net::{self, Stream};
use gfs_host::{Buffer, buffer_bytes_in_use};

use crate::child::{isolated, open_descriptors};
use crate::{on_host, pattern, until};

async fn pair() -> (Box<dyn Stream>, Box<dyn Stream>) {
    let listener = net::listen("127.0.0.1:0").unwrap();
    let (accepted, connected) = join!(listener.accept(), net::connect(&listener.address()));
    (accepted.unwrap(), connected.unwrap())
}

async fn receive_to_end(stream: &dyn Stream) -> Vec<u8> {
    let mut all = Vec::new();
    loop {
        let piece = stream.receive(Buffer::with_capacity(100_000), 100_000).await.unwrap();
        if piece.is_empty() {
            return all;
        }
        all.extend_from_slice(&piece);
    }
}

#[test]
fn a_send_larger_than_the_socket_buffers_arrives_whole() {
    on_host(async {
        let (near, far) = pair().await;
        let parts: Vec<_> = (0..3000).map(|i| pattern(i, i * 37 % 16000)).collect();
        let expected = parts.concat();
        let send = async move { near.send(parts).await.unwrap() };
        assert!(join!(send, receive_to_end(&*far)).1 == expected);
    });
}

#[test]
fn a_receive_keeps_to_its_limit_and_adds_to_the_buffer() {
    on_host(async {
        let (near, far) = pair().await;
        near.send(vec![Bytes::from("cdef")]).await.unwrap();
        assert_eq!(&*far.receive(Buffer::copy_of(b"ab"), 3).await.unwrap(), b"abcde");
    });
}

#[test]
fn a_shutdown_ends_both_directions_and_delivers_what_was_sent() {
    on_host(async {
        let (near, far) = pair().await;
        near.send(vec![Bytes::from("last words")]).await.unwrap();
        let mut waiting = near.receive(Buffer::with_capacity(1), 1);
        assert!(poll!(&mut waiting).is_pending());
        near.shutdown();
        assert!(waiting.await.unwrap().is_empty());
        assert!(near.send(vec![Bytes::from("more")]).await.is_err());
        assert_eq!(receive_to_end(&*far).await, b"last words");
    });
}

#[test]
fn a_shutdown_fails_a_send_that_is_stuck() {
    on_host(async {
        let (near, _far) = pair().await;
        let mut stuck = near.send(vec![pattern(0, 1 << 20); 256]);
        assert!(poll!(&mut stuck).is_pending());
        near.shutdown();
        assert!(stuck.await.is_err());
    });
}

#[test]
fn a_port_is_never_shared_and_is_free_as_soon_as_its_listener_goes() {
    // Alone in its process, since a child that another test forks would share the listener.
    isolated("", || {
        on_host(async {
            let listener = net::listen("127.0.0.1:0").unwrap();
            let address = listener.address();
            assert_eq!(net::listen(&address).err().unwrap().kind(), ErrorKind::AddrInUse);
            let (accepted, connected) = join!(listener.accept(), net::connect(&address));
            assert_eq!(accepted.unwrap().local_address(), address);
            assert!(receive_to_end(&*connected.unwrap()).await.is_empty());

            assert!(poll!(listener.accept()).is_pending());
            drop(listener);
            let refusal = net::connect(&address).await.err().unwrap();
            assert_eq!(refusal.kind(), ErrorKind::ConnectionRefused);
            net::listen(&address).unwrap();
        });
    });
}

#[test]
fn host_names_resolve_and_malformed_addresses_are_errors() {
    on_host(async {
        let listener = net::listen("localhost:0").unwrap();
        let address = listener.address();
        let (_, port) = address.rsplit_once(':').unwrap();
        let connected = net::connect(&format!("localhost:{port}")).await.unwrap();
        listener.accept().await.unwrap().send(vec![Bytes::from("hello")]).await.unwrap();
        assert_eq!(receive_to_end(&*connected).await, b"hello");

        assert_eq!(net::connect("localhost").await.err().unwrap().kind(), ErrorKind::InvalidInput);
        assert_eq!(net::listen("localhost:port").err().unwrap().kind(), ErrorKind::InvalidInput);
    });
}

#[test]
fn a_stream_moves_to_another_thread_even_after_an_abandoned_receive() {
    on_host(async {
        let (near, far) = pair().await;
        assert!(poll!(far.receive(Buffer::with_capacity(1), 1)).is_pending());
        let detached = far.detach();
        near.send(vec![Bytes::from("x")]).await.unwrap();
        let echo = || async {
            let far = detached().unwrap();
            let received = far.receive(Buffer::with_capacity(1), 1).await.unwrap();
            far.send(vec![received.freeze()]).await.unwrap();
        };
        gfs_host::spawn_thread("echo", Some(1), echo).unwrap();
        assert_eq!(receive_to_end(&*near).await, b"x");
    });
}

#[test]
fn abandoned_streams_give_back_their_buffers_and_descriptors() {
    isolated("", || {
        on_host(async {
            let idle = open_descriptors();
            for _ in 0..500 {
                let (_near, far) = pair().await;
                assert!(poll!(far.receive(Buffer::with_capacity(1), 1)).is_pending());
            }
            until(|| buffer_bytes_in_use() == 0 && open_descriptors() == idle).await;
        });
    });
}

#[test]
fn a_listener_without_descriptors_fails_and_then_recovers() {
    isolated("ulimit -n 64", || {
        on_host(async {
            let listener = net::listen("127.0.0.1:0").unwrap();
            let _connected = net::connect(&listener.address()).await.unwrap();
            let hoard: Vec<_> = std::iter::from_fn(|| std::fs::File::open("/").ok()).collect();
            assert_eq!(listener.accept().await.err().unwrap().raw_os_error(), Some(libc::EMFILE));
            drop(hoard);
            listener.accept().await.unwrap();
        });
    });
}
