//! A client's request, made ready for members.

use std::net::IpAddr;
use std::time::Duration;

use http::header::{CONNECTION, COOKIE, FORWARDED, HOST, MAX_FORWARDS, TE, VIA};
use http::uri::{Authority, PathAndQuery, Scheme};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri, Version};
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use super::message::{Body, MAX_HEAD_BYTES, Request};
use super::options::{MemberProtocol, Options};
use super::refusal::{Reason, Refusal};
use super::upload::Upload;
use super::{grpc, headers};

/// A request that has passed this many sidecars is going round in a circle.
const MAX_HOPS: usize = 8;

static X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
static X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// The caller cancels a call at its deadline. The proxy does so this much later, in case it does not.
const DEADLINE_SLACK: Duration = Duration::from_secs(1);

/// What the requests of one connection say of where they came from.
pub(super) struct Origin {
    pub ip: HeaderValue,
    /// This hop's element of `Forwarded` (RFC 7239).
    forwarded: HeaderValue,
    scheme: HeaderValue,
}

impl Origin {
    pub(super) fn new(ip: IpAddr, is_tls: bool) -> Self {
        let scheme = if is_tls { "https" } else { "http" };
        let node = if ip.is_ipv6() {
            format!("\"[{ip}]\"")
        } else {
            ip.to_string()
        };
        Self {
            ip: headers::escaped(&ip.to_string()),
            forwarded: HeaderValue::try_from(format!("for={node};proto={scheme}"))
                .expect("an address is plain text"),
            scheme: HeaderValue::from_static(scheme),
        }
    }
}

/// It can be sent more than once, and says nothing about where to.
pub(super) struct Outbound {
    pub head: Request,
    pub upload: Upload,
    /// What members are spoken to in.
    pub is_http2: bool,
    pub is_grpc: bool,
    pub may_upgrade: bool,
    /// False for HTTP/1.0 and HTTP/2 clients that gave none.
    pub has_host: bool,
    /// How long a member may be silent.
    pub timeout: Duration,
    /// For HTTP/2. HTTP/1.1 keeps both in `head`.
    uri: Option<(Option<Authority>, PathAndQuery)>,
}

impl Outbound {
    pub(super) fn new(
        mut head: Request,
        origin: &Origin,
        options: &Options,
        may_be_refused: impl FnOnce() -> bool,
    ) -> Result<Self, Refusal> {
        if head.method == Method::CONNECT {
            return Err(Reason::Unsupported
                .because("CONNECT is not supported: this proxy dials ring members only"));
        }
        if head.version == Version::HTTP_2 && size_of(&head) > MAX_HEAD_BYTES {
            return Err(Refusal::head_too_large());
        }
        let is_grpc = grpc::is_call(&head);
        let hop = headers::strip_hop_by_hop(&mut head.headers);
        if hop.unknown_coding {
            return Err(
                Reason::Unsupported.because("the only transfer coding supported is chunked")
            );
        }
        let has_host = settle_host(&mut head)?;
        count_hop(&mut head)?;
        add_forwarding(&mut head.headers, head.version, origin);

        // A tunnel of HTTP/2 would carry requests for any key past the ring.
        let upgrade = (hop.upgrade).filter(|offer| {
            hop.wants_upgrade
                && head.version == Version::HTTP_11
                && !headers::has_token(offer, "h2c")
        });
        let may_upgrade = upgrade
            .map(|it| headers::set_upgrade(&mut head.headers, it))
            .is_some();
        let is_http2 =
            !may_upgrade && (is_grpc || options.http_member_protocol == MemberProtocol::Http2);
        if hop.accepts_trailers {
            head.headers
                .insert(TE, HeaderValue::from_static("trailers"));
        }
        let uri = is_http2.then(|| take_uri(&mut head)).transpose()?;
        if !is_http2 {
            adapt_to_http1(&mut head, hop.accepts_trailers);
        }

        // An HTTP/2 member can hand back any request unprocessed, and so can one that checks a fence
        // or a client certificate.
        let may_resend =
            head.body == Body::None || is_http2 || head.method.is_idempotent() || may_be_refused();
        let deadline = is_grpc.then(|| grpc::timeout(&head.headers)).flatten();
        Ok(Self {
            upload: Upload::new(
                head.body,
                may_resend,
                (!is_grpc).then_some(options.http_client_timeout),
            ),
            timeout: options
                .http_response_timeout
                .max(deadline.map_or(Duration::ZERO, |it| it + DEADLINE_SLACK)),
            head,
            is_http2,
            is_grpc,
            may_upgrade,
            has_host,
            uri,
        })
    }

