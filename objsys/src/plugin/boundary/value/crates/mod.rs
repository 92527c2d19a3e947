//! The types of other crates, each behind a feature of the crate's name.

#[cfg(feature = "bytes")]
mod bytes;
#[cfg(feature = "http")]
mod extensions;
#[cfg(feature = "http")]
mod http;
#[cfg(feature = "serde_json")]
mod json;

#[cfg(feature = "anyhow")]
super::converted::converted! {
    impl[] anyhow::Error as "anyhow::Error" => Vec<String> {
        lend: |error, scope| {
            super::converted::lend_temporary(super::standard::errors::messages(&**error), scope)
        },
        lift: |messages| Ok(Self::new(super::standard::errors::Received::new(messages))),
    }
}

#[cfg(feature = "uuid")]
super::converted::converted! {
    impl[] uuid::Uuid as "Uuid" => [u8; 16] {
        lend: |id, scope| id.into_bytes().__lend(scope),
        lift: |bytes| Ok(Self::from_bytes(bytes)),
    }
}
