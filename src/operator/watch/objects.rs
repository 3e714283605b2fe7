//! Calls to the API server whose answers are decoded object by object, and only as far as they are
//! used. kube's typed calls fail on the whole answer if one field of one object is not as its types
//! expect, and hold a page of a list in memory twice. An answer need not even be UTF-8, since managed
//! fields are served as they were sent.

use std::io::BufReader;
use std::marker::PhantomData;

use encoding_rs_io::DecodeReaderBytesBuilder;
use futures::{AsyncBufReadExt, AsyncReadExt, Stream};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::api::{DeleteParams, GetParams, ListParams, PostParams, Preconditions, WatchParams};
use kube::core::{Request, Status};
use kube::{Client, Resource};
use serde::de::{DeserializeOwned, IgnoredAny, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;
use tokio_util::compat::FuturesAsyncReadCompatExt;
use tokio_util::io::SyncIoBridge;

use super::{Key, Versioned};
use crate::membership::Labels;
use crate::process::cluster::{CallError, call};

const PAGE_SIZE: u32 = 500;

/// The little that is kept of an object. A change to anything else wakes nobody.
pub(in crate::operator) trait Slim:
    PartialEq + Sized + Send + Sync + 'static
{
    type Kind: Resource<DynamicType = ()>;
    /// What is decoded beside the metadata. It must accept whatever the API server does.
    type Fields: DeserializeOwned;
    /// Whether the API server is asked for nothing but the metadata.
    const METADATA_ONLY: bool = false;
    fn of(metadata: Metadata, fields: Self::Fields) -> Self;

    /// The name under which it can be read together with others, such as a slice's Service.
    fn group(_metadata: &Metadata) -> Option<&String> {
        None
    }
}

/// Without times and managed fields, which can hold what `ObjectMeta` cannot.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(in crate::operator) struct Metadata {
    pub name: String,
    pub namespace: String,
    pub uid: String,
    pub resource_version: String,
    #[serde(skip_serializing)]
    pub generation: i64,
    #[serde(skip_serializing)]
    pub deletion_timestamp: Option<IgnoredAny>,
    pub labels: Labels,
    pub annotations: Labels,
    pub owner_references: Vec<OwnerReference>,
    pub finalizers: Vec<String>,
}

impl Metadata {
    pub(in crate::operator) fn named(name: &str) -> Self {
        Self {
            name: name.into(),
            ..Self::default()
        }
    }

    pub(super) fn controller(&self) -> Option<&OwnerReference> {
        (self.owner_references.iter()).find(|owner| owner.controller == Some(true))
    }
}

#[derive(Deserialize)]
struct Header {
    metadata: Metadata,
}

/// An object that cannot be decoded is named in the log. serde's message is not, as it may quote.
fn decode<V: Slim>(json: &str) -> Option<Versioned<V>> {
    let resource = V::Kind::plural(&());
    let Ok(Header { metadata }) = serde_json::from_str(json) else {
        tracing::warn!(%resource, "skipping an object whose metadata cannot be decoded");
        return None;
    };
    let key = Key {
        namespace: metadata.namespace.clone(),
        name: metadata.name.clone(),
    };
    let Ok(fields) = serde_json::from_str(json) else {
        tracing::warn!(%resource, namespace = %key.namespace, name = %key.name, "skipping an object that cannot be decoded");
        return None;
    };
    Some(Versioned {
        key,
        version: metadata.resource_version.clone(),
        group: V::group(&metadata).cloned(),
        value: V::of(metadata, fields).into(),
    })
}

fn broken(error: std::io::Error) -> CallError {
    CallError::Unreachable(error.to_string())
}

fn undecodable() -> CallError {
    CallError::Unreachable("its answer cannot be decoded".into())
}

#[derive(Deserialize)]
#[serde(bound = "V: Slim")]
struct Page<V> {
    metadata: kube::core::ListMeta,
    #[serde(deserialize_with = "decode_each")]
    items: Vec<Versioned<V>>,
}

