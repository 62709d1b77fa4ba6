//! Splits a stream of server-sent events, as a member writes them, and holds no more than one of them.

use bytes::{Bytes, BytesMut};
use understudy_cluster::api::MAX_BODY_BYTES;

#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Message {
    pub id: Option<String>,
    /// Empty for a message that only renews the id.
    pub event: Bytes,
    pub data: Bytes,
}

#[derive(Debug, Default)]
pub(crate) struct Parser {
    unread: BytesMut,
    /// This much of `unread` has no line break.
    searched: usize,
    message: Message,
}

impl Parser {
    /// False if a line is longer than any that a member sends. Escapes can treble the size of a value.
    pub fn feed(&mut self, bytes: &[u8]) -> bool {
        self.unread.extend_from_slice(bytes);
        self.searched <= 2 * MAX_BODY_BYTES
    }

    pub fn next_message(&mut self) -> Option<Message> {
        loop {
            let Some(length) = self.unread[self.searched..].iter().position(|byte| *byte == b'\n') else {
                self.searched = self.unread.len();
                return None;
            };
            let line = self.unread.split_to(std::mem::take(&mut self.searched) + length + 1).freeze();
            let field = |name: &str| line.strip_prefix(name.as_bytes()).map(|value| line.slice_ref(value.trim_ascii()));
            if line.trim_ascii().is_empty() {
                return Some(std::mem::take(&mut self.message));
            } else if let Some(id) = field("id:") {
                self.message.id = Some(String::from_utf8_lossy(&id).into());
            } else if let Some(event) = field("event:") {
                self.message.event = event;
            } else if let Some(data) = field("data:") {
                self.message.data = data;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_counts_only_once_it_is_whole_wherever_the_stream_is_split() {
        let stream = b": hello\nid: 1\n\nid: 2\r\nevent: put\r\ndata: {\"a\": 1}\r\n\r\nid: 3\nevent: put\ndata: {}\n";
        for size in 1..stream.len() {
            let (mut parser, mut messages) = (Parser::default(), Vec::new());
            for piece in stream.chunks(size) {
                assert!(parser.feed(piece));
                messages.extend(std::iter::from_fn(|| parser.next_message()));
            }
            let put = Message { id: Some("2".into()), event: "put".into(), data: r#"{"a": 1}"#.into() };
            assert_eq!(messages, [Message { id: Some("1".into()), ..Message::default() }, put]);
        }
    }
}
