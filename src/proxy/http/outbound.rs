//! A client's request, made ready for members.

use hyper::body::{Body, Incoming};
use hyper::header::{
    CONNECTION, COOKIE, FORWARDED, HOST, HeaderMap, HeaderName, HeaderValue, MAX_FORWARDS, TE,
    TRANSFER_ENCODING, VIA,
};
use hyper::http::request::Parts;
use hyper::http::uri::{Authority, PathAndQuery, Scheme};
use hyper::upgrade::OnUpgrade;
use hyper::{Method, Request, Uri, Version};

use super::body::{Upload, UploadReader};
use super::client::Busy;
use super::options::{MemberProtocol, Options};
use super::refusal::{Reason, Refusal};
use super::{MAX_HEAD_BYTES, grpc, headers};

/// A request that has passed this many sidecars is going round in a circle.
const MAX_HOPS: usize = 8;

static X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
static X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// It can be sent more than once, and says nothing about where to.
pub(super) struct Outbound {
    pub method: Method,
    /// What members are spoken to in: HTTP/1.1 or HTTP/2.
    pub version: Version,
    pub is_grpc: bool,
    pub upload: Upload,
    /// The client's connection, if the member agrees to an upgrade.
    pub upgrade: Option<OnUpgrade>,
    target: PathAndQuery,
    /// For HTTP/2. HTTP/1.1 keeps it in `headers`.
    authority: Option<Authority>,
    /// False for HTTP/1.0 and HTTP/2 clients that gave none.
    has_host: bool,
    headers: HeaderMap,
}

impl Outbound {
    pub(super) fn new(
        mut request: Parts,
        body: Incoming,
        client: &Busy,
        options: &Options,
        is_fenced: impl FnOnce() -> bool,
    ) -> Result<Self, Refusal> {
        if request.method == Method::CONNECT {
            return Err(Reason::Unsupported
                .because("CONNECT is not supported: this proxy dials ring members only"));
        }
        check_size(&request)?;
        let is_grpc = grpc::is_call(&request);
        let hop = headers::strip_hop_by_hop(&mut request.headers);
        if hop.unknown_coding {
            return Err(
                Reason::Unsupported.because("the only transfer coding supported is chunked")
            );
        }
        let has_host = settle_host(&mut request)?;
        count_hop(&mut request)?;
        let Parts {
            method,
            uri,
            version: client_version,
            mut headers,
            mut extensions,
            ..
        } = request;
        add_forwarding(&mut headers, client_version, client);

        // A tunnel of HTTP/2 would carry requests for any key past the ring.
        let protocol = hop
            .upgrade
            .filter(|offer| !headers::has_token(offer, "h2c"));
        let upgrade = protocol.and_then(|protocol| {
            let upgrade = extensions.remove::<OnUpgrade>()?;
            headers::set_upgrade(&mut headers, protocol);
            Some(upgrade)
        });
        let http2 =
            upgrade.is_none() && (is_grpc || options.http_member_protocol == MemberProtocol::Http2);
        if hop.accepts_trailers {
            headers.insert(TE, HeaderValue::from_static("trailers"));
        }
        let authority = if http2 {
            take_authority(&mut headers)?
        } else {
            adapt_to_http1(&mut headers, client_version, hop.accepts_trailers, &body);
            None
        };

        // An HTTP/2 member can hand back any request unprocessed, and so can one with a fence.
        let may_resend = http2 || method.is_idempotent() || is_fenced();
        let patience = (!is_grpc).then_some(options.http_client_timeout);
        Ok(Self {
            method,
            is_grpc,
            version: if http2 {
                Version::HTTP_2
            } else {
                Version::HTTP_11
            },
            upload: Upload::new(body, may_resend, patience, client),
            upgrade,
            target: uri
                .into_parts()
                .path_and_query
                .unwrap_or_else(|| PathAndQuery::from_static("/")),
            authority,
            has_host,
            headers,
        })
    }

    /// One copy to send. `member` stands in for the host if the client gave none.
    pub(super) fn copy_for(&mut self, member: &Authority) -> Request<UploadReader> {
        let mut request = Request::new(self.upload.reader());
        *request.method_mut() = self.method.clone();
        *request.version_mut() = self.version;
        // hyper reuses the map for the response, so it gets the original, which has room to spare.
        let spare = self.headers.clone();
        *request.headers_mut() = std::mem::replace(&mut self.headers, spare);
        *request.uri_mut() = if self.version == Version::HTTP_2 {
            let authority = self.authority.as_ref().unwrap_or(member).clone();
            let uri = Uri::builder()
                .scheme(Scheme::HTTP)
                .authority(authority)
                .path_and_query(self.target.clone());
            uri.build()
                .expect("a scheme, an authority and a path make a URI")
        } else {
            if !self.has_host {
                request
                    .headers_mut()
                    .insert(HOST, headers::escaped(member.as_str()));
            }
            self.target.clone().into()
        };
        request
    }
}