fn decode_each<'de, V: Slim, D: Deserializer<'de>>(
    items: D,
) -> Result<Vec<Versioned<V>>, D::Error> {
    struct Each<V>(PhantomData<V>);

    impl<'de, V: Slim> Visitor<'de> for Each<V> {
        type Value = Vec<Versioned<V>>;

        fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
            formatter.write_str("a list of objects")
        }

        fn visit_unit<E>(self) -> Result<Self::Value, E> {
            Ok(Vec::new())
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self::Value, A::Error> {
            let mut decoded = Vec::new();
            while let Some(item) = items.next_element::<Box<RawValue>>()? {
                decoded.extend(decode(item.get()));
            }
            Ok(decoded)
        }
    }

    items.deserialize_any(Each(PhantomData))
}

pub(super) enum Change<V> {
    Applied(Versioned<V>),
    Deleted(Versioned<V>),
    /// A bookmark, or an object that was skipped.
    None,
}

/// One line of a watch: the resource version that it reaches, and what has changed.
fn decode_event<V: Slim>(line: &str) -> Result<(Option<String>, Change<V>), CallError> {
    #[derive(Deserialize)]
    struct Event<'a> {
        r#type: &'a str,
        #[serde(borrow)]
        object: &'a RawValue,
    }

    let Event { r#type, object } = serde_json::from_str(line).map_err(|_| undecodable())?;
    let change = match r#type {
        "ADDED" | "MODIFIED" => decode(object.get()).map_or(Change::None, Change::Applied),
        "DELETED" => decode(object.get()).map_or(Change::None, Change::Deleted),
        "ERROR" => {
            let status: Status = serde_json::from_str(object.get()).map_err(|_| undecodable())?;
            return Err(kube::Error::Api(status.boxed()).into());
        }
        _ => Change::None,
    };
    let version = match &change {
        Change::Applied(object) | Change::Deleted(object) => Some(object.version.clone()),
        Change::None => (serde_json::from_str::<Header>(object.get()).ok())
            .map(|header| header.metadata.resource_version),
    };
    Ok((version, change))
}

type Built = Result<http::Request<Vec<u8>>, kube::core::request::Error>;

/// The objects of one kind, in a namespace or in all.
pub(in crate::operator) struct Objects<V> {
    client: Client,
    path: Request,
    kind: PhantomData<V>,
}

impl<V: Slim> Objects<V> {
    pub(in crate::operator) fn new(client: &Client, namespace: Option<&str>) -> Self {
        Self {
            client: client.clone(),
            path: Request::new(V::Kind::url_path(&(), namespace)),
            kind: PhantomData,
        }
    }

    async fn text(&self, request: Built) -> Result<String, CallError> {
        let request = request.map_err(kube::Error::BuildRequest)?;
        call(async {
            let mut bytes = Vec::new();
            let mut body = std::pin::pin!(self.client.request_stream(request).await?);
            body.read_to_end(&mut bytes).await.map_err(broken)?;
            Ok::<_, CallError>(String::from_utf8_lossy(&bytes).into_owned())
        })
        .await
    }

    async fn one(&self, request: Built) -> Result<Versioned<V>, CallError> {
        decode(&self.text(request).await?).ok_or_else(undecodable)
    }

    pub(in crate::operator) async fn get(
        &self,
        name: &str,
    ) -> Result<Option<Versioned<V>>, CallError> {
        match self.one(self.path.get(name, &GetParams::default())).await {
            Err(error) if error.is_not_found() => Ok(None),
            found => found.map(Some),
        }
    }

    pub(in crate::operator) async fn create(
        &self,
        params: &PostParams,
        object: serde_json::Value,
    ) -> Result<Versioned<V>, CallError> {
        self.one(self.path.create(params, Self::body(object))).await
    }

    pub(in crate::operator) async fn replace(
        &self,
        name: &str,
        subresource: Option<&str>,
        params: &PostParams,
        object: serde_json::Value,
    ) -> Result<Versioned<V>, CallError> {
        let body = Self::body(object);
        let request = match subresource {
            Some(part) => self.path.replace_subresource(part, name, params, body),
            None => self.path.replace(name, params, body),
        };
        self.one(request).await
    }

