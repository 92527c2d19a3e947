//! Requests, responses and their parts.
//!
//! Extensions are values of any Rust type, so they stay with the sender. The lender of a `&mut`
//! keeps its own.

use std::mem;

use http::uri::{self, Uri};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode, Version};
use http::{request, response};

use crate::plugin::boundary::failure::Failure;
use crate::plugin::boundary::value::converted::{Inline, converted, invalid, lend_temporary};
use crate::plugin::boundary::value::sequence::lend_each;

const VERSIONS: [(u8, Version); 5] = [
    (9, Version::HTTP_09),
    (10, Version::HTTP_10),
    (11, Version::HTTP_11),
    (20, Version::HTTP_2),
    (30, Version::HTTP_3),
];

#[derive(crate::Value)]
pub struct UriParts {
    scheme: Option<String>,
    authority: Option<String>,
    path_and_query: Option<String>,
}

impl UriParts {
    fn of(uri: &Uri) -> Self {
        let path_and_query = match uri.query() {
            Some(query) => format!("{}?{query}", uri.path()),
            None => uri.path().to_owned(),
        };
        Self {
            scheme: uri.scheme_str().map(str::to_owned),
            authority: uri.authority().map(|it| it.as_str().to_owned()),
            path_and_query: Some(path_and_query).filter(|it| !it.is_empty()),
        }
    }

    fn join(self) -> Result<Uri, http::Error> {
        let mut parts = uri::Parts::default();
        parts.scheme = self.scheme.map(|it| it.parse()).transpose()?;
        parts.authority = self.authority.map(TryInto::try_into).transpose()?;
        parts.path_and_query = self.path_and_query.map(TryInto::try_into).transpose()?;
        Ok(Uri::from_parts(parts)?)
    }
}

type RequestHead = (Method, Uri, Version, HeaderMap);
type ResponseHead = (StatusCode, Version, HeaderMap);

fn request_parts(head: RequestHead) -> request::Parts {
    let (mut parts, ()) = Request::new(()).into_parts();
    (parts.method, parts.uri, parts.version, parts.headers) = head;
    parts
}

fn response_parts(head: ResponseHead) -> response::Parts {
    let (mut parts, ()) = Response::new(()).into_parts();
    (parts.status, parts.version, parts.headers) = head;
    parts
}

fn unknown_version() -> Failure {
    invalid("http::Version")("it is none of 0.9, 1.0, 1.1, 2 and 3")
}

converted! {
    // A copy, since a short name lies in the method's own bytes.
    impl[] Method as "http::Method" => String {
        lend: |method, scope| lend_temporary(method.as_str().to_owned(), scope),
        lift: |name| name.parse().map_err(invalid("http::Method")),
    }
    impl[] StatusCode as "http::StatusCode" => u16 {
        lend: |status, _| Ok(status.as_u16()),
        lift: |code| Self::from_u16(code).map_err(invalid("http::StatusCode")),
    }
    impl[] Version as "http::Version" => u8 {
        lend: |version, _| {
            VERSIONS.iter().find(|it| it.1 == *version).map(|it| it.0).ok_or_else(unknown_version)
        },
        lift: |number| {
            VERSIONS.iter().find(|it| it.0 == number).map(|it| it.1).ok_or_else(unknown_version)
        },
    }
    impl[] Uri as "http::Uri" => UriParts {
        lend: |uri, scope| lend_temporary(UriParts::of(uri), scope),
        lift: |parts| parts.join().map_err(invalid("http::Uri")),
    }
    // Each of the two parsers accepts some names that the other does not.
    impl[] HeaderName as "http::HeaderName" => String {
        lend: |name, scope| name.as_str().__lend(scope),
        lift: |name| {
            let name = Self::from_lowercase(name.as_bytes()).or_else(|_| name.parse());
            name.map_err(invalid("http::HeaderName"))
        },
    }
    impl[] HeaderValue as "http::HeaderValue" => (Vec<u8>, bool) {
        lend: |value, scope| (value.as_bytes(), value.is_sensitive()).__lend(scope),
        lift: |(bytes, is_sensitive)| {
            let mut value = Self::try_from(bytes).map_err(invalid("http::HeaderValue"))?;
            value.set_sensitive(is_sensitive);
            Ok(value)
        },
    }
    impl[T: Value] HeaderMap<T> as "http::HeaderMap" => Vec<(HeaderName, T)> {
        lend: |map, scope| {
            // The map knows its length, which its iterator does not.
            let mut pairs = map.iter().map(|(k, v)| (Inline(k), Inline(v)));
            lend_each((0..map.len()).map(|_| pairs.next().expect("one for each value")), scope)
        },
        lift: |pairs| {
            let mut map = Self::default();
            for (name, value) in pairs {
                map.try_append(name, value).map_err(invalid("http::HeaderMap"))?;
            }
            Ok(map)
        },
    }
    impl[] request::Parts as "http::request::Parts" => RequestHead {
        lend: |it, scope| {
            (Inline(&it.method), Inline(&it.uri), it.version, Inline(&it.headers)).__lend(scope)
        },
        lift: |head| Ok(request_parts(head)),
        keep: |new, old| mem::swap(&mut new.extensions, &mut old.extensions),
    }
    impl[] response::Parts as "http::response::Parts" => ResponseHead {
        lend: |it, scope| (it.status, it.version, Inline(&it.headers)).__lend(scope),
        lift: |head| Ok(response_parts(head)),
        keep: |new, old| mem::swap(&mut new.extensions, &mut old.extensions),
    }
    impl[B: Value] Request<B> as "http::Request<{}>" => (B, RequestHead) {
        lend: |it, scope| {
            let head = (Inline(it.method()), Inline(it.uri()), it.version(), Inline(it.headers()));
            (Inline(it.body()), head).__lend(scope)
        },
        lift: |(body, head)| Ok(Self::from_parts(request_parts(head), body)),
        keep: |new, old| mem::swap(new.extensions_mut(), old.extensions_mut()),
    }
    impl[B: Value] Response<B> as "http::Response<{}>" => (B, ResponseHead) {
        lend: |it, scope| {
            (Inline(it.body()), (it.status(), it.version(), Inline(it.headers()))).__lend(scope)
        },
        lift: |(body, head)| Ok(Self::from_parts(response_parts(head), body)),
        keep: |new, old| mem::swap(new.extensions_mut(), old.extensions_mut()),
    }
}