/// hyper stops a head that overflows its buffer, but one read can take it well past the limit.
fn check_size(request: &Parts) -> Result<(), Refusal> {
    let target = request
        .uri
        .path_and_query()
        .map_or(0, |target| target.as_str().len());
    let fields = request
        .headers
        .iter()
        .map(|(name, value)| name.as_str().len() + value.len() + ": \r\n".len());
    if target + fields.sum::<usize>() > MAX_HEAD_BYTES {
        let message = format!("a request's target and headers may take {MAX_HEAD_BYTES} bytes");
        return Err(Reason::HeadTooLarge.because(message));
    }
    Ok(())
}

/// Leaves the host in `Host`, and tells whether there is one (RFC 9112, section 3.2).
fn settle_host(request: &mut Parts) -> Result<bool, Refusal> {
    let hosts = request.headers.get_all(HOST).iter().count();
    if hosts > 1 || (hosts == 0 && request.version == Version::HTTP_11) {
        return Err(Reason::BadRequest.because("a request must have exactly one Host header"));
    }
    let Some(authority) = request.uri.authority() else {
        return Ok(hosts == 1);
    };
    let without_user = authority.as_str().rsplit('@').next().unwrap_or_default();
    let host = HeaderValue::from_str(without_user).map_err(|_| bad_host())?;
    request.headers.insert(HOST, host);
    Ok(true)
}

fn take_authority(headers: &mut HeaderMap) -> Result<Option<Authority>, Refusal> {
    let host = headers.remove(HOST).filter(|host| !host.is_empty());
    host.map(|host| Authority::try_from(host.as_bytes()).map_err(|_| bad_host()))
        .transpose()
}

fn bad_host() -> Refusal {
    Reason::BadRequest.because("the request's host is not a valid host name or address")
}

/// Stops a request that has come too far, by `Via` or by its own `Max-Forwards`.
fn count_hop(request: &mut Parts) -> Result<(), Refusal> {
    let hops = request
        .headers
        .get_all(VIA)
        .iter()
        .flat_map(headers::tokens);
    if hops.filter(|hop| hop.ends_with(b" hashring")).count() >= MAX_HOPS {
        let message = format!(
            "the request has passed {MAX_HOPS} sidecars; is a member's address that of a proxy?"
        );
        return Err(Reason::Loop.because(message));
    }
    if matches!(request.method, Method::OPTIONS | Method::TRACE)
        && let Some(value) = request.headers.get_mut(MAX_FORWARDS)
        && let Some(left) = value
            .to_str()
            .ok()
            .and_then(|text| text.parse::<u64>().ok())
    {
        let stop = || {
            Reason::Unsupported
                .because("Max-Forwards is 0, and the proxy has no resources of its own")
        };
        *value = left.checked_sub(1).ok_or_else(stop)?.into();
    }
    Ok(())
}

fn add_forwarding(headers: &mut HeaderMap, version: Version, client: &Busy) {
    let via = match version {
        Version::HTTP_10 => const { HeaderValue::from_static("1.0 hashring") },
        Version::HTTP_2 => const { HeaderValue::from_static("2 hashring") },
        _ => const { HeaderValue::from_static("1.1 hashring") },
    };
    headers::append(headers, VIA, via);
    headers::append(headers, FORWARDED, client.forwarded.clone());
    headers::append(headers, X_FORWARDED_FOR.clone(), client.ip.clone());
    // An ingress in front may have ended TLS, and knows better.
    headers
        .entry(&X_FORWARDED_PROTO)
        .or_insert(const { HeaderValue::from_static("http") });
}

fn adapt_to_http1(
    headers: &mut HeaderMap,
    client_version: Version,
    accepts_trailers: bool,
    body: &Incoming,
) {
    if accepts_trailers {
        headers::append(headers, CONNECTION, HeaderValue::from_static("te"));
    }
    // Left to itself, hyper would drop a GET's body of unknown length.
    if !body.is_end_stream() && body.size_hint().exact().is_none() {
        headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    // RFC 9113, section 8.2.3.
    if client_version == Version::HTTP_2 && headers.get_all(COOKIE).iter().nth(1).is_some() {
        let cookies = headers::join(headers.get_all(COOKIE), b"; ");
        headers.insert(COOKIE, cookies);
    }
}
