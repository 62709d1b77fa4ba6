//! The one place where a file's bytes become text: UTF-8 with `\n` line ends, whatever it was saved as.

use std::{
    cell::Cell,
    fs::File,
    io::{self, BufRead, BufReader, Read, Seek},
    mem,
    rc::Rc,
};

use encoding_rs::{Decoder, DecoderResult, Encoding};
use understudy_client::api::MAX_BODY_BYTES;

const BUFFER_BYTES: usize = 64 << 10;

/// The value of `--encoding`: a label of the WHATWG Encoding Standard, or a Windows code page as `936` or `cp936`.
pub fn encoding_named(name: &str) -> Result<&'static Encoding, &'static str> {
    let by_number = || codepage::to_encoding_no_replacement(name.to_lowercase().trim_start_matches("cp").parse().ok()?);
    Encoding::for_label_no_replacement(name.as_bytes())
        .or_else(by_number)
        .ok_or("use a name such as windows-1252, gbk or shift_jis, or a number such as 936; iconv converts the others")
}

/// How far the text has been read. Shared, because a parser owns its reader while it works.
#[derive(Default)]
pub struct Position {
    line_breaks: Cell<u64>,
    record_bytes: Cell<usize>,
}

impl Position {
    pub fn line(&self) -> u64 {
        self.line_breaks.get() + 1
    }

    /// Must be called between records: it is what bounds the memory that a missing quote can cost.
    pub fn end_record(&self) {
        self.record_bytes.set(0);
    }
}

pub struct Text<'a> {
    source: BufReader<&'a File>,
    decoder: Decoder,
    decoded: Vec<u8>,
    consumed: usize,
    after_carriage_return: bool,
    /// What comes after `decoded`.
    state: State,
    pub position: Rc<Position>,
}

#[derive(Clone, Copy)]
enum State {
    More,
    Malformed,
    End,
}

impl<'a> Text<'a> {
    /// Reads `file` from its start. A byte-order mark overrides `encoding`, and is left out.
    pub fn open(mut file: &'a File, encoding: &'static Encoding) -> io::Result<Self> {
        file.rewind()?;
        Ok(Self {
            source: BufReader::with_capacity(BUFFER_BYTES, file),
            decoder: encoding.new_decoder(),
            decoded: Vec::new(),
            consumed: 0,
            after_carriage_return: false,
            state: State::More,
            position: Rc::default(),
        })
    }

    fn decode_more(&mut self) -> io::Result<()> {
        let input = self.source.fill_buf()?;
        let at_end = input.is_empty();
        self.decoded.resize(BUFFER_BYTES, 0);
        let (result, read, written) = self.decoder.decode_to_utf8_without_replacement(input, &mut self.decoded, at_end);
        self.source.consume(read);
        self.decoded.truncate(written);
        self.consumed = 0;
        self.decoded.retain_mut(|byte| {
            let follows_carriage_return = mem::replace(&mut self.after_carriage_return, *byte == b'\r');
            let repeats_line_end = follows_carriage_return && *byte == b'\n';
            if *byte == b'\r' {
                *byte = b'\n';
            }
            !repeats_line_end
        });
        self.state = match result {
            DecoderResult::Malformed(..) => State::Malformed,
            DecoderResult::InputEmpty if at_end => State::End,
            _ => State::More,
        };
        Ok(())
    }

    fn fault(&self, cause: &str) -> io::Error {
        io::Error::new(io::ErrorKind::InvalidData, format!("line {}: {cause}", self.position.line()))
    }
}

impl BufRead for Text<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.position.record_bytes.get() > MAX_BODY_BYTES {
            return Err(self.fault("a record is over 32 MiB long; is a closing quote missing above?"));
        }
        while self.consumed == self.decoded.len() {
            match self.state {
                State::More => self.decode_more()?,
                State::End => break,
                State::Malformed => {
                    let encoding = self.decoder.encoding().name();
                    let advice = "mend it, or name the encoding of a file that has no byte-order mark with --encoding";
                    return Err(self.fault(&format!("this is not valid {encoding}; {advice}, such as windows-1252")));
                }
            }
        }
        Ok(&self.decoded[self.consumed..])
    }

    fn consume(&mut self, bytes: usize) {
        let line_breaks = self.decoded[self.consumed..][..bytes].iter().filter(|byte| **byte == b'\n').count();
        self.position.line_breaks.update(|count| count + line_breaks as u64);
        self.position.record_bytes.update(|count| count + bytes);
        self.consumed += bytes;
    }
}

impl Read for Text<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let bytes = self.fill_buf()?.read(buffer)?;
        self.consume(bytes);
        Ok(bytes)
    }
}