    /// Deletes this very object, unless it is already gone.
    pub(in crate::operator) async fn delete(&self, name: &str, uid: &str) -> Result<(), CallError> {
        let this_one = DeleteParams::default().preconditions(Preconditions {
            uid: Some(uid.into()),
            resource_version: None,
        });
        match self.text(self.path.delete(name, &this_one)).await {
            Err(error) if !error.is_not_found() => Err(error),
            _ => Ok(()),
        }
    }

    /// Spelled as Go spells JSON. The API server compares a ControllerRevision's data byte by byte,
    /// so with another spelling nobody could even label it.
    fn body(mut object: serde_json::Value) -> Vec<u8> {
        object["apiVersion"] = V::Kind::api_version(&()).into();
        object["kind"] = V::Kind::kind(&()).into();
        let escape = |json: String, letter: char| match json.contains(letter) {
            true => json.replace(letter, &format!("\\u{:04x}", u32::from(letter))),
            false => json,
        };
        let letters = "<>&\u{2028}\u{2029}".chars();
        letters.fold(object.to_string(), escape).into_bytes()
    }

    /// Every match, and the resource version to watch from. Only one whole object is in memory at a time.
    pub(in crate::operator) async fn list(
        &self,
        params: ListParams,
    ) -> Result<(Vec<Versioned<V>>, String), CallError> {
        let (mut params, mut listed) = (params.limit(PAGE_SIZE), Vec::new());
        loop {
            let request = match V::METADATA_ONLY {
                true => self.path.list_metadata(&params),
                false => self.path.list(&params),
            };
            let request = request.map_err(kube::Error::BuildRequest)?;
            let body = Box::pin(call(self.client.request_stream(request)).await?);
            let mut lossy = DecodeReaderBytesBuilder::new();
            let body = lossy
                .encoding(Some(encoding_rs::UTF_8))
                .build(SyncIoBridge::new(body.compat()));
            let body = BufReader::new(body);
            let page = tokio::task::spawn_blocking(|| serde_json::from_reader::<_, Page<V>>(body));
            let Page { metadata, items } = match page.await.map_err(|_| undecodable())? {
                Err(error) if error.is_io() => Err(broken(error.into())),
                page => page.map_err(|_| undecodable()),
            }?;
            listed.extend(items);
            params.continue_token = metadata.continue_.filter(|token| !token.is_empty());
            if params.continue_token.is_none() {
                return Ok((listed, metadata.resource_version.unwrap_or_default()));
            }
        }
    }

    pub(super) async fn watch(
        &self,
        params: &WatchParams,
        version: &str,
    ) -> Result<
        impl Stream<Item = Result<(Option<String>, Change<V>), CallError>> + use<V>,
        CallError,
    > {
        let request = match V::METADATA_ONLY {
            true => self.path.watch_metadata(params, version),
            false => self.path.watch(params, version),
        };
        let request = request.map_err(kube::Error::BuildRequest)?;
        let body = Box::pin(call(self.client.request_stream(request)).await?);
        Ok(futures::stream::try_unfold(body, async |mut body| {
            let mut line = Vec::new();
            if body.read_until(b'\n', &mut line).await.map_err(broken)? == 0 {
                return Ok(None);
            }
            Ok(Some((decode_event(&String::from_utf8_lossy(&line))?, body)))
        }))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::operator::watch::Service;

    #[test]
    fn an_object_that_cannot_be_decoded_costs_only_itself() {
        let service =
            |name, spec| json!({"metadata": {"name": name, "resourceVersion": "7"}, "spec": spec});
        let bad = service("bad", json!({"ports": "none"}));
        let items = [
            service("a", json!({})),
            bad.clone(),
            json!(1),
            service("b", json!(null)),
        ];
        let page = json!({"items": items, "metadata": {}}).to_string();
        let page: Page<Service> = serde_json::from_reader(page.as_bytes()).unwrap();
        assert_eq!(
            Vec::from_iter(page.items.iter().map(|it| &it.key.name)),
            ["a", "b"]
        );

        let line = json!({"type": "ADDED", "object": bad}).to_string();
        let (version, change) = decode_event::<Service>(&line).unwrap();
        assert!(matches!(change, Change::None) && version == Some("7".into()));
    }
}
