//! Which encoding a file is in: by its byte-order mark, by `--encoding`, or else by its bytes.
//!
//! Nearly any bytes are valid in nearly any code page, and a wrong guess would store wrong text. So a guess is taken
//! only where the file bears it out, and is always pointed out.

use std::{
    collections::BTreeSet,
    fs::File,
    io::{BufRead, BufReader, Read, Seek},
};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::text::Text;
use crate::failure::{Failure, Result};

const SAMPLE_BYTES: usize = 1 << 20;
const MAX_LINE_BYTES: u64 = 64 << 10;
/// How many different characters beyond ASCII it takes to trust a guess other than Windows-1252.
const MIN_EVIDENCE: usize = 6;
const SHOWN_CHARACTERS: usize = 8;
/// Text is taken for misread when one in this many of its characters beyond ASCII is out of place.
const MISREAD_ONE_IN: usize = 10;
/// Rare in Western text, and what common letters of DOS and Macintosh code pages become in Windows-1252.
const TELLTALES: &str = "‚ƒ†‡ˆŸ¤¦¨¯¸";
const SIGNS_BETWEEN_LETTERS: &str = "’‘´·–—…•×®™°€\u{a0}\u{ad}";
const POUND_SIGN: u8 = 0xa3;

/// Returns the encoding, and a note if it had to be assumed.
pub fn detect(mut file: &File, declared: Option<&'static Encoding>) -> Result<(&'static Encoding, Option<String>)> {
    let mut start = Vec::new();
    file.rewind()?;
    file.take(4).read_to_end(&mut start)?;
    if let Some(known) = by_start(&start, declared).map_err(Failure::bad_data)? {
        return Ok((known, None));
    }
    let Some(line) = Text::open(file, UTF_8)?.first_malformed_line()? else { return Ok((UTF_8, None)) };
    let (encoding, characters) = Survey::of(file)?
        .guess()
        .map_err(|doubt| Failure::bad_data(format!("line {line}: this is not UTF-8, {doubt}")))?;
    let shown: Vec<_> = characters.iter().take(SHOWN_CHARACTERS).map(char::to_string).collect();
    let note = format!(
        "Line {line} is not UTF-8, so {} was assumed, which gives characters such as {}; --encoding names another",
        encoding.name(),
        shown.join(" ")
    );
    Ok((encoding, Some(note)))
}

/// The value of `--encoding`: a name of the web's, of Python's or of Windows', or a code page's number.
pub fn named(label: &str) -> Result<&'static Encoding, &'static str> {
    let dashed = label.trim().to_lowercase().replace(['_', ' '], "-");
    let compact = dashed.replace('-', "");
    let number =
        ["cp", "windows", "ms", "ibm", ""].iter().find_map(|prefix| compact.strip_prefix(prefix)?.parse().ok());
    let alias = match compact.as_str() {
        "utf8sig" | "u8" => "utf-8",
        "utf16" | "utf16le" => "utf-16le",
        "utf16be" => "utf-16be",
        "macroman" => "macintosh",
        "maccyrillic" => "x-mac-cyrillic",
        "shiftjis" | "mskanji" => "shift_jis",
        "eucjp" | "ujis" | "51932" | "cp51932" => "euc-jp",
        "euckr" | "uhc" => "euc-kr",
        "euccn" => "gbk",
        "big5hkscs" => "big5",
        "koi8u" => "koi8-u",
        "koi8r" => "koi8-r",
        "latin9" => "iso-8859-15",
        other => other,
    };
    let by_name =
        [label, &dashed, alias].into_iter().find_map(|name| Encoding::for_label_no_replacement(name.as_bytes()));
    by_name.or(number.and_then(codepage::to_encoding_no_replacement)).ok_or(match number {
        Some(_) => "this code page cannot be read; convert the file first, as with iconv --to-code UTF-8",
        None => "use a name such as windows-1252, cp936, iso-8859-2, mac_roman or shift_jis",
    })
}

