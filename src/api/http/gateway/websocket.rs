//! An RPC over a WebSocket. Each message from the client is a request, and each response is sent as
//! a message.

use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use http::header::{AUTHORIZATION, COOKIE, SEC_WEBSOCKET_PROTOCOL, UPGRADE};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode};
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::server::create_response_with_body;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;
use tokio_tungstenite::tungstenite::protocol::{CloseFrame, Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{self, Message};
use tonic::body::Body;

use super::error;
use super::exchange::Exchange;
use crate::api::http::{access, response};
use crate::net::RequestBody;

/// Requests are small, and the library's default is 128 KiB for each socket.
const READ_BUFFER_BYTES: usize = 4 << 10;
/// How long a client has to acknowledge the close. Disconnecting sooner could lose the last
/// response.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

pub fn is_requested(headers: &HeaderMap) -> bool {
    headers.get(UPGRADE).is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"websocket"))
}

pub fn accept(
    mut exchange: Exchange,
    request: Request<RequestBody>,
    cors: &[String],
) -> Response<Body> {
    let mut response = match create_response_with_body(&request, Body::empty) {
        Ok(response) => response,
        Err(error) => return response::text(StatusCode::BAD_REQUEST, format!("{error}\n")),
    };
    // A browser cannot set Authorization on a WebSocket, so it sends its token in a cookie, or in
    // the place of a subprotocol.
    let offered = token_in_subprotocol(request.headers());
    if offered.is_some() {
        response.headers_mut().insert(SEC_WEBSOCKET_PROTOCOL, HeaderValue::from_static("Bearer"));
    }
    let cookie = token_in_cookie(request.headers());
    if let Some(token) =
        offered.or(cookie.filter(|_| access::trusts_origin(cors, request.headers())))
        && let Ok(token) = HeaderValue::from_str(token)
    {
        exchange.metadata.insert(AUTHORIZATION, token);
    }
    tokio::spawn(async move {
        if let Ok(connection) = hyper::upgrade::on(request).await {
            serve_socket(exchange, connection).await;
        }
    });
    response
}

fn token_in_subprotocol(headers: &HeaderMap) -> Option<&str> {
    Some(headers.get(SEC_WEBSOCKET_PROTOCOL)?.to_str().ok()?.strip_prefix("Bearer,")?.trim())
}

fn token_in_cookie(headers: &HeaderMap) -> Option<&str> {
    let mut cookies = headers.get(COOKIE)?.to_str().ok()?.split(';');
    cookies.find_map(|cookie| cookie.trim().strip_prefix("token="))
}

async fn serve_socket(exchange: Exchange, connection: Upgraded) {
    let (limit, error_format) = (exchange.max_json_bytes, exchange.error_format());
    let config = WebSocketConfig::default()
        .read_buffer_size(READ_BUFFER_BYTES)
        .max_frame_size(Some(limit))
        .max_message_size(Some(limit));
    let socket =
        WebSocketStream::from_raw_socket(TokioIo::new(connection), Role::Server, Some(config));
    let (mut outgoing, mut incoming) = socket.await.split();
    let (requests, input) = mpsc::channel(1);

    // Reading continues after the RPC's last request, to respond to pings and to notice a close.
    let receive = async {
        while let Some(message) = incoming.next().await {
            match message {
                Ok(message @ (Message::Text(_) | Message::Binary(_))) => {
                    let _ = requests.send(Ok(message.into_data())).await;
                }
                Ok(_) => {}
                Err(tungstenite::Error::Capacity(_)) => {
                    let _ = requests.send(Err(error::too_large(limit))).await;
                    return tokio::time::sleep(CLOSE_TIMEOUT).await;
                }
                Err(_) => return,
            }
        }
    };
    let send = async {
        let mut responses = exchange.run(ReceiverStream::new(input).boxed());
        while let Some(response) = responses.next().await {
            // `json` holds the memory quota's permit, so it is kept until the socket has sent its
            // copy.
            let json = response.unwrap_or_else(|status| error_format.json(&status));
            outgoing.send(text(&json)?).await?;
        }
        let close = CloseFrame { code: CloseCode::Normal, reason: Default::default() };
        outgoing.send(Message::Close(Some(close))).await
    };
    let mut receive = pin!(receive);
    tokio::select! {
        () = &mut receive => {}
        _ = send => drop(tokio::time::timeout(CLOSE_TIMEOUT, receive).await),
    }
}

fn text(json: &Bytes) -> tungstenite::Result<Message> {
    Ok(Message::Text(json.slice_ref(json.trim_ascii_end()).try_into()?))
}
