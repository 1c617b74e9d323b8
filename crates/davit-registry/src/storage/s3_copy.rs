//! Copies a large object inside a bucket, with S3's UploadPartCopy. One CopyObject takes at most 5 GiB.
//!
//! `object_store` starts and completes the multipart upload, but has no call that copies a range. So each part is a
//! request of our own, to a URL that `object_store` signs.

use std::ops::Range;
use std::time::Duration;

use davit_base::retry::Backoff;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{HeaderName, HeaderValue, Method};
use object_store::client::{HttpClient, HttpConnector, HttpRequestBody, ReqwestConnector};
use object_store::multipart::{MultipartStore, PartId};
use object_store::signer::{SignedUrlOptions, Signer};
use object_store::{ClientOptions, Error, MultipartId, Result, aws::AmazonS3, path::Path};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::MAX_CONCURRENT_REQUESTS;

/// Parts are copied side by side, which is faster than one request well below 5 GiB. registry:2 uses the same size.
pub const MIN_PART_SIZE: u64 = 32 << 20;

/// S3's limit for one upload.
const MAX_PARTS: u64 = 10_000;

const MAX_ATTEMPTS: usize = 3;
const URL_LIFETIME: Duration = Duration::from_secs(15 * 60);

/// What S3 wants escaped in a key: all but the unreserved characters and the slash.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b'/');

pub struct PartCopier {
    store: AmazonS3,
    bucket: String,
    client: HttpClient,
}

fn failed(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Error {
    Error::Generic { store: "S3", source: cause.into() }
}

fn part_ranges(size: u64) -> impl Iterator<Item = Range<u64>> {
    let part_size = size.div_ceil(MAX_PARTS).max(MIN_PART_SIZE);
    (0..size.div_ceil(part_size)).map(move |index| index * part_size..size.min((index + 1) * part_size))
}

/// The text of the first element of that name. S3's results are flat, and only an ETag's quotes are ever escaped.
fn element(xml: &str, name: &str) -> Option<String> {
    let (_, rest) = xml.split_once(&format!("<{name}>"))?;
    let (text, _) = rest.split_once('<')?;
    Some(text.replace("&quot;", "\"").replace("&#34;", "\""))
}

impl PartCopier {
    pub fn new(store: AmazonS3, bucket: &str, options: &ClientOptions) -> Result<Self> {
        Ok(Self { store, bucket: bucket.to_owned(), client: ReqwestConnector::default().connect(options)? })
    }

    /// Nothing appears at `to` unless all of `from` was copied.
    pub async fn copy(&self, from: &Path, size: u64, to: &Path) -> Result<()> {
        let upload = self.store.create_multipart(to).await?;
        let copy = async {
            let parts =
                (1..).zip(part_ranges(size)).map(|(number, range)| self.copy_part(from, range, to, &upload, number));
            let parts: Vec<_> = parts.collect();
            let parts = stream::iter(parts).buffered(MAX_CONCURRENT_REQUESTS).try_collect().await?;
            self.store.complete_multipart(to, &upload, parts).await.map(drop)
        };

        let copied = copy.await;
        if copied.is_err()
            && let Err(cause) = self.store.abort_multipart(to, &upload).await
        {
            tracing::warn!("cannot abort the copy to {to}: {cause}");
        }
        copied
    }

    async fn copy_part(
        &self,
        from: &Path,
        range: Range<u64>,
        to: &Path,
        upload: &MultipartId,
        number: u32,
    ) -> Result<PartId> {
        let source = format!("{}/{}", self.bucket, utf8_percent_encode(from.as_ref(), ESCAPED));
        let range = format!("bytes={}-{}", range.start, range.end - 1);
        let mut options =
            SignedUrlOptions::new().with_query([("partNumber", number.to_string()), ("uploadId", upload.clone())]);
        for (name, value) in [("x-amz-copy-source", source), ("x-amz-copy-source-range", range)] {
            options = options
                .with_signed_header(HeaderName::from_static(name), HeaderValue::try_from(value).map_err(failed)?);
        }

        let mut backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(2));
        for _ in 1..MAX_ATTEMPTS {
            if let Ok(part) = self.send(to, &options).await {
                return Ok(part);
            }
            backoff.wait().await;
        }
        self.send(to, &options).await
    }

    async fn send(&self, to: &Path, options: &SignedUrlOptions) -> Result<PartId> {
        let url = self.store.signed_url_opts(Method::PUT, to, URL_LIFETIME, options).await?;
        let mut request = http::Request::put(url.as_str()).body(HttpRequestBody::empty()).map_err(failed)?;
        request.headers_mut().extend(options.signed_headers.clone());
        request.headers_mut().insert(http::header::CONTENT_LENGTH, HeaderValue::from(0));

        // An error's own text could hold the signed URL.
        let no_answer = |cause: object_store::client::HttpError| {
            failed(format!("no answer to UploadPartCopy ({:?})", cause.kind()))
        };
        let response = self.client.execute(request).await.map_err(no_answer)?;
        let status = response.status();
        let body = response.into_body().bytes().await.map_err(no_answer)?;
        let body = String::from_utf8_lossy(&body);
        // S3 can report a failed copy in the body of a 200.
        match element(&body, "ETag") {
            Some(content_id) if status.is_success() => Ok(PartId { content_id }),
            _ => Err(failed(format!("UploadPartCopy gave {status} {}", element(&body, "Code").unwrap_or_default()))),
        }
    }
}

