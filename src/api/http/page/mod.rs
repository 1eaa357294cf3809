//! The status page. Its files hold no data: the script fetches that from the gateway, with its
//! user's token.

use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY};
use http::{HeaderValue, Method, Response, StatusCode};
use tonic::body::Body;

use super::response;

/// The path, content type and content of each file.
const FILES: [(&str, &str, &str); 3] = [
    ("/status", "text/html; charset=utf-8", include_str!("index.html")),
    ("/status/page.css", "text/css; charset=utf-8", include_str!("page.css")),
    ("/status/page.js", "text/javascript; charset=utf-8", include_str!("page.js")),
];

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
                      img-src data:; form-action 'none'; frame-ancestors 'none'; base-uri 'none'";

pub fn covers(path: &str) -> bool {
    FILES.iter().any(|&(known, ..)| known == path)
}

pub fn serve(path: &str, method: &Method, has_gateway: bool) -> Response<Body> {
    match FILES.iter().find(|&&(known, ..)| known == path && has_gateway) {
        Some(_) if method != Method::GET => response::only_get(),
        Some(&(_, content_type, content)) => {
            let mut response =
                response::typed(StatusCode::OK, content_type, response::whole(content));
            let headers = response.headers_mut();
            headers.insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
            headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
            response
        }
        None => {
            response::text(StatusCode::NOT_FOUND, "the status page needs --enable-grpc-gateway\n")
        }
    }
}