fn by_start(start: &[u8], declared: Option<&'static Encoding>) -> Result<Option<&'static Encoding>, &'static str> {
    let unmarked = match start {
        [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => return Err("this is UTF-32; save it as UTF-8"),
        [b'P', b'K', 3, 4] | [0xd0, 0xcf, 0x11, 0xe0] => {
            return Err("this is a workbook or a ZIP archive; save the table as CSV");
        }
        [0x1f, 0x8b, ..] => return Err("this is compressed with gzip; pipe it through zcat"),
        [1..=255, 0, ..] => Some(UTF_16LE),
        [0, 1..=255, ..] => Some(UTF_16BE),
        _ => None,
    };
    Ok(Encoding::for_bom(start).map(|(marked, _)| marked).or(declared).or(unmarked))
}

/// What a file holds beyond ASCII.
#[derive(Default)]
struct Survey {
    utf8_characters: usize,
    malformed_sequences: usize,
    /// Some valid UTF-8 is unlikely to be an accident of a double-byte code page.
    has_real_utf8: bool,
    /// The first lines that have non-ASCII bytes.
    sample: Vec<u8>,
}

impl Survey {
    fn of(mut file: &File) -> Result<Self> {
        file.rewind()?;
        let (mut survey, mut source, mut line) = (Self::default(), BufReader::new(file), Vec::new());
        while source.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line)? > 0 {
            if !line.is_ascii() {
                survey.add(&line);
            }
            line.clear();
        }
        Ok(survey)
    }

    fn add(&mut self, line: &[u8]) {
        for chunk in line.utf8_chunks() {
            self.utf8_characters += chunk.valid().chars().filter(|character| !character.is_ascii()).count();
            self.malformed_sequences += usize::from(!chunk.invalid().is_empty());
        }
        self.has_real_utf8 |= line.split(u8::is_ascii).any(is_real_utf8);
        if self.sample.len() < SAMPLE_BYTES {
            self.sample.extend(line);
        }
    }

    /// The code page and the characters beyond ASCII that it gives, or the reason for doubt.
    fn guess(&self) -> Result<(&'static Encoding, BTreeSet<char>), String> {
        let likeliest = self.likeliest();
        let [text, western] = [likeliest, WINDOWS_1252].map(|it| it.decode_without_bom_handling(&self.sample).0);
        let is_western = text == western;
        let characters: BTreeSet<_> = text.chars().filter(|character| !character.is_ascii()).collect();

        // Other scripts form some UTF-8 by chance. Western text, whose accents stand apart, hardly ever does.
        let is_weak = characters.len() < MIN_EVIDENCE;
        let may_be_mixed =
            self.utf8_characters >= self.malformed_sequences || (self.utf8_characters > 0 && (is_western || is_weak));
        if may_be_mixed && self.has_real_utf8 {
            return Err("though other text in the file seems to be; mend the line, or give --encoding".into());
        }
        let candidates = match is_western {
            _ if may_be_mixed => "gbk, big5, shift_jis or euc-kr".into(),
            true if looks_misread(&text) => "windows-1252 or macintosh".into(),
            true => return Ok((WINDOWS_1252, characters)),
            // Spreadsheets do not save in these, and a few Korean or Chinese words can pass for one.
            false if is_weak || likeliest.name().starts_with("ISO-8859") => {
                format!("windows-1252 or {}", likeliest.name())
            }
            false => return Ok((likeliest, characters)),
        };
        Err(format!("and its code page cannot be told; name it with --encoding, such as {candidates}"))
    }

    fn likeliest(&self) -> &'static Encoding {
        // The detector goes by letter frequencies, and would take the £ of £5 for a Polish Ł.
        let mut sample = self.sample.clone();
        for (index, around) in self.sample.windows(3).enumerate() {
            if let [..0x80, POUND_SIGN, b'0'..=b'9'] = around {
                sample[index + 1] = b'$';
            }
        }
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        // A sample that is full may end inside a character.
        detector.feed(&sample, sample.len() < SAMPLE_BYTES);
        detector.guess(None, Utf8Detection::Deny)
    }
}

/// Whether a run of non-ASCII bytes is unlikely to be UTF-8 by chance. About one GBK character in seven is also one
/// valid UTF-8 character, such as a Greek or Cyrillic letter.
fn is_real_utf8(run: &[u8]) -> bool {
    match str::from_utf8(run) {
        Ok(text) => text.chars().count() > 1 || text.chars().any(|it| !('\u{180}'..'\u{800}').contains(&it)),
        Err(_) => run.utf8_chunks().any(|chunk| chunk.valid().chars().count() > 2),
    }
}

/// The detector falls back on Windows-1252, also for a code page that it does not know or has seen too little of.
fn looks_misread(western: &str) -> bool {
    let text: Vec<_> = format!("  {western} ").chars().collect();
    let beyond_ascii = text.array_windows().filter(|[_, _, character, _]| !character.is_ascii());
    let odd = beyond_ascii.clone().filter(|around| is_out_of_place(**around)).count();
    odd * MISREAD_ONE_IN >= beyond_ascii.count()
}

fn is_out_of_place([earlier, before, character, after]: [char; 4]) -> bool {
    if character.is_control() || TELLTALES.contains(character) {
        true
    } else if character.is_alphabetic() {
        let is_other_script = [earlier, before].iter().all(|letter| letter.is_alphabetic() && !letter.is_ascii());
        is_other_script || (before.is_lowercase() && character.is_uppercase())
    } else {
        before.is_ascii_alphabetic() && after.is_ascii_alphabetic() && !SIGNS_BETWEEN_LETTERS.contains(character)
    }
}