#[cfg(test)]
mod tests {
    use davit_testkit::mock::{Mock, reply};
    use object_store::aws::AmazonS3Builder;

    use super::*;

    /// A store that answers each UploadPartCopy with a 200 and `part_result`.
    fn bucket(part_result: &'static str) -> Mock {
        Mock::new(move |request| match request.method.as_str() {
            "PUT" => reply(200, part_result),
            "POST" if request.target.contains("uploadId") => {
                reply(200, "<CompleteMultipartUploadResult><ETag>all</ETag></CompleteMultipartUploadResult>")
            }
            "POST" => {
                reply(200, "<InitiateMultipartUploadResult><UploadId>id</UploadId></InitiateMultipartUploadResult>")
            }
            _ => reply(204, ""),
        })
    }

    async fn copy(bucket: &Mock, size: u64) -> Result<()> {
        let options = ClientOptions::new().with_allow_http(true);
        let store = AmazonS3Builder::new()
            .with_endpoint(format!("http://{}", bucket.address))
            .with_bucket_name("bucket")
            .with_access_key_id("id")
            .with_secret_access_key("secret")
            .with_client_options(options.clone())
            .build()?;
        PartCopier::new(store, "bucket", &options)?.copy(&Path::parse("a+b/from")?, size, &"to".into()).await
    }

    #[tokio::test]
    async fn six_gibibytes_are_copied_without_reading_any() {
        let bucket = bucket("<CopyPartResult><ETag>&quot;part&quot;</ETag></CopyPartResult>");
        copy(&bucket, (6 << 30) + 1).await.unwrap();

        let requests = bucket.requests();
        let parts: Vec<_> = requests.iter().filter(|request| request.method == "PUT").collect();
        assert_eq!((parts.len(), requests.len()), (193, 195));
        assert!(parts.iter().all(|part| part.header("x-amz-copy-source") == Some("bucket/a%2Bb/from")));
        let last = parts.iter().find(|part| part.target.contains("partNumber=193")).unwrap();
        assert_eq!(last.header("x-amz-copy-source-range"), Some("bytes=6442450944-6442450944"));
    }

    #[tokio::test]
    async fn an_error_inside_a_200_aborts_the_copy() {
        let bucket = bucket("<Error><Code>SlowDown</Code></Error>");
        assert!(copy(&bucket, 1).await.unwrap_err().to_string().contains("SlowDown"));
        let methods: Vec<_> = bucket.requests().into_iter().map(|request| request.method).collect();
        assert_eq!(methods, ["POST", "PUT", "PUT", "PUT", "DELETE"]);
    }

    #[test]
    fn parts_grow_so_that_their_number_stays_within_the_limit() {
        let size = (1 << 40) + 7;
        let parts: Vec<_> = part_ranges(size).collect();
        assert_eq!((parts.len() as u64, parts[0].start, parts[9999].end), (MAX_PARTS, 0, size));
        assert!(parts.windows(2).all(|pair| pair[0].end == pair[1].start));
    }
}
