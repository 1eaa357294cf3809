//! Reading a request's path as Go's `ServeMux` does.

use std::borrow::Cow;

use http::header::LOCATION;
use http::{HeaderValue, Response, StatusCode, Uri};
use percent_encoding::percent_decode_str;
use tonic::body::Body;

/// The path that decides a request's route.
pub fn decoded(uri: &Uri) -> Cow<'_, str> {
    percent_decode_str(uri.path()).decode_utf8_lossy()
}

/// Redirects a path with empty, `.` or `..` segments to the path without them. Clients make such
/// paths by joining an endpoint that ends in a slash with a route that begins with one.
pub fn redirect(uri: &Uri) -> Option<Response<Body>> {
    let mut location = clean(uri.path())?;
    if let Some(query) = uri.query() {
        location = format!("{location}?{query}");
    }
    let mut response = Response::default();
    *response.status_mut() = StatusCode::TEMPORARY_REDIRECT;
    response.headers_mut().insert(LOCATION, HeaderValue::try_from(location).ok()?);
    Some(response)
}

/// Returns `None` for a path that is clean already.
fn clean(path: &str) -> Option<String> {
    let mut segments = Vec::new();
    for segment in path.strip_prefix('/')?.split('/') {
        match segment {
            "" | "." => {}
            ".." => drop(segments.pop()),
            _ => segments.push(segment),
        }
    }
    if path.ends_with('/') {
        segments.push("");
    }
    let clean = format!("/{}", segments.join("/"));
    // A browser reads a backslash as a slash, and two slashes as the start of another host's name.
    (clean != path).then(|| clean.replace('\\', "%5C"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_cleaned_as_in_go_and_stays_on_this_host() {
        for path in ["/", "/a", "/a/", "/a/b.c/...", "*"] {
            assert_eq!(clean(path), None, "{path}");
        }
        for (path, expected) in [
            ("//", "/"),
            ("/..", "/"),
            ("//a///b//", "/a/b/"),
            ("/a/./b/../c/.", "/a/c"),
            ("/../a", "/a"),
            ("//\\host/a", "/%5Chost/a"),
        ] {
            assert_eq!(clean(path).as_deref(), Some(expected), "{path}");
        }
    }
}
