//! Feeds any bytes, in reads of any size, to the parsers of requests and replies.

#![no_main]

/// The parsers are private to the sidecar, and need nothing else of it.
#[allow(dead_code)]
#[path = "../../src/proxy"]
mod proxy {
    pub mod cache {
        pub mod framing;
        pub mod properties;
    }

    pub mod memcached {
        mod parse;
        pub mod properties;
        mod scan;
    }

    pub mod redis {
        mod encode;
        mod inline;
        mod parse;
        pub mod properties;
        mod scan;
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let [read_size, stream @ ..] = input {
        proxy::memcached::properties::check(stream, usize::from(*read_size) + 1);
        proxy::redis::properties::check(stream, usize::from(*read_size) + 1);
    }
});