    /// `member` stands in for the host if the client gave none.
    pub(super) fn to_http2(&self, member: &Authority, is_tls: bool) -> http::Request<()> {
        let mut request = http::Request::new(());
        *request.method_mut() = self.head.method.clone();
        *request.version_mut() = Version::HTTP_2;
        *request.headers_mut() = self.head.headers.clone();
        if let Some((authority, target)) = &self.uri {
            let uri = Uri::builder()
                .scheme(if is_tls { Scheme::HTTPS } else { Scheme::HTTP })
                .authority(authority.as_ref().unwrap_or(member).clone())
                .path_and_query(target.clone());
            *request.uri_mut() = uri
                .build()
                .expect("a scheme, an authority and a path make a URI");
        }
        request
    }
}

fn size_of(request: &Request) -> usize {
    let fields = (request.headers.iter())
        .map(|(name, value)| name.as_str().len() + value.len() + ": \r\n".len());
    request.target.len() + fields.sum::<usize>()
}

/// Leaves the host in `Host`, and tells whether there is one (RFC 9112, section 3.2).
fn settle_host(request: &mut Request) -> Result<bool, Refusal> {
    let mut hosts = request.headers.get_all(HOST).iter();
    let given = hosts.next();
    if hosts.next().is_some() || (given.is_none() && request.version == Version::HTTP_11) {
        return Err(Reason::BadRequest.because("a request must have exactly one Host header"));
    }
    let in_target = request.authority.take().map(|authority| {
        match memchr::memrchr(b'@', authority.as_bytes()) {
            Some(user) => {
                HeaderValue::from_bytes(&authority.as_bytes()[user + 1..]).unwrap_or(authority)
            }
            None => authority,
        }
    });
    let is_foreign = |byte: &u8| matches!(byte, 0..=b' ' | b'/' | b'?' | b'#' | b'@' | b'\\');
    if given
        .into_iter()
        .chain(&in_target)
        .any(|host| host.as_bytes().iter().any(is_foreign))
    {
        return Err(bad_host());
    }
    let has_host = given.is_some() || in_target.is_some();
    request
        .headers
        .extend(in_target.map(|host| (Some(HOST), host)));
    Ok(has_host)
}

fn take_uri(request: &mut Request) -> Result<(Option<Authority>, PathAndQuery), Refusal> {
    const UNSAFE: &AsciiSet = &CONTROLS.add(b'"').add(b'<').add(b'>').add(b'`');
    let host = request.headers.remove(HOST).filter(|host| !host.is_empty());
    let authority = host.map(|host| Authority::try_from(host.as_bytes()).map_err(|_| bad_host()));
    // The HTTP/2 library sends no target that needs escaping, and an escape has the same meaning.
    let target = PathAndQuery::from_maybe_shared(request.target.clone())
        .or_else(|_| PathAndQuery::try_from(percent_encode(&request.target, UNSAFE).to_string()))
        .map_err(|_| Reason::BadRequest.because("the request's target is not a valid path"))?;
    Ok((authority.transpose()?, target))
}

fn bad_host() -> Refusal {
    Reason::BadRequest.because("the request's host is not a valid host name or address")
}

/// Stops a request that has come too far, by `Via` or by its own `Max-Forwards`.
fn count_hop(request: &mut Request) -> Result<(), Refusal> {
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

fn add_forwarding(headers: &mut HeaderMap, version: Version, origin: &Origin) {
    let via = match version {
        Version::HTTP_10 => const { HeaderValue::from_static("1.0 hashring") },
        Version::HTTP_2 => const { HeaderValue::from_static("2 hashring") },
        _ => const { HeaderValue::from_static("1.1 hashring") },
    };
    headers::append(headers, VIA, via);
    headers::append(headers, FORWARDED, origin.forwarded.clone());
    headers::append(headers, X_FORWARDED_FOR.clone(), origin.ip.clone());
    // An ingress in front may have ended TLS, and knows better.
    headers
        .entry(&X_FORWARDED_PROTO)
        .or_insert_with(|| origin.scheme.clone());
}

fn adapt_to_http1(
    Request {
        headers, version, ..
    }: &mut Request,
    accepts_trailers: bool,
) {
    if accepts_trailers {
        headers::append(headers, CONNECTION, HeaderValue::from_static("te"));
    }
    // RFC 9113, section 8.2.3.
    if *version == Version::HTTP_2 && headers.get_all(COOKIE).iter().nth(1).is_some() {
        let cookies = headers::join(headers.get_all(COOKIE), b"; ");
        headers.insert(COOKIE, cookies);
    }
}
