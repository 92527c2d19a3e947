//! Requests, responses and their parts.

use http::uri::{self, Uri};
use http::{Extensions, request, response};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode, Version};

use super::extensions::{Owner, pack, unpack};
use crate::plugin::boundary::failure::Failure;
use crate::plugin::boundary::scope::Scope;
use crate::plugin::boundary::value::converted::{
    Inline, converted, invalid, keep_in, lend_temporary,
};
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

type RequestHead = (Method, Uri, Version, HeaderMap, Vec<Owner>);
type ResponseHead = (StatusCode, Version, HeaderMap, Vec<Owner>);

fn request_parts(head: RequestHead) -> Result<request::Parts, Failure> {
    let ((mut parts, ()), owners) = (Request::new(()).into_parts(), head.4);
    (parts.method, parts.uri, parts.version, parts.headers) = (head.0, head.1, head.2, head.3);
    parts.extensions = unpack(owners)?;
    Ok(parts)
}

fn response_parts(head: ResponseHead) -> Result<response::Parts, Failure> {
    let ((mut parts, ()), owners) = (Response::new(()).into_parts(), head.3);
    (parts.status, parts.version, parts.headers) = (head.0, head.1, head.2);
    parts.extensions = unpack(owners)?;
    Ok(parts)
}

/// Packs `extensions`, and has the scope keep the result.
fn owners<'a>(extensions: &Extensions, scope: &'a Scope) -> Inline<'a, Vec<Owner>> {
    static NONE: Vec<Owner> = Vec::new();
    Inline(if extensions.is_empty() { &NONE } else { keep_in(scope, pack(extensions)) })
}

fn unknown_version() -> Failure {
    invalid("http::Version")("it is none of 0.9, 1.0, 1.1, 2 and 3")
}

converted! {
    // The name is copied, because a short name is stored in the `Method`'s own bytes, which a view
    // must not point into.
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
            let (headers, owners) = (Inline(&it.headers), owners(&it.extensions, scope));
            (Inline(&it.method), Inline(&it.uri), it.version, headers, owners).__lend(scope)
        },
        lift: |head| request_parts(head),
    }
    impl[] response::Parts as "http::response::Parts" => ResponseHead {
        lend: |it, scope| {
            (it.status, it.version, Inline(&it.headers), owners(&it.extensions, scope)).__lend(scope)
        },
        lift: |head| response_parts(head),
    }
    impl[B: Value] Request<B> as "http::Request<{}>" => (B, RequestHead) {
        lend: |it, scope| {
            let (headers, owners) = (Inline(it.headers()), owners(it.extensions(), scope));
            let head = (Inline(it.method()), Inline(it.uri()), it.version(), headers, owners);
            (Inline(it.body()), head).__lend(scope)
        },
        lift: |(body, head)| Ok(Self::from_parts(request_parts(head)?, body)),
    }
    impl[B: Value] Response<B> as "http::Response<{}>" => (B, ResponseHead) {
        lend: |it, scope| {
            let (headers, owners) = (Inline(it.headers()), owners(it.extensions(), scope));
            (Inline(it.body()), (it.status(), it.version(), headers, owners)).__lend(scope)
        },
        lift: |(body, head)| Ok(Self::from_parts(response_parts(head)?, body)),
    }
}
