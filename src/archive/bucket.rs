//! A folder in an object store, or on a local disk.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{
    MultipartUpload, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, RetryConfig,
};
use percent_encoding::percent_decode_str;

use super::error::{Error, Result};
use crate::storage::files;

/// A local folder may share the member's disk, so a write must leave this much free.
const SPARE_BYTES: u64 = 256 << 20;
/// The library would retry for three minutes, during which nobody would learn of the failure.
const RETRIES: usize = 3;
const RETRY_TIMEOUT: Duration = Duration::from_secs(15);

/// Names are relative to the folder, with `/` between their parts. No error holds a credential.
#[derive(Clone)]
pub struct Bucket {
    store: Arc<dyn ObjectStore>,
    root: Path,
    url: Arc<str>,
    local_folder: Option<PathBuf>,
}

pub struct Listed {
    pub name: String,
    pub bytes: u64,
}

impl Bucket {
    /// Checks the URL, and takes the credentials from the environment. It makes no request.
    pub fn open(url: &str) -> Result<Self> {
        let invalid = |reason: &str| Error::Url(reason.into());
        let (scheme, rest) = url.split_once("://").unwrap_or_default();
        let (bucket, folder) = rest.split_once('/').unwrap_or((rest, ""));
        if bucket.contains([':', '@']) || rest.contains(['?', '#']) {
            return Err(invalid(
                "it may name only a bucket and a path; give the endpoint and the credentials as environment variables",
            ));
        }
        let folder = percent_decode_str(folder)
            .decode_utf8()
            .map_err(|_| invalid("its path is not UTF-8"))?;
        let root = Path::parse(&*folder).map_err(|error| invalid(&error.to_string()))?;
        let retry = RetryConfig {
            max_retries: RETRIES,
            retry_timeout: RETRY_TIMEOUT,
            ..Default::default()
        };
        fn share(store: impl ObjectStore) -> Arc<dyn ObjectStore> {
            Arc::new(store)
        }
        let store = match (scheme, bucket) {
            ("file", "") if !folder.is_empty() => {
                Ok(share(LocalFileSystem::new().with_fsync(true).with_automatic_cleanup(true)))
            }
            ("file", _) => {
                return Err(invalid("a local folder is written as file:///absolute/path"));
            }
            ("s3" | "gs" | "az", "") => return Err(invalid("it names no bucket")),
            // Plain HTTP is used only if the variables name such an endpoint.
            ("s3", _) => AmazonS3Builder::from_env()
                .with_bucket_name(bucket)
                .with_allow_http(true)
                .with_retry(retry)
                .build()
                .map(share),
            ("gs", _) => GoogleCloudStorageBuilder::from_env()
                .with_bucket_name(bucket)
                .with_retry(retry)
                .build()
                .map(share),
            ("az", _) => MicrosoftAzureBuilder::from_env()
                .with_container_name(bucket)
                .with_retry(retry)
                .build()
                .map(share),
            _ => return Err(invalid("it must begin with s3://, gs://, az:// or file://")),
        };
        let store = store.map_err(|error| invalid(&without_secrets(&error.to_string())))?;
        let local_folder = (scheme == "file").then(|| PathBuf::from(format!("/{folder}")));
        Ok(Self { store, root, url: url.trim_end_matches('/').into(), local_folder })
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    pub async fn get(&self, name: &str) -> Result<Bytes> {
        let read = async { self.store.get(&self.path(name)).await?.bytes().await };
        read.await.map_err(self.failure("read", name))
    }

    /// Writes an object, unless one of that name exists.
    pub async fn create(&self, name: &str, content: Bytes) -> Result<()> {
        self.put(name, content, PutMode::Create).await
    }

    pub async fn overwrite(&self, name: &str, content: Bytes) -> Result<()> {
        self.put(name, content, PutMode::Overwrite).await
    }

    /// Begins an object of `bytes` that is written in parts.
    pub async fn begin_upload(&self, name: &str, bytes: u64) -> Result<Box<dyn MultipartUpload>> {
        self.check_free_space(name, bytes)?;
        self.store.put_multipart(&self.path(name)).await.map_err(self.failure("write", name))
    }

    /// Lists the objects under `folder` whose names come after `after`, in order of name.
    pub async fn list(&self, folder: &str, after: Option<&str>) -> Result<Vec<Listed>> {
        let prefix = self.path(folder);
        let objects = match after {
            Some(name) => self.store.list_with_offset(Some(&prefix), &self.path(name)),
            None => self.store.list(Some(&prefix)),
        };
        let describe =
            |ObjectMeta { location, size, .. }| Listed { name: self.name(&location), bytes: size };
        let mut listed: Vec<_> =
            objects.map_ok(describe).try_collect().await.map_err(self.failure("list", folder))?;
        listed.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(listed)
    }

    /// Lists the folders at the top.
    pub async fn folders(&self) -> Result<Vec<String>> {
        let listed = self.store.list_with_delimiter(Some(&self.root)).await;
        let folders = listed.map_err(self.failure("list", ""))?.common_prefixes;
        Ok(folders.iter().map(|folder| self.name(folder)).collect())
    }

    /// Lists the objects at the top, in order of name.
    pub async fn files(&self) -> Result<Vec<String>> {
        let listed = self.store.list_with_delimiter(Some(&self.root)).await;
        let objects = listed.map_err(self.failure("list", ""))?.objects;
        let mut names = Vec::from_iter(objects.iter().map(|object| self.name(&object.location)));
        names.sort();
        Ok(names)
    }

    pub async fn delete(&self, names: Vec<String>) -> Result<()> {
        let paths = Vec::from_iter(names.iter().map(|name| Ok(self.path(name))));
        let mut deletions = self.store.delete_stream(stream::iter(paths).boxed());
        while let Some(outcome) = deletions.next().await {
            match outcome {
                Ok(_) | Err(object_store::Error::NotFound { .. }) => {}
                Err(error) => return Err(self.failure("delete from", "")(error)),
            }
        }
        Ok(())
    }

    /// Converts the library's error for a request about `name`.
    pub fn failure(
        &self,
        action: &'static str,
        name: &str,
    ) -> impl FnOnce(object_store::Error) -> Error {
        move |error| match error {
            object_store::Error::NotFound { .. } if action == "read" => Error::Missing(name.into()),
            object_store::Error::AlreadyExists { .. } => Error::Exists(name.into()),
            error => {
                let cause = without_secrets(&error.to_string());
                Error::Request { action, name: format!("{}/{name}", self.url), cause }
            }
        }
    }

    async fn put(&self, name: &str, content: Bytes, mode: PutMode) -> Result<()> {
        self.check_free_space(name, content.len() as u64)?;
        let written = self.store.put_opts(&self.path(name), content.into(), mode.into()).await;
        written.map(drop).map_err(self.failure("write", name))
    }

    fn check_free_space(&self, name: &str, bytes: u64) -> Result<()> {
        let mut folders = self.local_folder.iter().flat_map(|folder| folder.ancestors());
        match folders.find_map(|folder| files::free_bytes(folder).ok()) {
            Some(free) if free < bytes + SPARE_BYTES => Err(Error::Request {
                action: "write",
                name: format!("{}/{name}", self.url),
                cause: format!("its disk has {free} bytes free, and needs {}", bytes + SPARE_BYTES),
            }),
            _ => Ok(()),
        }
    }

    fn path(&self, name: &str) -> Path {
        self.root.parts().chain(Path::from(name).parts()).collect()
    }

    fn name(&self, path: &Path) -> String {
        let parts = path.prefix_match(&self.root).into_iter().flatten();
        Vec::from_iter(parts.map(|part| part.as_ref().to_owned())).join("/")
    }
}

/// A URL's query may hold a signature, and the body of a refusal may repeat a session token. So only
/// the refusal's code is kept of those.
fn without_secrets(message: &str) -> String {
    let (text, body) = message.split_at(message.find(['<', '{']).unwrap_or(message.len()));
    let code = body.split_once("<Code>").and_then(|(_, rest)| rest.split_once('<'));
    let words =
        text.split_whitespace().map(|word| word.split_once('?').map_or(word, |(url, _)| url));
    Vec::from_iter(words.chain(code.map(|(code, _)| code))).join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_keeps_its_code_and_loses_what_may_be_a_credential() {
        let message = "Error performing PUT https://host/a?sig=secret in 1ms - 403 Forbidden: <?xml ?>\
                       <Error><Code>SignatureDoesNotMatch</Code><StringToSign>secret</StringToSign>";
        let expected =
            "Error performing PUT https://host/a in 1ms - 403 Forbidden: SignatureDoesNotMatch";
        assert_eq!(without_secrets(message), expected);
    }

    #[test]
    fn a_bad_url_is_refused_without_being_repeated() {
        for url in [
            "",
            "/tmp/a",
            "http://a/b",
            "s3://",
            "s3://id:secret@b/p",
            "az://b/p?sig=secret",
            "file://relative",
            "file:///",
            "file:///a/../b",
        ] {
            let error = Bucket::open(url).err().unwrap_or_else(|| panic!("{url} is accepted"));
            assert!(!error.to_string().contains("secret"), "{error}");
        }
    }
}
